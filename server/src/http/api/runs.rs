use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use pipeline_core::api::{self, Cancel, Reports, Run, Runs, Trigger};
use pipeline_core::ids::RunName;
use pipeline_core::run::RunRecord;
use pipeline_store::Topic;
use schemars::JsonSchema;
use serde::Deserialize;

use super::LONG_POLL_TIMEOUT;
use crate::error::Result;
use crate::http::answers::Created;
use crate::http::extract::{IdempotencyKey, InRun, OnRef, Paging, Payload};
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::environments::gates;
use crate::services::triggers::launch;
use crate::services::{pipelines, retention, runs, scheduler, views};

async fn view(app: &AppState, run: &RunRecord) -> Result<Json<Run>> {
    views::run(app, &mut app.store.read().await?, run).await.map(Json)
}

pub async fn list(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Query(paging): Query<Paging>,
    Query(on): Query<OnRef>,
) -> Result<Json<Runs>> {
    let mut db = app.store.read().await?;
    let pipeline = pipelines::find(&mut db, &actor, &name).await?;
    views::runs(&app, &mut db, &pipeline, on.git_ref.as_deref(), paging.before, paging.limit()).await.map(Json)
}

pub async fn trigger(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    IdempotencyKey(key): IdempotencyKey,
    Payload(request): Payload<Trigger>,
) -> Result<Created<Run>> {
    let run = launch::trigger(&app, &actor, &name, request, key).await?;
    Ok(Created::run(&app, &run.identity.name, view(&app, &run).await?.0))
}

pub async fn pin(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<RunName>) -> Result<Json<Run>> {
    view(&app, &retention::set_pinned(&app.store, &actor, &name, true).await?).await
}

pub async fn unpin(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<RunName>) -> Result<Json<Run>> {
    view(&app, &retention::set_pinned(&app.store, &actor, &name, false).await?).await
}

#[derive(Deserialize, JsonSchema)]
pub struct Waiting {
    /// Hold the answer until the run's revision is past this one.
    after: Option<i64>,
}

pub async fn show(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<RunName>,
    Query(waiting): Query<Waiting>,
) -> Result<Json<Run>> {
    let mut run = runs::find_run(&mut app.store.read().await?, &actor, &name).await?;
    if let Some(seen) = waiting.after.filter(|&seen| run.revision <= seen) {
        let mut news = app.store.subscribe(Topic::Run(run.id));
        run = app.store.read().await?.run_by_id(run.id).await?;
        if run.revision <= seen && app.wait(&mut news, LONG_POLL_TIMEOUT).await? {
            run = app.store.read().await?.run_by_id(run.id).await?;
        }
    }
    view(&app, &run).await
}

pub async fn cancel(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<RunName>,
    Payload(cancel): Payload<Cancel>,
) -> Result<Json<Run>> {
    view(&app, &scheduler::cancel(&app.store, &actor, &name, cancel.force).await?).await
}

pub async fn approve(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<RunName>,
    Payload(approve): Payload<api::Approve>,
) -> Result<Json<Run>> {
    view(&app, &gates::decide(&app, &actor, &name, approve, true).await?).await
}

pub async fn reject(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<RunName>,
    Payload(reject): Payload<api::Approve>,
) -> Result<Json<Run>> {
    view(&app, &gates::decide(&app, &actor, &name, reject, false).await?).await
}

pub async fn review(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(stage): Path<InRun>,
) -> Result<Json<api::Review>> {
    let run = runs::find_run(&mut app.store.read().await?, &actor, &stage.run()).await?;
    gates::review(&app, &run, run.plan.position(&stage.name)?).await.map(Json)
}

#[derive(Deserialize, JsonSchema)]
pub struct OnHost {
    host: Option<String>,
}

pub async fn settings(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(stage): Path<InRun>,
    Query(OnHost { host }): Query<OnHost>,
) -> Result<Json<api::ExplainedSettings>> {
    let run = runs::find_run(&mut app.store.read().await?, &actor, &stage.run()).await?;
    let settings = run.plan.stage(run.plan.position(&stage.name)?).settings.as_ref();
    Ok(Json(api::ExplainedSettings { settings: settings.map(|it| it.explain(host.as_deref())).unwrap_or_default() }))
}

pub async fn retry(State(app): State<Arc<AppState>>, actor: Actor, Path(stage): Path<InRun>) -> Result<Json<Run>> {
    view(&app, &scheduler::retry(&app, &actor, &stage.run(), &stage.name).await?).await
}

pub async fn start(State(app): State<Arc<AppState>>, actor: Actor, Path(stage): Path<InRun>) -> Result<Json<Run>> {
    view(&app, &scheduler::start(&app.store, &actor, &stage.run(), &stage.name).await?).await
}

#[derive(Deserialize, JsonSchema)]
pub struct AttemptQuery {
    attempt: Option<u32>,
}

pub async fn reports(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(stage): Path<InRun>,
    Query(which): Query<AttemptQuery>,
) -> Result<Json<Reports>> {
    let mut db = app.store.read().await?;
    let attempt = runs::find_attempt(&mut db, &actor, &stage.run(), &stage.name, which.attempt).await?;
    Ok(Json(Reports { reports: db.reports(attempt.id).await? }))
}
