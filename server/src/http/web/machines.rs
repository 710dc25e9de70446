//! Where work runs, and what waits for it: the queue, runners and fleets.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Path, State};
use axum::response::{Html, Redirect};
use pipeline_core::api::{FleetEntry, Queue, Runner};
use pipeline_core::fleet::FleetState;
use pipeline_core::ids::Digest;

use super::frame::{Frame, render};
use crate::access::Actor;
use crate::app::App;
use crate::error::Result;
use crate::overview::queue;
use crate::runners::{self, Action};

#[derive(Template)]
#[template(path = "queue.html")]
struct QueuePage {
    frame: Frame,
    queue: Queue,
}

pub async fn queue(State(app): State<Arc<App>>, actor: Actor, frame: Frame) -> Result<Html<String>> {
    render(&QueuePage { frame, queue: queue::list(&app, &actor).await? })
}

#[derive(Template)]
#[template(path = "runners.html")]
struct RunnersPage {
    frame: Frame,
    runners: Vec<Runner>,
}

pub async fn runners(State(app): State<Arc<App>>, frame: Frame) -> Result<Html<String>> {
    let runners = runners::list(&app, &mut app.store.read().await?).await?;
    render(&RunnersPage { frame, runners })
}

pub async fn change_runner(
    State(app): State<Arc<App>>,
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

pub async fn fleets(State(app): State<Arc<App>>, actor: Actor, frame: Frame) -> Result<Html<String>> {
    render(&FleetsPage { frame, fleets: crate::fleets::list(&app, &actor).await? })
}
