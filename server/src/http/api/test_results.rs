use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use pipeline_core::api::{Quarantine, SetQuarantine, Tests, TroubledTests};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::error::Result;
use crate::http::extract::{InRun, Payload};
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::{pipelines, runs, test_results};

#[derive(Deserialize, JsonSchema)]
pub struct Wanted {
    attempt: Option<u32>,
    #[serde(default)]
    search: String,
    limit: Option<usize>,
}

pub async fn of_stage(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(stage): Path<InRun>,
    Query(wanted): Query<Wanted>,
) -> Result<Json<Tests>> {
    let mut db = app.store.read().await?;
    let attempt = runs::find_attempt(&mut db, &actor, &stage.run(), &stage.name, wanted.attempt).await?;
    let run = db.run_by_id(attempt.run).await?;
    test_results::of_attempt(&mut db, &run, &attempt, &wanted.search, wanted.limit.unwrap_or(1000)).await.map(Json)
}

pub async fn troubled(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
) -> Result<Json<TroubledTests>> {
    let mut db = app.store.read().await?;
    pipelines::find(&mut db, &actor, &name).await?;
    test_results::troubled(&mut db, &name).await.map(Json)
}

pub async fn quarantine(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Payload(request): Payload<SetQuarantine>,
) -> Result<Json<Quarantine>> {
    test_results::quarantine(&app.store, &actor, &name, request).await.map(Json)
}
