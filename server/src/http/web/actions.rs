//! What the dashboard's buttons do.

use std::sync::Arc;

use axum::Form;
use axum::extract::{Path, State};
use axum::response::Redirect;
use pipeline_core::api::{self, Trigger};
use pipeline_core::ids::RunName;
use pipeline_core::run::RunRecord;

use crate::error::Result;
use crate::http::extract::InRun;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::environments::gates;
use crate::services::triggers::launch;
use crate::services::{fleets, retention, scheduler};

pub fn show(app: &AppState, run: &RunRecord) -> Redirect {
    Redirect::to(&format!("{}{}", app.config.base(), api::run_path(&run.identity.name)))
}

pub async fn trigger(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Form(fields): Form<Vec<(String, String)>>,
) -> Result<Redirect> {
    let mut request = Trigger::default();
    for (field, value) in fields {
        if let Some(param) = field.strip_prefix("param.") {
            request.params.insert(param.into(), value.replace("\r\n", "\n"));
        } else if field == "ref" && !value.trim().is_empty() {
            request.git_ref = Some(value.trim().into());
        } else if field == "no_reuse" {
            request.no_reuse = true;
        } else if field == "to" && !value.is_empty() {
            request.to = Some(value);
        }
    }
    Ok(show(&app, &launch::trigger(&app, &actor, &name, request, None).await?))
}

pub async fn cancel(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<RunName>) -> Result<Redirect> {
    Ok(show(&app, &scheduler::cancel(&app.store, &actor, &name, false).await?))
}

pub async fn pin(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<RunName>) -> Result<Redirect> {
    Ok(show(&app, &retention::set_pinned(&app.store, &actor, &name, true).await?))
}

pub async fn unpin(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<RunName>) -> Result<Redirect> {
    Ok(show(&app, &retention::set_pinned(&app.store, &actor, &name, false).await?))
}

pub async fn retry(State(app): State<Arc<AppState>>, actor: Actor, Path(stage): Path<InRun>) -> Result<Redirect> {
    Ok(show(&app, &scheduler::retry(&app, &actor, &stage.run(), &stage.name).await?))
}

pub async fn start(State(app): State<Arc<AppState>>, actor: Actor, Path(stage): Path<InRun>) -> Result<Redirect> {
    Ok(show(&app, &scheduler::start(&app.store, &actor, &stage.run(), &stage.name).await?))
}

pub async fn destroy_fleet(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path((pipeline, id)): Path<(String, String)>,
) -> Result<Redirect> {
    Ok(show(&app, &fleets::cleanup::destroy(&app.store, &actor, &pipeline, &id).await?))
}

#[derive(serde::Deserialize)]
pub struct Verdict {
    stage: Option<String>,
    reason: Option<String>,
    reject: Option<String>,
}

pub async fn approve(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<RunName>,
    Form(Verdict { stage, reason, reject }): Form<Verdict>,
) -> Result<Redirect> {
    Ok(show(&app, &gates::decide(&app, &actor, &name, api::Approve { stage, reason }, reject.is_none()).await?))
}

async fn set_paused(app: &AppState, actor: &Actor, name: &str, is_paused: bool) -> Result<Redirect> {
    crate::services::pipelines::set_paused(&app.store, actor, name, is_paused).await?;
    Ok(Redirect::to(&format!("{}{}", app.config.base(), api::pipeline_path(name))))
}

pub async fn pause(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<String>) -> Result<Redirect> {
    set_paused(&app, &actor, &name, true).await
}

pub async fn resume(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<String>) -> Result<Redirect> {
    set_paused(&app, &actor, &name, false).await
}
