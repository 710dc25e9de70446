use std::sync::Arc;

use axum::extract::{Path, State};
use axum::{Extension, Json};
use pipeline_core::api::{self, PipelineRetention, Prune, Pruned};
use pipeline_core::retention::Policy;
use serde_json::Value;

use crate::error::Result;
use crate::http::extract::Payload;
use crate::http::openapi::{Description, document};
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::retention;

pub async fn prune(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Payload(request): Payload<Prune>,
) -> Result<Json<Pruned>> {
    // A task of its own, so that it goes on if the caller stops waiting.
    let pruning = tokio::spawn(async move { retention::prune(&app, &actor, request).await });
    pruning.await.map_err(crate::error::Error::internal)?.map(Json)
}

pub async fn openapi(
    State(app): State<Arc<AppState>>,
    Extension(routes): Extension<Arc<[Description]>>,
) -> Json<Value> {
    let mut document = document(&routes);
    document["servers"][0]["url"] = format!("{}{}", app.config.base(), api::PREFIX).into();
    Json(document)
}

pub async fn schema() -> Json<Value> {
    Json(pipeline_core::language::schema())
}

pub async fn retention(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
) -> Result<Json<PipelineRetention>> {
    retention::policies::show(&app, &actor, &name).await.map(Json)
}

pub async fn set_retention(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Payload(policy): Payload<Policy>,
) -> Result<Json<PipelineRetention>> {
    retention::policies::set(&app, &actor, &name, Some(policy)).await.map(Json)
}

pub async fn reset_retention(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
) -> Result<Json<PipelineRetention>> {
    retention::policies::set(&app, &actor, &name, None).await.map(Json)
}
