use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::response::NoContent;
use pipeline_core::api::{CheckForge, Deliveries, ForgeCheck, Hook, SetForge, SetHook};

use crate::error::Result;
use crate::http::extract::{Paging, Payload};
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::forges;
use crate::services::triggers::hooks;

pub async fn hook(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Payload(request): Payload<SetHook>,
) -> Result<Json<Hook>> {
    hooks::set(&app, &actor, &name, request).await.map(Json)
}

pub async fn deliveries(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<Deliveries>> {
    hooks::list(&app.store, &actor, &name, paging.before, paging.limit()).await.map(Json)
}

pub async fn set_forge(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Payload(forge): Payload<SetForge>,
) -> Result<NoContent> {
    forges::set(&app, &actor, &name, Some(forge)).await.map(|()| NoContent)
}

pub async fn remove_forge(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
) -> Result<NoContent> {
    forges::set(&app, &actor, &name, None).await.map(|()| NoContent)
}

pub async fn check_forge(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Payload(request): Payload<CheckForge>,
) -> Result<Json<ForgeCheck>> {
    forges::check(&app, &actor, &name, request).await.map(Json)
}
