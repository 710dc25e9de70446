//! What the logs and artifacts take up, and what retention is about to remove.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::{Html, Redirect};
use pipeline_core::api::{Prune, Pruned};

use super::frame::{Frame, render};
use crate::error::Result;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::retention;

#[derive(Template)]
#[template(path = "storage.html")]
struct StoragePage {
    frame: Frame,
    due: Pruned,
}

pub async fn page(State(app): State<Arc<AppState>>, actor: Actor, frame: Frame) -> Result<Html<String>> {
    let due = retention::prune(&app, &actor, Prune { dry_run: true, ..Prune::default() }).await?;
    render(&StoragePage { frame, due })
}

pub async fn prune(State(app): State<Arc<AppState>>, actor: Actor, frame: Frame) -> Result<Redirect> {
    retention::prune(&app, &actor, Prune::default()).await.map(|_| frame.go_to("/storage"))
}
