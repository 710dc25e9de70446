use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use pipeline_core::api::{Run, RunCommands, Topologies};

use super::answers::Created;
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
) -> Result<Json<serde_json::Value>> {
    let found = topologies::look(&mut app.store.read().await?, &pipeline, &environment, &name).await?;
    serde_json::to_value(found).map(Json).map_err(crate::Error::internal)
}

pub async fn run_commands(
    State(app): State<Arc<App>>,
    actor: Actor,
    Path((pipeline, environment, name)): Path<(String, String, String)>,
    Payload(request): Payload<RunCommands>,
) -> Result<Created<Run>> {
    let asked = Asked { pipeline: &pipeline, environment: &environment, name: Some(&name), request, key: None };
    let run = commands::start(&app, &actor, asked).await?;
    Ok(Created::run(&app, &run.identity.name, views::run(&app, &mut app.store.read().await?, &run).await?))
}
