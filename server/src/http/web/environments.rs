//! The pages of environments, and what their buttons do.

use std::sync::Arc;

use askama::Template;
use axum::Form;
use axum::extract::{Path, Query, State};
use axum::response::{Html, Redirect};
use pipeline_core::api::{self, AskRollback, Deployment, EnvironmentState};
use pipeline_core::run::Status;
use serde::Deserialize;

use super::actions::show;
use super::frame::{Frame, PageStart, ROWS_PER_PAGE, render};
use super::topology::Diagram;
use crate::error::Result;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::environments::{self, view};

#[derive(Template)]
#[template(path = "environments.html")]
struct ListPage {
    frame: Frame,
    states: Vec<EnvironmentState>,
}

pub async fn list(State(app): State<Arc<AppState>>, actor: Actor, frame: Frame) -> Result<Html<String>> {
    render(&ListPage { frame, states: view::list(&app.store, &app.deployments, &actor).await? })
}

#[derive(Template)]
#[template(path = "environment.html")]
struct EnvironmentPage {
    frame: Frame,
    actor: Actor,
    state: EnvironmentState,
    pictures: Vec<Diagram>,
}

impl EnvironmentPage {
    fn can_go_back_to(&self, deployment: &Deployment) -> bool {
        let is_own = |other: &&Deployment| other.pipeline == deployment.pipeline;
        let is_in_place = self.state.current.iter().find(is_own).is_some_and(|it| it.origin() == deployment.origin())
            && !self.state.failed_since.iter().any(|it| is_own(&it));
        deployment.status == Status::Passed && !is_in_place && self.frame.may_operate(&deployment.pipeline)
    }
}

pub async fn page(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path(name): Path<String>,
    Query(older): Query<PageStart>,
) -> Result<Html<String>> {
    render(&EnvironmentPage {
        frame,
        state: view::show(&app.store, &app.deployments, &actor, &name, older.before, ROWS_PER_PAGE).await?,
        pictures: crate::services::topologies::list(&app.store, &actor, &name)
            .await?
            .into_iter()
            .map(Diagram::of)
            .collect(),
        actor,
    })
}

/// A box that is not ticked is not sent.
#[derive(Deserialize)]
pub struct Fields {
    reason: Option<String>,
    pipeline: Option<String>,
    to: Option<i64>,
    undo_migrations: Option<String>,
    force: Option<String>,
}

fn back(app: &AppState, name: &str) -> Redirect {
    Redirect::to(&format!("{}{}", app.config.base(), api::environment_path(name)))
}

pub async fn freeze(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Form(fields): Form<Fields>,
) -> Result<Redirect> {
    environments::freeze(&app, &actor, &name, fields.reason).await.map(|()| back(&app, &name))
}

pub async fn unfreeze(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<String>) -> Result<Redirect> {
    environments::unfreeze(&app, &actor, &name).await.map(|()| back(&app, &name))
}

pub async fn rollback(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Form(fields): Form<Fields>,
) -> Result<Redirect> {
    let Fields { reason, pipeline, to, undo_migrations, force } = fields;
    let request =
        AskRollback { pipeline, to, reason, undo_migrations: undo_migrations.is_some(), force: force.is_some() };
    Ok(show(&app, &environments::rollback::start(&app.store, &actor, &name, request).await?.0))
}
