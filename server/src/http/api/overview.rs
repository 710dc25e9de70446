use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use pipeline_core::api::{Demand, Queue, Radiator, Runner, Runners, ValueStream};
use pipeline_core::ids::{Digest, RunName};
use pipeline_core::insights::Insights;
use pipeline_core::run::Share;

use crate::access::Actor;
use crate::app::App;
use crate::error::Result;
use crate::http::extract::{InEnvironment, Payload, Slice};
use crate::overview::glances::{self, Filter};
use crate::overview::insights::{self, Span};
use crate::overview::{queue, streams};
use crate::runners::{self, Action};
use crate::scheduler::shares;

pub async fn radiator(
    State(app): State<Arc<App>>,
    actor: Actor,
    Query(filter): Query<Filter>,
) -> Result<Json<Radiator>> {
    glances::radiator(&app, &actor, &filter).await.map(Json)
}

pub async fn queue(State(app): State<Arc<App>>, actor: Actor) -> Result<Json<Queue>> {
    queue::list(&app, &actor).await.map(Json)
}

pub async fn demand(State(app): State<Arc<App>>) -> Result<Json<Demand>> {
    shares::demand(&app).await.map(Json)
}

pub async fn share(State(app): State<Arc<App>>, actor: Actor, Path(name): Path<String>) -> Result<Json<Share>> {
    shares::show(&app, &actor, &name).await.map(Json)
}

pub async fn set_share(
    State(app): State<Arc<App>>,
    actor: Actor,
    Path(name): Path<String>,
    Payload(share): Payload<Share>,
) -> Result<Json<Share>> {
    shares::set(&app, &actor, &name, share).await.map(Json)
}

pub async fn insights(
    State(app): State<Arc<App>>,
    actor: Actor,
    name: Option<Path<String>>,
    Query(span): Query<Span>,
) -> Result<Json<Insights>> {
    insights::gather(&app, &actor, name.as_ref().map(|name| name.as_str()), &span).await.map(Json)
}

pub async fn commit_stream(
    State(app): State<Arc<App>>,
    actor: Actor,
    Path(commit): Path<String>,
) -> Result<Json<ValueStream>> {
    streams::forwards(&app, &actor, &commit).await.map(Json)
}

pub async fn run_stream(
    State(app): State<Arc<App>>,
    actor: Actor,
    Path(run): Path<RunName>,
    Query(place): Query<InEnvironment>,
) -> Result<Json<ValueStream>> {
    streams::backwards(&app, &actor, &run, place.environment.as_deref()).await.map(Json)
}

pub async fn runners(State(app): State<Arc<App>>, Query(slice): Query<Slice>) -> Result<Json<Runners>> {
    let (runners, next) = slice.of(runners::list(&app, &mut app.store.read().await?).await?, |it| it.id.to_string());
    Ok(Json(Runners { runners, next }))
}

pub async fn change_runner(
    State(app): State<Arc<App>>,
    actor: Actor,
    Path((id, action)): Path<(Digest, Action)>,
) -> Result<Json<Runner>> {
    runners::change(&app, &actor, id, action).await.map(Json)
}
