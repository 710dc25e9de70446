use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use pipeline_core::api::{
    Break, Breaks, ClaimBreak, Notifications, OverrideStop, SigningKey, TestChannels, TestedChannels,
};

use crate::error::Result;
use crate::http::extract::{Paging, Payload};
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::breaks::{self, Wanted, claims};
use crate::services::outbox::channels;
use crate::services::pipelines;

pub async fn list(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Query(wanted): Query<Wanted>,
    Query(paging): Query<Paging>,
) -> Result<Json<Breaks>> {
    breaks::list(&app.store, &actor, &wanted, paging.before, paging.limit()).await.map(Json)
}

pub async fn show(State(app): State<Arc<AppState>>, actor: Actor, Path(id): Path<i64>) -> Result<Json<Break>> {
    breaks::show(&app.store, &actor, id).await.map(Json)
}

pub async fn claim(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(id): Path<i64>,
    Payload(request): Payload<ClaimBreak>,
) -> Result<Json<Break>> {
    claims::claim(&app, &actor, id, request).await?;
    breaks::show(&app.store, &actor, id).await.map(Json)
}

pub async fn release(State(app): State<Arc<AppState>>, actor: Actor, Path(id): Path<i64>) -> Result<Json<Break>> {
    claims::release(&app.store, &actor, id).await?;
    breaks::show(&app.store, &actor, id).await.map(Json)
}

pub async fn override_stop(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(id): Path<i64>,
    Payload(request): Payload<OverrideStop>,
) -> Result<Json<Break>> {
    claims::override_stop(&app.store, &actor, id, request).await?;
    breaks::show(&app.store, &actor, id).await.map(Json)
}

pub async fn notifications(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<Notifications>> {
    let mut db = app.store.read().await?;
    pipelines::find(&mut db, &actor, &name).await?;
    let notifications = breaks::notifications(&mut db, &name, None, paging.before, paging.limit()).await?;
    Ok(Json(Notifications { next: paging.next(notifications.iter().map(|it| it.id)), notifications }))
}

pub async fn test_channels(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Payload(request): Payload<TestChannels>,
) -> Result<Json<TestedChannels>> {
    Ok(Json(TestedChannels { results: channels::test(&app, &actor, &name, request.to).await? }))
}

pub async fn signing_key(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
) -> Result<Json<SigningKey>> {
    pipelines::find(&mut app.store.read().await?, &actor, &name).await?;
    Ok(Json(SigningKey { key: channels::signing_key(&app, &name).await? }))
}
