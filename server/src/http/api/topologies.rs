use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use pipeline_core::api::Run;
use pipeline_topology::api::{RunCommands, Topologies};

use crate::error::Result;
use crate::http::answers::Created;
use crate::http::extract::Payload;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::topologies;
use crate::services::topologies::commands::{self, CommandsRequest};
use crate::services::views;

pub async fn list(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(environment): Path<String>,
) -> Result<Json<Topologies>> {
    Ok(Json(Topologies { topologies: topologies::list(&app.store, &actor, &environment).await? }))
}

pub async fn state(
    State(app): State<Arc<AppState>>,
    Path((pipeline, environment, name)): Path<(String, String, String)>,
) -> Result<Json<serde_json::Value>> {
    let found = topologies::look(&mut app.store.read().await?, &pipeline, &environment, &name).await?;
    serde_json::to_value(found).map(Json).map_err(crate::error::Error::internal)
}

pub async fn run_commands(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path((pipeline, environment, name)): Path<(String, String, String)>,
    Payload(request): Payload<RunCommands>,
) -> Result<Created<Run>> {
    let asked =
        CommandsRequest { pipeline: &pipeline, environment: &environment, name: Some(&name), request, key: None };
    let run = commands::start(&app.store, &actor, asked).await?;
    Ok(Created::run(&app, &run.identity.name, views::run(&app, &mut app.store.read().await?, &run).await?))
}
