//! Writes a host's `site.pp` and Hiera data from its roles.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::error::{Error, Result};

/// For each class, its parameters.
pub type Parameters = BTreeMap<String, BTreeMap<String, Value>>;

/// How `node default` names a host's classes.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Style {
    /// Those with parameters are declared, and come first, since another may include them.
    #[default]
    Mixed,
    /// All are declared, in the order of the roles, as Whirr does.
    Declared,
    /// All are included, and find their parameters in Hiera.
    Included,
}

fn is_word(word: &str, also: fn(&u8) -> bool) -> bool {
    word.starts_with(|c: char| c.is_ascii_lowercase())
        && word.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_' || also(&b))
}

pub fn is_class_name(name: &str) -> bool {
    name.split("::").all(|word| is_word(word, |_| false))
}

/// Names cannot be quoted, so they are checked.
pub fn check(parameters: &Parameters) -> Result {
    for (class, parameters) in parameters {
        check_class(class)?;
        if let Some(name) = parameters.keys().find(|name| !is_word(name, u8::is_ascii_uppercase)) {
            return Err(Error::Refused(format!("`{name}` cannot be a parameter of the class `{class}`")));
        }
    }
    Ok(())
}

fn check_class(name: &str) -> Result {
    let help = "use lower-case words joined by `::`, or apply your own site.pp";
    if is_class_name(name) {
        Ok(())
    } else {
        Err(Error::Refused(format!("`{name}` is not the name of a Puppet class; {help}")))
    }
}

pub fn manifest(roles: &[String], parameters: &Parameters, style: Style) -> Result<String> {
    check(parameters)?;
    let is_declared =
        |role: &String| style == Style::Declared || (style == Style::Mixed && parameters.contains_key(role));
    let (declared, included): (Vec<_>, Vec<_>) = roles.iter().partition(|role| is_declared(role));
    roles.iter().try_for_each(|role| check_class(role))?;
    let mut text = String::from("node default {\n");
    for role in declared {
        text += &format!("  class {{ '{role}':\n");
        for (name, value) in parameters.get(role).into_iter().flatten() {
            text += &format!("    {name} => {},\n", literal(value));
        }
        text += "  }\n";
    }
    for role in included {
        text += &format!("  include '{role}'\n");
    }
    Ok(text + "}\n")
}

/// Text goes in single quotes, in which Puppet interpolates nothing.
pub fn literal(value: &Value) -> String {
    let quoted = |text: &str| format!("'{}'", text.replace('\\', r"\\").replace('\'', r"\'"));
    match value {
        Value::Null => "undef".into(),
        Value::Bool(_) | Value::Number(_) => value.to_string(),
        Value::String(text) => quoted(text),
        Value::Array(items) => format!("[{}]", items.iter().map(literal).collect::<Vec<_>>().join(", ")),
        Value::Object(entries) => {
            let entries: Vec<_> =
                entries.iter().map(|(key, value)| format!("{} => {}", quoted(key), literal(value))).collect();
            format!("{{ {} }}", entries.join(", "))
        }
    }
}

/// The value, with nothing left that Hiera would interpolate.
pub fn in_hiera(value: &Value) -> Value {
    let plain = |text: &str| text.replace("%{", "%{literal('%')}{");
    match value {
        Value::String(text) => plain(text).into(),
        Value::Array(items) => items.iter().map(in_hiera).collect(),
        Value::Object(entries) => entries.iter().map(|(key, value)| (plain(key), in_hiera(value))).collect(),
        _ => value.clone(),
    }
}
