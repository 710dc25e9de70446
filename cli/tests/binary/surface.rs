//! Programs that were written against a release keep working: nothing that a release offered may go.
//!
//! `tests/releases/VERSION/` has two files. `surface.txt` has a line for each command, flag, language key, setting,
//! route and JSON field. `runner-messages.jsonl` has messages that the release's server and runner sent each other.

use std::collections::BTreeSet;
use std::path::PathBuf;

use pipeline_core::fleet::{FleetAccess, FoundFleet};
use pipeline_core::formats::junit::Case;
use pipeline_core::protocol::{Claim, Claimed, Heartbeat, PackRequest, Renewed, Report, Runner, Welcome};
use pipeline_core::reports::StepReport;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::harness::{BINARY, Sandbox, project};

type Surface = BTreeSet<String>;

fn releases() -> Vec<PathBuf> {
    let folders = project().join("cli/tests/releases").read_dir().unwrap();
    let releases: Vec<PathBuf> = folders.map(|folder| folder.unwrap().path()).collect();
    assert!(!releases.is_empty());
    releases
}

/// The entries under a heading of a help text, each on one line.
fn entries(help: &str, heading: &str) -> Vec<String> {
    let section = help.split_once(&format!("\n{heading}:\n")).map_or("", |(_, rest)| rest);
    let mut entries: Vec<String> = Vec::new();
    for line in section.lines().take_while(|line| !line.is_empty()) {
        match entries.last_mut() {
            Some(entry) if line.starts_with("       ") => *entry += &format!(" {}", line.trim()),
            _ => entries.push(line.trim().into()),
        }
    }
    entries
}

fn add_command(words: &[&str], run: &impl Fn(&[&str]) -> String, surface: &mut Surface) {
    let command = [&["command pipeline"], words].concat().join(" ");
    let help = run(&[words, &["-h"]].concat());
    for entry in [entries(&help, "Arguments"), entries(&help, "Options")].concat() {
        let names = entry.split("  ").next().unwrap().split([' ', ',']);
        let flags: Vec<&str> = names.filter(|name| name.starts_with('-')).collect();
        surface.extend(flags.iter().map(|flag| format!("{command} {flag}")));
        for label in ["possible values", "env"] {
            let values = entry.split_once(&format!("[{label}: ")).and_then(|(_, rest)| rest.split([']', '=']).next());
            let owner = flags.last().unwrap_or(&"ARGUMENT");
            surface.extend(
                values.iter().flat_map(|it| it.split(", ")).map(|it| format!("{command} {owner}, {label}: {it}")),
            );
        }
    }
    for entry in entries(&help, "Commands") {
        let name = entry.split(' ').next().unwrap();
        if name != "help" {
            add_command(&[words, &[name]].concat(), run, surface);
        }
    }
    surface.insert(command);
}

/// Adds the fields, types and values of a JSON Schema. References into `definitions` are followed; others are named.
fn add_schema(path: &str, schema: &Value, definitions: &Value, surface: &mut Surface) {
    if let Some(name) = schema["$ref"].as_str().and_then(|reference| reference.rsplit('/').next()) {
        match definitions.get(name) {
            Some(definition) => add_schema(path, definition, definitions, surface),
            None => drop(surface.insert(format!("{path}: {name}"))),
        }
    }
    for key in ["type", "enum", "const"] {
        let values = schema.get(key).map(|it| it.as_array().cloned().unwrap_or(vec![it.clone()])).unwrap_or_default();
        surface.extend(values.iter().map(|value| format!("{path}: {key} {}", value.to_string().trim_matches('"'))));
    }
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let path = format!("{path}.{name}");
        add_schema(&path, field, definitions, surface);
        // A field that takes any value has no other line.
        if field.as_object().is_none_or(|field| field.keys().all(|key| key == "description" || key == "default")) {
            surface.insert(path);
        }
    }
    for (key, suffix) in [("items", "[]"), ("additionalProperties", ".*")] {
        if schema[key].is_object() {
            add_schema(&format!("{path}{suffix}"), &schema[key], definitions, surface);
        }
    }
    for choice in ["oneOf", "anyOf", "allOf"].iter().filter_map(|key| schema[key].as_array()).flatten() {
        add_schema(path, choice, definitions, surface);
    }
}

fn add_api(document: &Value, surface: &mut Surface) {
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let route = format!("api {} {path}", method.to_uppercase());
            for parameter in operation["parameters"].as_array().unwrap().iter().filter(|it| it["in"] != "path") {
                let name = format!("{route} ?{}", parameter["name"].as_str().unwrap());
                add_schema(&name, &parameter["schema"], &Value::Null, surface);
            }
            let answers =
                operation["responses"].as_object().unwrap().iter().filter(|(status, _)| status.starts_with('2'));
            let answers = answers.map(|(status, answer)| (status.as_str(), answer));
            for (part, body) in answers.chain([("body", &operation["requestBody"])]) {
                add_schema(
                    &format!("{route} {part}"),
                    &body["content"]["application/json"]["schema"],
                    &Value::Null,
                    surface,
                );
            }
        }
    }
    for (name, schema) in document["components"]["schemas"].as_object().unwrap() {
        add_schema(&format!("json {name}"), schema, &Value::Null, surface);
    }
}

