use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use pipeline_core::api::{Run, RunCommands, Topologies};
use pipeline_core::topology::Found;

use crate::access::Actor;
use crate::app::App;
use crate::error::Result;
use crate::http::extract::Payload;
use crate::topologies::commands::{self, Asked};
use crate::{topologies, views};

pub async fn list(
    State(app): State<Arc<App>>,
    actor: Actor,
    Path(environment): Path<String>,
) -> Result<Json<Topologies>> {
    Ok(Json(Topologies { topologies: topologies::list(&app, &actor, &environment).await? }))
}

pub async fn state(
    State(app): State<Arc<App>>,
    Path((pipeline, environment, name)): Path<(String, String, String)>,
) -> Result<Json<Found>> {
    topologies::look(&mut app.store.read().await?, &pipeline, &environment, &name).await.map(Json)
}

pub async fn run_commands(
    State(app): State<Arc<App>>,
    actor: Actor,
    Path((pipeline, environment, name)): Path<(String, String, String)>,
    Payload(request): Payload<RunCommands>,
) -> Result<(StatusCode, Json<Run>)> {
    let asked = Asked { pipeline: &pipeline, environment: &environment, name: Some(&name), request, key: None };
    let run = commands::start(&app, &actor, asked).await?;
    Ok((StatusCode::CREATED, Json(views::run(&app, &mut app.store.read().await?, &run).await?)))
}
