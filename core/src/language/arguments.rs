//! The arguments of built-in steps.

use serde_json::{Map, Value as Json};

use super::reader::{Reader, items};
use super::yaml::{Node, Value};
use crate::definition::built_in::{BuiltIn, Kind, Shape, plain_data};
use crate::fleet::ProviderKind;
use crate::names;
use crate::text::wording::{listed, shortened};

pub fn read(reader: &mut Reader, kind: Kind, node: &Node) -> BuiltIn {
    read_as(reader, kind, kind.shape(), node)
}

pub fn read_as(reader: &mut Reader, kind: Kind, shape: Shape, node: &Node) -> BuiltIn {
    let problems = reader.problems.len();
    let arguments = shaped(reader, node, shape);
    if reader.problems.len() == problems {
        check_together(reader, kind, node, &arguments);
    }
    if let Err(unusable) = names::check_value("this step", &arguments.to_string()) {
        reader.report(&node.span, unusable.problem, "move its data into files, such as Hiera's");
    }
    BuiltIn { kind, arguments }
}

pub fn shaped(reader: &mut Reader, node: &Node, shape: Shape) -> Json {
    match (shape, &node.value) {
        (Shape::List(inner), _) => items(Some(node)).iter().map(|item| shaped(reader, item, *inner)).collect(),
        (Shape::Map(inner), _) => map(reader, node, *inner),
        (Shape::Fields(known, required), _) => fields(reader, node, known, required),
        (Shape::Data, Value::Map(_)) => map(reader, node, shape),
        (Shape::Data, Value::List(items)) => items.iter().map(|item| shaped(reader, item, shape)).collect(),
        (Shape::Data, _) if node.is_null() => Json::Null,
        (Shape::Data, Value::Plain(text)) => plain_data(text),
        (Shape::Data, Value::Quoted(text)) => Json::from(&**text),
        _ => scalar(reader, node, shape),
    }
}

fn map(reader: &mut Reader, node: &Node, inner: Shape) -> Json {
    let entries = reader.entries(node, "key", "name: value");
    entries.into_iter().map(|entry| (entry.key.to_string(), shaped(reader, &entry.value, inner))).collect()
}

fn fields(reader: &mut Reader, node: &Node, known: &[(&'static str, Shape)], required: &[&'static str]) -> Json {
    let keys: Vec<&str> = known.iter().map(|(key, _)| *key).collect();
    let fields = reader.fields_named(node, &keys, &format!("{{ {}: … }}", keys[0]));
    for key in
        required.iter().filter(|key| !fields.mentions(**key) && (node.is_null() || matches!(node.value, Value::Map(_))))
    {
        reader.report(&node.span, format!("`{key}` is missing"), format!("add `{key}: …`"));
    }
    let given =
        known.iter().filter_map(|(key, shape)| Some((key.to_string(), shaped(reader, fields.get(*key)?, *shape))));
    Json::Object(Map::from_iter(given))
}

fn scalar(reader: &mut Reader, node: &Node, shape: Shape) -> Json {
    let Some(word) = reader.text(node, "a value") else { return Json::Null };
    if matches!(shape, Shape::Fleet) {
        reader.check(&word.span, names::check_name("a fleet", &word.text));
    } else if let (false, Err(problem)) = (word.text.contains("${"), shape.scalar(&word.text)) {
        reader.report(&word.span, problem.to_string(), "correct it, or give a variable as `${NAME}`");
    }
    word.text.into()
}

/// What is wrong only in combination.
fn check_together(reader: &mut Reader, kind: Kind, node: &Node, arguments: &Json) {
    let has = |key: &str| arguments.get(key).is_some();
    let place = |key: &str| match &node.value {
        Value::Map(entries) => {
            entries.iter().find(|entry| &*entry.key == key).map_or(&node.span, |entry| &entry.key_span)
        }
        _ => &node.span,
    };
    let mut not_both = |one: &str, other: &str| {
        if has(one) && has(other) {
            reader.report(place(other), format!("`{other}` does not go with `{one}`"), "remove one of the two");
        }
    };
    not_both("whirr", "hosts");
    not_both("from", "deployed_in");
    not_both("command", "tool");
    not_both("command", "arguments");
    if kind == Kind::Topology {
        not_both("action", "commands");
        for (key, action) in [("to", "package"), ("environment", "plan")] {
            if has(key) && arguments["action"] != action {
                reader.report(
                    place(key),
                    format!("`{key}` is only for `action: {action}` here"),
                    "remove it, or move it to the stage",
                );
            }
        }
        if arguments["action"] == "package" && !has("to") {
            reader.report(&node.span, "`to` is missing", "add `to: topology.tar`");
        }
    }
    if kind == Kind::Provision && !has("whirr") {
        for key in ["provider", "hosts"].into_iter().filter(|key| !has(key)) {
            reader.report(
                &node.span,
                format!("`{key}` is missing"),
                format!("add `{key}`, or name a cluster file with `whirr`"),
            );
        }
    }
    if let Some(provider) = arguments["provider"].as_str().and_then(ProviderKind::named) {
        for key in arguments.as_object().into_iter().flat_map(|arguments| arguments.keys()).filter(|key| has(key)) {
            let owners: Vec<_> =
                ProviderKind::ALL.iter().filter(|kind| kind.own_keys().contains(&key.as_str())).collect();
            if !owners.is_empty() && !owners.contains(&&provider) {
                let help = format!("it is for {}", listed(owners.iter().map(|kind| kind.name())));
                reader.report(place(key), format!("the `{provider}` provider takes no `{key}`"), help);
            }
        }
    }
    for (name, source) in arguments["modules"].as_object().into_iter().flatten() {
        let sources = ["path", "tarball", "git"].iter().filter(|key| source.get(key).is_some()).count();
        if sources != 1 || (source.get("ref").is_some() && source.get("git").is_none()) {
            let help = "give one of `path`, `tarball` and `git`; `ref` goes with `git`";
            reader.report(place("modules"), format!("module `{}` needs exactly one source", shortened(name)), help);
        }
    }
}
