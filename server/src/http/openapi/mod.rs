//! The OpenAPI document, made from the route table and the types of the handlers.

mod parts;

use axum::http::Method;
use pipeline_core::api::{ErrorBody, PREFIX};
use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Value, json};

pub use self::parts::Described;
use super::access::Access;

/// Any route may answer with these, always in the one shape.
const FAILURES: [(&str, &str); 12] = [
    ("400", "The request is malformed."),
    ("401", "There is no good token."),
    ("403", "The token lacks a role."),
    ("404", "There is no such thing."),
    ("409", "It does not fit the present state."),
    ("410", "It has expired, or is missing from the blob store."),
    ("413", "It is past a limit."),
    ("422", "The pipeline file is invalid, or git cannot give the ref."),
    ("429", "There were too many failed logins."),
    ("500", "The server failed."),
    ("503", "The database or the blob store is away; try again."),
    ("507", "The server could not store it."),
];

#[derive(Debug, Clone)]
pub struct Description {
    pub method: Method,
    /// From the prefix of the API.
    pub path: String,
    pub access: Access,
    pub summary: &'static str,
    pub parts: fn(&mut Operation<'_>),
}

pub struct Operation<'a> {
    /// Of the path's parameters, in order.
    names: Vec<&'a str>,
    answers: &'a mut SchemaGenerator,
    parameters: Vec<Value>,
    body: Option<Value>,
    responses: Value,
}

/// What is sent is described in place, since a type may take more than it gives.
fn taken<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true);
    let mut schema = settings.into_generator().subschema_for::<T>();
    RecursiveTransform(bound).transform(&mut schema);
    schema.to_value()
}

/// Few readers know what the format of an integer means.
fn bound(schema: &mut Schema) {
    let (least, most): (i64, u64) = match schema.get("format").and_then(Value::as_str) {
        Some("int32") => (i32::MIN.into(), i32::MAX as u64),
        Some("uint32") => (0, u32::MAX.into()),
        Some("int64") => (i64::MIN, i64::MAX as u64),
        Some("uint" | "uint64") => (0, u64::MAX),
        _ => return,
    };
    schema.ensure_object().entry("minimum").or_insert(least.into());
    schema.ensure_object().entry("maximum").or_insert(most.into());
}

fn as_json(schema: Value) -> Value {
    json!({ "application/json": { "schema": schema } })
}

impl Operation<'_> {
    fn path_of<T: JsonSchema>(&mut self) {
        let all = taken::<T>();
        for (at, name) in self.names.iter().enumerate() {
            let known = [&all["properties"][name], &all["prefixItems"][at], &all];
            let own = known.into_iter().find(|it| it.is_object() && it["type"] != "object");
            let mut schema = own.cloned().unwrap_or(json!({ "type": "string" }));
            schema.as_object_mut().map(|schema| schema.remove("default"));
            self.parameters.push(json!({ "name": name, "in": "path", "required": true, "schema": schema }));
        }
    }

    fn query_of<T: JsonSchema>(&mut self) {
        for (name, schema) in taken::<T>()["properties"].as_object().into_iter().flatten() {
            let mut schema = schema.as_object().cloned().unwrap_or_default();
            // A query says "none" by leaving it out.
            schema.retain(|_, value| !value.is_null());
            schema.entry("type").and_modify(|kind| *kind = kind.get(0).unwrap_or(kind).clone());
            let about = schema.remove("description").unwrap_or("".into());
            self.parameters.push(json!({ "name": name, "in": "query", "description": about, "schema": schema }));
        }
    }

    fn body_of<T: JsonSchema>(&mut self) {
        let schema = taken::<T>();
        self.body = Some(json!({ "required": schema.get("required").is_some(), "content": as_json(schema) }));
    }

    fn answers_with<T: JsonSchema>(&mut self, status: &str, about: &str) {
        self.responses[status] =
            json!({ "description": about, "content": as_json(self.answers.subschema_for::<T>().to_value()) });
    }
}

fn who(access: Access) -> String {
    match access {
        Access::Public => "Needs no token.".into(),
        Access::Wall => "For any person, or a wall.".into(),
        Access::Person => "For any person, within their roles.".into(),
        Access::Pipeline(role) => format!("Needs the {role} role on the pipeline."),
        Access::Server(role) => format!("Needs the {role} role on the whole server."),
    }
}

fn operation(route: &Description, answers: &mut SchemaGenerator) -> Value {
    let path = &route.path;
    let parts = path.split('/').filter(|part| !part.is_empty());
    let names = parts.clone().filter_map(|part| part.strip_prefix('{')?.strip_suffix('}')).collect();
    let responses = FAILURES
        .iter()
        .map(|(status, _)| (*status, json!({ "$ref": format!("#/components/responses/{status}") })))
        .collect();
    let mut operation = Operation { names, answers, parameters: Vec::new(), body: None, responses };
    (route.parts)(&mut operation);
    let words = Vec::from_iter(parts.map(|part| part.trim_matches(['{', '}']).replace(['-', '.'], "_")));
    let mut whole = json!({
        "operationId": format!("{}_{}", route.method.as_str().to_lowercase(), words.join("_")),
        "summary": route.summary,
        "description": who(route.access),
        "tags": [if path.contains("/runs") { "runs" } else { &words[0] }],
        "security": if route.access == Access::Public { json!([]) } else { json!([{ "token": [] }]) },
        "parameters": operation.parameters,
        "responses": operation.responses,
    });
    if let Some(body) = operation.body {
        whole["requestBody"] = body;
    }
    whole
}

pub fn document(routes: &[Description]) -> Value {
    let settings = SchemaSettings::draft2020_12().for_serialize();
    let mut answers =
        settings.with(|settings| settings.definitions_path = "/components/schemas".into()).into_generator();
    let mut paths = json!({});
    for route in routes {
        paths[&route.path][route.method.as_str().to_lowercase()] = operation(route, &mut answers);
    }
    let failure = as_json(answers.subschema_for::<ErrorBody>().to_value());
    let failures =
        FAILURES.iter().map(|(status, about)| (*status, json!({ "description": about, "content": failure })));
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "pipeline",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "Fields may be added to any answer. None is changed or removed.",
        },
        "servers": [{ "url": PREFIX }],
        "paths": paths,
        "components": {
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
            "responses": Value::from_iter(failures),
            "schemas": answers.take_definitions(true),
        },
    })
}
