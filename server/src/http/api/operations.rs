use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use pipeline_core::api::{self, Prune, Pruned};
use serde_json::Value;

use crate::access::Actor;
use crate::app::App;
use crate::error::Result;
use crate::http::extract::Payload;
use crate::retention;

pub async fn prune(
    State(app): State<Arc<App>>,
    actor: Actor,
    Payload(request): Payload<Prune>,
) -> Result<Json<Pruned>> {
    // A task of its own, so that it goes on if the caller stops waiting.
    let pruning = tokio::spawn(async move { retention::prune(&app, &actor, request).await });
    pruning.await.map_err(crate::Error::internal)?.map(Json)
}

pub async fn openapi(State(app): State<Arc<App>>) -> Json<Value> {
    let mut document = crate::openapi();
    document["servers"][0]["url"] = format!("{}{}", app.config.base(), api::PREFIX).into();
    Json(document)
}

pub async fn schema() -> Json<Value> {
    Json(pipeline_core::language::schema())
}
