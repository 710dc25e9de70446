//! A pipeline's own pages: its runs by stages, and its webhook deliveries.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Path, Query, State};
use axum::response::Html;
use pipeline_core::api::{Break, Deliveries, Pipeline, Run, Runs, Stage};

use super::frame::{Frame, PageStart, ROWS_PER_PAGE, render};
use crate::error::Result;
use crate::http::extract::OnRef;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::breaks::{self, Wanted};
use crate::services::triggers::hooks;
use crate::services::{pipelines, views};

/// With more stages than this, a cell has only its mark.
const MAX_ROOMY_COLUMNS: usize = 8;
const MAX_COLUMNS: usize = 120;

#[derive(Template)]
#[template(path = "pipeline.html")]
struct PipelinePage {
    frame: Frame,
    pipeline: Pipeline,
    breaks: Vec<Break>,
    history: Runs,
    columns: Vec<String>,
    refs: Vec<String>,
    chosen: String,
    targets: Vec<String>,
    has_reuse: bool,
}

impl PipelinePage {
    fn cell<'a>(&self, run: &'a Run, column: &str) -> Option<&'a Stage> {
        run.stages.iter().find(|stage| stage.name == column)
    }
}

pub async fn pipeline(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path(name): Path<String>,
    Query(older): Query<PageStart>,
    Query(on): Query<OnRef>,
) -> Result<Html<String>> {
    let breaks =
        breaks::list(&app.store, &actor, &Wanted { pipeline: Some(name.clone()), all: false }, None, 0).await?.breaks;
    let mut db = app.store.read().await?;
    let record = pipelines::find(&mut db, &actor, &name).await?;
    let chosen = on.git_ref.filter(|name| !name.is_empty());
    let mut history = views::runs(&app, &mut db, &record, chosen.as_deref(), older.before, ROWS_PER_PAGE).await?;
    let refs =
        db.recent_refs(&record).await?.iter().map(|name| name.trim_start_matches("refs/heads/").into()).collect();
    let plan = db.plan(record.definition).await?;
    let has_reuse = plan.definition.has_reuse();
    let grouped = plan.grouped();
    let plan = grouped.as_ref().unwrap_or(&plan);
    let targets: Vec<String> = plan.order().iter().map(|&stage| plan.stage(stage).name.clone()).collect();
    for run in history.runs.iter_mut().filter(|run| run.stages.iter().any(|stage| stage.matrix.is_some())) {
        run.stages = run.grouped_stages().into_owned();
    }
    let seen: Vec<&String> = history.runs.iter().flat_map(|run| &run.stages).map(|stage| &stage.name).collect();
    let mut columns: Vec<String> = Vec::new();
    for name in targets.iter().filter(|name| seen.contains(name)).chain(seen.iter().copied()) {
        columns.extend((columns.len() < MAX_COLUMNS && !columns.contains(name)).then(|| name.clone()));
    }
    let pipeline = views::pipeline(&app, &mut db, record).await?;
    render(&PipelinePage {
        frame,
        pipeline,
        breaks,
        history,
        columns,
        refs,
        targets,
        has_reuse,
        chosen: chosen.unwrap_or_default(),
    })
}

#[derive(Template)]
#[template(path = "deliveries.html")]
struct DeliveriesPage {
    frame: Frame,
    pipeline: String,
    page: Deliveries,
}

pub async fn deliveries(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path(pipeline): Path<String>,
    Query(older): Query<PageStart>,
) -> Result<Html<String>> {
    let page = hooks::list(&app.store, &actor, &pipeline, older.before, ROWS_PER_PAGE).await?;
    render(&DeliveriesPage { frame, pipeline, page })
}
