//! The answers that are more than JSON with 200. Each has a type, so that it can be described.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{AppendHeaders, IntoResponse, Response};
use pipeline_core::api;
use pipeline_core::ids::RunName;
use serde::Serialize;

use super::state::AppState;

pub struct Created<T> {
    value: T,
    location: Option<String>,
}

impl<T> Created<T> {
    pub fn new(value: T) -> Self {
        Self { value, location: None }
    }

    pub fn run(app: &AppState, run: &RunName, value: T) -> Self {
        Self { value, location: Some(format!("{}{}{}", app.config.base(), api::PREFIX, api::run_path(run))) }
    }
}

impl<T: Serialize> IntoResponse for Created<T> {
    fn into_response(self) -> Response {
        (StatusCode::CREATED, AppendHeaders(self.location.map(|path| (header::LOCATION, path))), Json(self.value))
            .into_response()
    }
}

pub struct Download(pub Response);

impl IntoResponse for Download {
    fn into_response(self) -> Response {
        self.0
    }
}

pub struct LogText(pub Response);

impl IntoResponse for LogText {
    fn into_response(self) -> Response {
        self.0
    }
}
