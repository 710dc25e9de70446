//! The `settings` of a pipeline file, and the files of the layers.

use std::collections::HashSet;

use super::arguments::shaped;
use super::grammar::SettingsKey;
use super::paths::check_path;
use super::reader::Reader;
use super::yaml::{Node, Value};
use crate::definition::built_in::{Shape, plain_data};
use crate::definition::settings::{Declared, ENDINGS, Entry, canonical};
use crate::diagnostic::Span;
use crate::formats::properties::{BLANKS, bad_escape, logical_lines, split, unescaped};
use crate::text::wording::shortened;

pub fn declared(reader: &mut Reader, node: &Node) -> Option<Declared> {
    let is_short = !matches!(node.value, Value::Map(_));
    let fields = (!is_short).then(|| reader.fields::<SettingsKey>(node, "settings: config"));
    let get = |key| fields.as_ref().and_then(|fields| fields.get(key));
    let application = reader.name(get(SettingsKey::Application), "an application");
    let layers = reader.texts(get(SettingsKey::Layers), "a layer");
    for layer in &layers {
        check_path(reader, &layer.span, &layer.text);
        let rest = layer.text.replace("{environment}", "").replace("{application}", "").replacen("{host}", "", 1);
        if rest.contains(['{', '}']) || ENDINGS.iter().any(|ending| rest.ends_with(ending)) {
            let help = "give a path without its ending; it may hold `{environment}`, `{application}` and one `{host}`";
            reader.report(&layer.span, format!("`{}` is not a layer", shortened(&layer.text)), help);
        }
    }
    if !is_short && get(SettingsKey::Path).is_none() {
        reader.report(&node.span, "`path` is missing", "name the folder of the layers, as in `path: config`");
    }
    let path = reader.text(if is_short { node } else { get(SettingsKey::Path)? }, "a folder")?;
    check_path(reader, &path.span, &path.text);
    let usual = Declared { application, ..Declared::new(&path.text) };
    Some(if layers.is_empty() {
        usual
    } else {
        Declared { layers: layers.into_iter().map(|it| it.text).collect(), ..usual }
    })
}

type Found = Vec<(String, Span, serde_json::Value)>;

/// Nested keys are joined by dots. What stands under a Puppet parameter is one value.
pub fn from_yaml(reader: &mut Reader, node: &Node, prefix: &str, found: &mut Found) {
    for entry in reader.entries(node, "setting", "name: value") {
        let key = format!("{prefix}{}", entry.key);
        match &entry.value.value {
            Value::Map(inner) if !inner.is_empty() && !key.contains("::") => {
                from_yaml(reader, &entry.value, &format!("{key}."), found)
            }
            _ => found.push((key, entry.key_span.clone(), shaped(reader, &entry.value, Shape::Data))),
        }
    }
}

pub fn from_properties(reader: &mut Reader, text: &str, found: &mut Found) {
    for (span, line) in logical_lines(text) {
        // Java would end the key `shop::port` at its first colon.
        let key_end = line.find(|c: char| c == '=' || BLANKS.contains(&c)).unwrap_or(line.len());
        let is_puppet_key = line[..key_end].split("::").all(|part| !part.contains([':', '\\']));
        let line = if is_puppet_key { line[..key_end].replace(':', r"\:") + &line[key_end..] } else { line };
        let (key, value) = split(&line);
        match (unescaped(key), unescaped(value)) {
            (Some(key), Some(value)) => found.push((key, span, plain_data(&value))),
            _ => reader.problems.push(bad_escape(span)),
        }
    }
}

pub fn entries(reader: &mut Reader, text: &str, found: Found) -> Vec<Entry> {
    let mut seen = HashSet::new();
    let newlines = text.match_indices('\n').map(|(at, _)| at).collect::<Vec<_>>();
    let entry = |(key, span, value): (String, Span, _)| {
        if canonical(&key).is_empty() {
            reader.report(&span, "this setting has no name", "write it as `name = value`");
        } else if !seen.insert(canonical(&key)) {
            let help = "it also stands above, perhaps with other capitals or punctuation; remove one of the two";
            reader.report(&span, format!("duplicate setting `{}`", shortened(&key)), help);
        }
        Entry { key, value, line: Some(newlines.partition_point(|&at| at < span.start) + 1) }
    };
    found.into_iter().map(entry).collect()
}
