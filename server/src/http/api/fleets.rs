use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use pipeline_core::api::{FleetEntry, Fleets, Run};
use pipeline_core::fleet::FleetAccess;

use crate::error::Result;
use crate::http::extract::Slice;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::{fleets, views};

pub async fn list(State(app): State<Arc<AppState>>, actor: Actor, Query(slice): Query<Slice>) -> Result<Json<Fleets>> {
    let (fleets, next) = slice.of(fleets::list(&app.store, &actor).await?, |it| it.fleet.id.clone());
    Ok(Json(Fleets { fleets, next }))
}

pub async fn access(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path((pipeline, id)): Path<(String, String)>,
) -> Result<Json<FleetAccess>> {
    fleets::open(&app, &actor, &pipeline, &id).await.map(Json)
}

pub async fn destroy(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path((pipeline, id)): Path<(String, String)>,
) -> Result<Json<Run>> {
    let run = fleets::cleanup::destroy(&app.store, &actor, &pipeline, &id).await?;
    views::run(&app, &mut app.store.read().await?, &run).await.map(Json)
}

pub async fn forget(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path((pipeline, id)): Path<(String, String)>,
) -> Result<Json<FleetEntry>> {
    fleets::forget(&app, &actor, &pipeline, &id).await.map(Json)
}
