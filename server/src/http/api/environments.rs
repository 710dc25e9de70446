use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use pipeline_core::api::{AskRollback, EnvironmentState, Environments, Reason, RolledBack, SetEnvironment};

use crate::error::Result;
use crate::http::answers::Created;
use crate::http::extract::{Paging, Payload, Slice};
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::environments::{self, view};
use crate::services::views;

type Shown = Result<Json<EnvironmentState>>;

async fn shown(app: &AppState, actor: &Actor, name: &str) -> Shown {
    view::show(&app.store, &app.deployments, actor, name, None, 0).await.map(Json)
}

pub async fn list(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Query(slice): Query<Slice>,
) -> Result<Json<Environments>> {
    let (environments, next) =
        slice.of(view::list(&app.store, &app.deployments, &actor).await?, |it| it.environment.name.clone());
    Ok(Json(Environments { environments, next }))
}

pub async fn show(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Query(paging): Query<Paging>,
) -> Shown {
    view::show(&app.store, &app.deployments, &actor, &name, paging.before, paging.limit()).await.map(Json)
}

pub async fn set(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Payload(request): Payload<SetEnvironment>,
) -> Shown {
    environments::set(&app, &actor, &name, request).await?;
    shown(&app, &actor, &name).await
}

pub async fn remove(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<String>) -> Shown {
    let last_seen = shown(&app, &actor, &name).await?;
    environments::remove(&app, &actor, &name).await.map(|()| last_seen)
}

pub async fn freeze(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Payload(given): Payload<Reason>,
) -> Shown {
    environments::freeze(&app, &actor, &name, given.reason).await?;
    shown(&app, &actor, &name).await
}

pub async fn unfreeze(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<String>) -> Shown {
    environments::unfreeze(&app, &actor, &name).await?;
    shown(&app, &actor, &name).await
}

pub async fn rollback(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Payload(request): Payload<AskRollback>,
) -> Result<Created<RolledBack>> {
    let (run, schema_ahead) = environments::rollback::start(&app.store, &actor, &name, request).await?;
    let run = views::run(&app, &mut app.store.read().await?, &run).await?;
    Ok(Created::run(&app, &run.name(), RolledBack { run, schema_ahead }))
}
