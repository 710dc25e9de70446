//! The JSON Schema of a pipeline file, for editors.
//!
//! It knows keys and the forms of values. What is wrong only in combination is left to `validate`.

use serde_json::{Map, Value, json};

use super::grammar::{self, Form, Key, KeyName};
use crate::definition::built_in::{Kind, Shape};

/// A fragment has some of the keys of a pipeline file, so this serves for both.
pub fn schema() -> Value {
    let built_in = Kind::ALL.map(|kind| (kind.key(), described(shape(kind.shape()), kind.about())));
    let mut schema = mapping(properties(grammar::PIPELINE));
    schema["$schema"] = json!("http://json-schema.org/draft-07/schema#");
    schema["title"] = json!("A pipeline file");
    schema["definitions"] = json!({
        "text": { "type": ["string", "number", "boolean", "null"] },
        // Filled in by a template or a matrix, or when the step runs. Nothing takes an inherited key away.
        "open": { "type": ["string", "null"], "pattern": "\\$\\{" },
        "stage": mapping(properties(grammar::STAGE).chain(properties(grammar::TEMPLATE))),
        "step": { "anyOf": [defined("text"), mapping(properties(grammar::STEP).chain(built_in))] },
    });
    schema
}

fn defined(name: &str) -> Value {
    json!({ "$ref": format!("#/definitions/{name}") })
}

fn described(schema: Value, about: &str) -> Value {
    // Draft 7 ignores whatever stands beside `$ref`.
    let mut schema = if schema.get("$ref").is_some() { json!({ "allOf": [schema] }) } else { schema };
    schema["description"] = json!(about);
    schema
}

fn properties(keys: &[Key]) -> impl Iterator<Item = (&'static str, Value)> {
    keys.iter().map(|Key(name, its, about)| (*name, described(form(its), about)))
}

fn mapping(properties: impl Iterator<Item = (&'static str, Value)>) -> Value {
    json!({
        "type": ["object", "null"],
        "properties": Map::from_iter(properties.map(|(name, schema)| (name.into(), schema))),
        "patternProperties": { "^(x-|<<$)": true },
        "additionalProperties": false,
    })
}

fn list(item: Value) -> Value {
    json!({ "anyOf": [{ "type": "array", "items": item }, item] })
}

fn map(value: Value) -> Value {
    json!({ "type": ["object", "null"], "additionalProperties": value })
}

fn or_open(schema: Value) -> Value {
    json!({ "anyOf": [schema, defined("open")] })
}

fn number(least: u32, most: u32) -> Value {
    or_open(json!({ "type": ["integer", "string"], "minimum": least, "maximum": most, "pattern": "^[0-9]+$" }))
}

fn form(its: &Form) -> Value {
    match its {
        Form::Is(its) => shape(*its),
        Form::Whole(most) => number(0, *most),
        Form::List(item) => list(form(item)),
        Form::Map(value) => map(form(value)),
        Form::Keys(keys) => mapping(properties(keys)),
        Form::Either(forms) => json!({ "anyOf": Vec::from_iter(forms.iter().map(form)) }),
        Form::Stage => defined("stage"),
        Form::Defaults => {
            let is_default = |(name, _): &(&str, Value)| grammar::DEFAULTS.iter().any(|key| key.name() == *name);
            mapping(properties(grammar::STAGE).filter(is_default))
        }
        Form::Step => defined("step"),
        Form::Matrix => {
            let mut options = mapping(properties(grammar::MATRIX));
            options["additionalProperties"] = list(defined("text"));
            options
        }
    }
}

fn shape(its: Shape) -> Value {
    match its {
        Shape::Text | Shape::Script | Shape::Fleet => defined("text"),
        Shape::Flag => or_open(json!({ "enum": [true, false, "true", "false"] })),
        Shape::Number(most) => number(1, most),
        Shape::Duration => or_open(json!({ "type": "string", "pattern": "^ *[0-9].*[a-zA-Z]", "examples": ["15m"] })),
        Shape::Choice(choices) => or_open(json!({ "enum": choices })),
        Shape::List(item) => list(shape(*item)),
        Shape::Map(value) => map(shape(*value)),
        Shape::Fields(fields, required) => {
            let mut schema = mapping(fields.iter().map(|(name, its)| (*name, shape(*its))));
            schema["required"] = json!(required);
            schema
        }
        Shape::Data => json!({}),
    }
}