fn surface_of(binary: &str) -> Surface {
    let sandbox = Sandbox::new();
    let run = |arguments: &[&str]| sandbox.run(sandbox.command(binary).args(arguments)).success();
    let schema = |name: &str| serde_json::from_str::<Value>(&run(&["schema", name])).unwrap();
    let mut surface = Surface::new();
    add_command(&[], &run, &mut surface);
    let mut language = schema("pipeline");
    let mut definitions = language["definitions"].take();
    // These two are used in many places, and are listed once.
    let shared = ["stage", "step"].map(|name| (name, definitions.as_object_mut().unwrap().remove(name).unwrap()));
    for (name, schema) in shared.into_iter().chain([("file", language)]) {
        add_schema(&format!("language {name}"), &schema, &definitions, &mut surface);
    }
    let config = schema("config");
    add_schema("setting ", &config, config.get("definitions").unwrap_or(&config["$defs"]), &mut surface);
    add_api(&schema("openapi"), &mut surface);
    // `{*name}` matches every path that `{name}` does.
    let routes = pipeline_server::routes();
    surface.extend(routes.iter().map(|route| format!("route {} {}", route.method, route.path.replace("{*", "{"))));
    surface
}

#[test]
fn no_command_flag_key_setting_route_or_field_of_a_release_is_gone() {
    let surface = surface_of(BINARY);
    for release in releases() {
        let released = std::fs::read_to_string(release.join("surface.txt")).unwrap();
        for kind in ["command ", "language ", "setting ", "api ", "json ", "route "] {
            assert!(released.lines().any(|line| line.starts_with(kind)), "{} lists no {kind}", release.display());
        }
        let gone: Vec<&str> = released.lines().filter(|line| !surface.contains(*line)).collect();
        assert!(gone.is_empty(), "{} has these, and this build lacks them:\n{}", release.display(), gone.join("\n"));
    }
}

/// Whether `new` has every field of `old`, with the same value.
fn includes(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => {
            old.iter().all(|(name, old)| new.get(name).is_some_and(|new| includes(new, old)))
        }
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| includes(new, old))
        }
        _ => new == old,
    }
}

fn read_and_write<T: Serialize + DeserializeOwned>(message: &Value) -> serde_json::Result<Value> {
    serde_json::to_value(T::deserialize(message)?)
}

#[test]
fn every_runner_message_of_a_release_is_still_read_and_is_written_with_all_its_fields() {
    for release in releases() {
        for line in std::fs::read_to_string(release.join("runner-messages.jsonl")).unwrap().lines() {
            let (kind, message): (String, Value) = serde_json::from_str(line).unwrap();
            let convert = match kind.as_str() {
                "POST hello" => read_and_write::<Runner>,
                "POST hello answer" => read_and_write::<Welcome>,
                "POST claim" => read_and_write::<Claim>,
                "POST claim answer" => read_and_write::<Claimed>,
                "POST heartbeat" => read_and_write::<Heartbeat>,
                "POST heartbeat answer" => read_and_write::<Renewed>,
                "POST checkouts" => read_and_write::<PackRequest>,
                "POST finish" => read_and_write::<Report>,
                "PUT tests" => read_and_write::<Vec<Case>>,
                "PUT reports" => read_and_write::<StepReport>,
                "PUT fleets" => read_and_write::<FleetAccess>,
                "GET fleets answer" => read_and_write::<Option<FoundFleet>>,
                "POST topology" => read_and_write::<pipeline_topology::Wanted>,
                "POST topology answer" => read_and_write::<pipeline_topology::Found>,
                "PUT topology" => read_and_write::<pipeline_topology::Topology>,
                other => panic!("no type is known for `{other}`"),
            };
            let written = convert(&message).unwrap_or_else(|error| panic!("`{kind}` is refused: {error}\n{message}"));
            assert!(includes(&written, &message), "`{kind}` has lost or changed a field:\n{message}\n{written}");
        }
    }
}

/// Run at a release. It checks nothing, so `scripts/test` skips it.
#[test]
#[ignore = "writes the file that PIPELINE_RECORD_SURFACE names"]
fn record() {
    let file = std::env::var("PIPELINE_RECORD_SURFACE").expect("PIPELINE_RECORD_SURFACE should name a file");
    let binary = std::env::var("PIPELINE_BINARY").unwrap_or(BINARY.into());
    std::fs::write(file, surface_of(&binary).iter().map(|line| format!("{line}\n")).collect::<String>()).unwrap();
}
