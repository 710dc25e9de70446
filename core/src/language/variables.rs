//! The keys `env` and `secrets`.

use super::grammar::{EnvValueKey, SecretKey};
use super::reader::Reader;
use super::yaml::{Entry, Node, Value};
use crate::definition::{SecretVariable, Stage};
use crate::diagnostic::Span;
use crate::names;
use crate::text::wording::shortened;
use crate::variables::{Scope, has_nested_placeholder, has_placeholder, names_in};

pub fn env(reader: &mut Reader, node: Option<&Node>) -> Scope {
    let entries = node.map(|node| reader.entries(node, "variable", "NAME: value")).unwrap_or_default();
    let mut scope = Scope::default();
    for Entry { key, key_span, value } in entries {
        reader.check(key_span, names::check_variable_name(key));
        if let Some(text) = value.text() {
            reader.check(&value.span, names::check_value("this value", text));
            warn_of_placeholder(reader, key, &value.span, text);
            scope.plain.insert(key.to_string(), text.into());
        } else if let Some(text) = expand(reader, value) {
            scope.expansions.insert(key.to_string(), vec![text]);
        }
    }
    scope
}

fn expand(reader: &mut Reader, node: &Node) -> Option<String> {
    let problems = reader.problems.len();
    let is_mapping = matches!(node.value, Value::Map(_));
    let fields = is_mapping.then(|| reader.fields::<EnvValueKey>(node, "{ expand: \"shop:${VERSION}\" }"));
    let Some(value) = fields.and_then(|fields| fields.get(EnvValueKey::Expand)) else {
        if reader.problems.len() == problems {
            reader.mismatch(node, "text", "a variable holds text; put quotes around the value");
        }
        return None;
    };
    let word = reader.text(value, "text")?;
    reader.check(&word.span, names::check_value("this value", &word.text));
    check_placeholders(reader, &word.span, &word.text);
    if let Some(name) = bare_variable(&word.text) {
        let message = format!("`${name}` stays as it is, because `expand` fills in only `${{NAME}}`");
        reader.warn(&word.span, message, format!("write `${{{name}}}`"));
    }
    Some(word.text)
}

/// The first `$NAME` whose name is in capitals.
fn bare_variable(text: &str) -> Option<&str> {
    text.split('$').skip(1).find_map(|rest| {
        let name = rest.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next()?;
        let is_variable = name.len() > 1 && name.starts_with(|c: char| c.is_ascii_uppercase());
        (is_variable && !name.contains(|c: char| c.is_ascii_lowercase())).then_some(name)
    })
}

fn warn_of_placeholder(reader: &mut Reader, key: &str, span: &Span, text: &str) {
    let written = match bare_variable(text) {
        _ if has_placeholder(text) => "${…}".into(),
        Some(name) => format!("${name}"),
        None => return,
    };
    let message = format!("`{written}` in the value of `{}` stays as it is", shortened(key));
    reader.warn(span, message, format!("to fill it in, write `{}: {{ expand: \"…${{NAME}}…\" }}`", shortened(key)));
}

/// For text in which `${NAME}` is filled in when the stage runs.
pub fn check_placeholders(reader: &mut Reader, span: &Span, text: &str) {
    let is_name = |name: &str| names::check_variable_name(name).is_ok() || names::BUILT_IN_VARIABLES.contains(&name);
    match names_in(text).map(|names| names.into_iter().find(|name| !is_name(name))) {
        Ok(None) if has_nested_placeholder(text) => {
            reader.report(span, "a default is plain text, and cannot hold `${…}`", "work this value out in a script");
        }
        Ok(None) => {}
        Ok(Some(name)) => {
            let message = format!("`{}` cannot be the name of a variable", shortened(&name));
            reader.report(span, message, "write `${NAME}` or `${NAME:-default}`, or `$${` for those two characters");
        }
        Err(_) => reader.report(span, "`${` is never closed", "add `}`, or write `$${` for those two characters"),
    }
}

pub fn secrets(reader: &mut Reader, node: Option<&Node>, stage: &mut Stage) {
    let Some(mapping) = node.filter(|node| matches!(node.value, Value::Map(_))) else {
        for secret in reader.texts(node, "the name of a secret") {
            reader.check(&secret.span, names::check_variable_name(&secret.text));
            stage.secrets.push(secret.text);
        }
        return;
    };
    for Entry { key, key_span, value } in reader.entries(mapping, "variable", "secrets: { NPM_TOKEN: REGISTRY_TOKEN }")
    {
        reader.check(key_span, names::check_variable_name(key));
        let (from, is_file) = match &value.value {
            Value::Map(_) => {
                let fields = reader.fields::<SecretKey>(value, "{ from: CLUSTER, file: true }");
                (fields.get(SecretKey::From), reader.flag(fields.get(SecretKey::File)))
            }
            _ => (Some(value).filter(|value| !value.is_null()), false),
        };
        let from = from.and_then(|node| reader.text(node, "the name of a secret"));
        from.iter().for_each(|from| reader.check(&from.span, names::check_variable_name(&from.text)));
        let from = from.map_or(key.to_string(), |from| from.text);
        if from == **key && !is_file {
            stage.secrets.push(from);
        } else {
            stage.secret_variables.insert(key.to_string(), SecretVariable { from, is_file });
        }
    }
    for name in Vec::from_iter(stage.secret_variables.values().map(|variable| variable.from.clone())) {
        withhold(stage, name);
    }
}

/// Lets the runner have a secret that no step gets under this name, unless the stage names it too.
pub fn withhold(stage: &mut Stage, secret: String) {
    if !stage.secrets.contains(&secret) {
        stage.secrets.push(secret.clone());
        stage.withheld_secrets.push(secret);
    }
}
