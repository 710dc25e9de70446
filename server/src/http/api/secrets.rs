use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use pipeline_core::api::{Rotated, SecretInfo, Secrets, SetSecret};
use pipeline_store::Scope;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::error::Result;
use crate::http::extract::{Payload, Slice};
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::secrets;

/// `/pipelines/{pipeline}/secrets/{name}`, or the same under `/environments/{environment}`.
#[derive(Deserialize, JsonSchema)]
pub struct Place {
    #[serde(flatten)]
    #[schemars(skip)]
    scope: Scope,
    #[serde(default)]
    name: String,
}

pub async fn list(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(place): Path<Place>,
    Query(slice): Query<Slice>,
) -> Result<Json<Secrets>> {
    let (secrets, next) = slice.of(secrets::list(&app.store, &actor, &place.scope).await?, |it| it.name.clone());
    Ok(Json(Secrets { secrets, next }))
}

pub async fn set(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(place): Path<Place>,
    Payload(secret): Payload<SetSecret>,
) -> Result<Json<SecretInfo>> {
    secrets::set(&app, &actor, &place.scope, &place.name, &secret.value).await.map(Json)
}

pub async fn remove(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(place): Path<Place>,
) -> Result<Json<SecretInfo>> {
    secrets::remove(&app, &actor, &place.scope, &place.name).await.map(Json)
}

pub async fn rotate_key(State(app): State<Arc<AppState>>, actor: Actor) -> Result<Json<Rotated>> {
    secrets::rotate_key(&app, &actor).await.map(Json)
}
