//! Where work runs, and what waits for it: the queue, runners and fleets.

use std::sync::Arc;

use askama::Template;
use axum::Form;
use axum::extract::{Path, State};
use axum::response::{Html, Redirect};
use pipeline_core::api::{FleetEntry, Queue, Runner};
use pipeline_core::fleet::FleetState;
use pipeline_core::ids::Digest;
use pipeline_core::run::Share;

use super::frame::{Frame, render};
use crate::error::{Error, Result};
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::overview::queue;
use crate::services::runners::{self, Action};
use crate::services::scheduler::shares;

#[derive(Template)]
#[template(path = "queue.html")]
struct QueuePage {
    frame: Frame,
    queue: Queue,
}

pub async fn queue(State(app): State<Arc<AppState>>, actor: Actor, frame: Frame) -> Result<Html<String>> {
    render(&QueuePage { frame, queue: queue::list(&app, &actor).await? })
}

#[derive(serde::Deserialize)]
pub struct ShareFields {
    pipeline: String,
    priority: i32,
    /// Empty for no limit.
    concurrency: String,
}

pub async fn set_share(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Form(fields): Form<ShareFields>,
) -> Result<Redirect> {
    let limit = Some(fields.concurrency.trim()).filter(|text| !text.is_empty()).map(str::parse).transpose();
    let concurrency =
        limit.map_err(|_| Error::Invalid("the number of stages at once is a whole number, or empty".into()))?;
    let share = Share { priority: fields.priority, concurrency };
    shares::set(&app.store, &actor, fields.pipeline.trim(), share).await.map(|_| frame.go_to("/queue"))
}

#[derive(Template)]
#[template(path = "runners.html")]
struct RunnersPage {
    frame: Frame,
    runners: Vec<Runner>,
}

pub async fn runners(State(app): State<Arc<AppState>>, frame: Frame) -> Result<Html<String>> {
    let runners = runners::list(&app.config, &mut app.store.read().await?).await?;
    render(&RunnersPage { frame, runners })
}

pub async fn change_runner(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path((id, action)): Path<(Digest, Action)>,
) -> Result<Redirect> {
    runners::change(&app, &actor, id, action).await.map(|_| frame.go_to("/runners"))
}

#[derive(Template)]
#[template(path = "fleets.html")]
struct FleetsPage {
    frame: Frame,
    fleets: Vec<FleetEntry>,
}

pub async fn fleets(State(app): State<Arc<AppState>>, actor: Actor, frame: Frame) -> Result<Html<String>> {
    render(&FleetsPage { frame, fleets: crate::services::fleets::list(&app.store, &actor).await? })
}
