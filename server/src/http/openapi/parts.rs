//! What each argument and each result of a handler means for its route's description.

use std::sync::Arc;

use axum::extract::{Path, Query, State};
use axum::http::HeaderMap;
use axum::response::NoContent;
use axum::{Extension, Json};
use pipeline_core::api;
use schemars::JsonSchema;
use serde_json::json;

use super::Operation;
use crate::error::Result;
use crate::http::answers::{Created, Download, LogText};
use crate::http::extract::{Client, IdempotencyKey, Payload};
use crate::http::state::AppState;
use crate::services::access::Actor;

pub trait Part {
    fn describe(_: &mut Operation<'_>) {}
}

/// A handler, by its arguments `A` and its result.
pub trait Described<A> {
    fn describe(operation: &mut Operation<'_>);
}

macro_rules! handlers {
    ($(($($argument:ident),*))*) => {$(
        impl<F, Answer, $($argument: Part),*> Described<($($argument,)*)> for F
        where
            F: FnOnce($($argument),*) -> Answer,
            Answer: Future<Output: Part>,
        {
            fn describe(operation: &mut Operation<'_>) {
                $($argument::describe(operation);)*
                Answer::Output::describe(operation);
            }
        }
    )*};
}

handlers!(()(A)(A, B)(A, B, C)(A, B, C, D)(A, B, C, D, E));

impl Part for State<Arc<AppState>> {}
impl<T> Part for Extension<T> {}
impl Part for Actor {}
impl Part for Client {}
impl Part for HeaderMap {}

impl Part for IdempotencyKey {
    fn describe(operation: &mut Operation<'_>) {
        let about = "Requests with the same key make one run.";
        let schema = json!({ "type": "string" });
        operation
            .parameters
            .push(json!({ "name": api::IDEMPOTENCY_HEADER, "in": "header", "description": about, "schema": schema }));
    }
}

impl<T: JsonSchema> Part for Path<T> {
    fn describe(operation: &mut Operation<'_>) {
        operation.path_of::<T>();
    }
}

impl<T: Part> Part for Option<T> {
    fn describe(operation: &mut Operation<'_>) {
        T::describe(operation);
    }
}

impl<T: JsonSchema> Part for Query<T> {
    fn describe(operation: &mut Operation<'_>) {
        operation.query_of::<T>();
    }
}

impl<T: JsonSchema> Part for Payload<T> {
    fn describe(operation: &mut Operation<'_>) {
        operation.body_of::<T>();
    }
}

impl<T: Part> Part for Result<T> {
    fn describe(operation: &mut Operation<'_>) {
        T::describe(operation);
    }
}

impl<T: JsonSchema> Part for Json<T> {
    fn describe(operation: &mut Operation<'_>) {
        operation.answers_with::<T>("200", "Done.");
    }
}

impl<T: JsonSchema> Part for Created<T> {
    fn describe(operation: &mut Operation<'_>) {
        operation.answers_with::<T>("201", "Made.");
    }
}

impl Part for NoContent {
    fn describe(operation: &mut Operation<'_>) {
        operation.responses["204"] = json!({ "description": "Done." });
    }
}

impl Part for Download {
    fn describe(operation: &mut Operation<'_>) {
        operation.responses["200"] = json!({
            "description": "The archive, or with `path` one file of it.",
            "headers": { "etag": { "description": "The archive's SHA-256, in quotes.", "schema": { "type": "string" } } },
            "content": { "application/x-tar": {}, "application/octet-stream": {} },
        });
    }
}

impl Part for LogText {
    fn describe(operation: &mut Operation<'_>) {
        let header = |about: &str| json!({ "description": about, "schema": { "type": "string" } });
        operation.responses["200"] = json!({
            "description": "The log.",
            "headers": {
                api::NEXT_OFFSET_HEADER: header("With `format=records`: the offset at which to go on."),
                api::LOG_END_HEADER: header("With `format=records`: there once nothing follows."),
            },
            "content": { "text/plain": { "schema": { "type": "string" } } },
        });
    }
}
