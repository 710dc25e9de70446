use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::response::NoContent;
use pipeline_core::api::{AddPipeline, Pipeline, Pipelines};

use crate::error::Result;
use crate::http::extract::{Payload, Slice};
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::{pipelines, registration, views};

pub async fn list(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Query(slice): Query<Slice>,
) -> Result<Json<Pipelines>> {
    let (pipelines, next) = slice.of(views::pipelines(&app, &actor).await?, |it| it.name.clone());
    Ok(Json(Pipelines { pipelines, next }))
}

pub async fn show(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<String>) -> Result<Json<Pipeline>> {
    let mut db = app.store.read().await?;
    let pipeline = pipelines::find(&mut db, &actor, &name).await?;
    views::pipeline(&app, &mut db, pipeline).await.map(Json)
}

pub async fn add(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Payload(request): Payload<AddPipeline>,
) -> Result<Json<Pipeline>> {
    let pipeline = registration::add(&app, &actor, request).await?;
    views::pipeline(&app, &mut app.store.read().await?, pipeline).await.map(Json)
}

pub async fn pause(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<String>) -> Result<Json<Pipeline>> {
    let pipeline = pipelines::set_paused(&app.store, &actor, &name, true).await?;
    views::pipeline(&app, &mut app.store.read().await?, pipeline).await.map(Json)
}

pub async fn resume(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
) -> Result<Json<Pipeline>> {
    let pipeline = pipelines::set_paused(&app.store, &actor, &name, false).await?;
    views::pipeline(&app, &mut app.store.read().await?, pipeline).await.map(Json)
}

pub async fn remove(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<String>) -> Result<NoContent> {
    registration::remove(&app, &actor, &name).await.map(|()| NoContent)
}
