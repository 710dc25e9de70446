use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use pipeline_core::api::{Demand, Queue, Radiator, Runner, Runners, ValueStream};
use pipeline_core::charts::insights::Insights;
use pipeline_core::ids::{Digest, RunName};
use pipeline_core::run::Share;

use crate::error::Result;
use crate::http::extract::{InEnvironment, Payload, Slice};
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::overview::insights::{self, Span};
use crate::services::overview::summaries::{self, Filter};
use crate::services::overview::{queue, streams};
use crate::services::runners::{self, Action};
use crate::services::scheduler::shares;

pub async fn radiator(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Query(filter): Query<Filter>,
) -> Result<Json<Radiator>> {
    summaries::radiator(&app, &app.summaries, &actor, &filter).await.map(Json)
}

pub async fn queue(State(app): State<Arc<AppState>>, actor: Actor) -> Result<Json<Queue>> {
    queue::list(&app, &actor).await.map(Json)
}

pub async fn demand(State(app): State<Arc<AppState>>) -> Result<Json<Demand>> {
    shares::demand(&app).await.map(Json)
}

pub async fn share(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<String>) -> Result<Json<Share>> {
    shares::show(&app.store, &actor, &name).await.map(Json)
}

pub async fn set_share(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Payload(share): Payload<Share>,
) -> Result<Json<Share>> {
    shares::set(&app.store, &actor, &name, share).await.map(Json)
}

pub async fn insights(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    name: Option<Path<String>>,
    Query(span): Query<Span>,
) -> Result<Json<Insights>> {
    insights::gather(&app.store, &actor, name.as_ref().map(|name| name.as_str()), &span).await.map(Json)
}

pub async fn commit_stream(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(commit): Path<String>,
) -> Result<Json<ValueStream>> {
    streams::forwards(&app, &actor, &commit).await.map(Json)
}

pub async fn run_stream(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(run): Path<RunName>,
    Query(place): Query<InEnvironment>,
) -> Result<Json<ValueStream>> {
    streams::backwards(&app, &actor, &run, place.environment.as_deref()).await.map(Json)
}

pub async fn runners(State(app): State<Arc<AppState>>, Query(slice): Query<Slice>) -> Result<Json<Runners>> {
    let (runners, next) =
        slice.of(runners::list(&app.config, &mut app.store.read().await?).await?, |it| it.id.to_string());
    Ok(Json(Runners { runners, next }))
}

pub async fn change_runner(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path((id, action)): Path<(Digest, Action)>,
) -> Result<Json<Runner>> {
    runners::change(&app, &actor, id, action).await.map(Json)
}
