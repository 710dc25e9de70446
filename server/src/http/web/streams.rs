//! Value stream maps.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Path, Query, State};
use axum::response::Html;
use pipeline_core::api::{StreamNodeKind, ValueStream};
use pipeline_core::ids::RunName;

use super::frame::{Frame, render};
use super::graph::Graph;
use crate::error::Result;
use crate::http::extract::InEnvironment;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::overview::streams;

#[derive(Template)]
#[template(path = "stream.html")]
struct StreamPage {
    graph: Graph,
    frame: Frame,
    stream: ValueStream,
    explanation: String,
}

pub async fn forwards(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path(commit): Path<String>,
) -> Result<Html<String>> {
    let stream = streams::forwards(&app, &actor, &commit).await?;
    let explanation =
        "How far this commit has come: the first run of each pipeline that had it, and the environments.".into();
    render(&StreamPage { graph: Graph::of_stream(&frame, &stream), frame, stream, explanation })
}

pub async fn backwards(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path(run): Path<RunName>,
    Query(InEnvironment { environment }): Query<InEnvironment>,
) -> Result<Html<String>> {
    let stream = streams::backwards(&app, &actor, &run, environment.as_deref()).await?;
    let since = environment.map_or("the run before".into(), |name| format!("the deployment to {name} before it"));
    let explanation = format!("What went into this run, and the commits that are new since {since}.");
    render(&StreamPage { graph: Graph::of_stream(&frame, &stream), frame, stream, explanation })
}
