//! The pages. Each gathers what its template shows.

use std::sync::Arc;
use std::time::Duration;

use askama::Template;
use axum::extract::{Path, Query, State};
use axum::response::Html;
use futures_util::TryStreamExt;
use pipeline_core::access::Role;
use pipeline_core::api::{Break, Deliveries, FleetEntry, Pipeline, Review, Run, Runner, Runs, Stage, Tests};
use pipeline_core::fleet::FleetState;
use pipeline_core::ids::RunName;
use pipeline_core::reports::{Effect, Severity, StepReport};
use pipeline_core::settings::Explained;
use serde::Deserialize;

use super::chart::Chart;
use super::frame::{Frame, render};
use super::graph::Graph;
use super::log_html::Cursor;
use crate::access::Actor;
use crate::app::App;
use crate::environments::gates;
use crate::error::Result;
use crate::http::extract::InRun;
use crate::store::{AttemptRecord, RunRecord};
use crate::triggers::hooks;
use crate::{logs, pipelines, scheduler, test_results, views};

pub const ROWS_PER_PAGE: usize = 30;
const TESTS_PER_PAGE: usize = 100;

/// How much of a log a page shows at once. A browser copes with this at any line length.
const LOG_WINDOW: u64 = 256 * 1024;

#[derive(Template)]
#[template(path = "home.html")]
struct HomePage {
    frame: Frame,
    pipelines: Vec<Pipeline>,
    breaks: Vec<Break>,
    runners: Option<Vec<Runner>>,
}

pub async fn home(State(app): State<Arc<App>>, actor: Actor, frame: Frame) -> Result<Html<String>> {
    let runners = if actor.rights.has(Role::Viewer) { Some(views::runners(&app).await?) } else { None };
    let breaks = crate::breaks::list(&app, &actor, &Default::default(), None, 0).await?.breaks;
    render(&HomePage { frame, breaks, pipelines: views::pipelines(&app, &actor).await?, runners })
}

#[derive(Template)]
#[template(path = "fleets.html")]
struct FleetsPage {
    frame: Frame,
    fleets: Vec<FleetEntry>,
}

pub async fn fleets(State(app): State<Arc<App>>, actor: Actor, frame: Frame) -> Result<Html<String>> {
    render(&FleetsPage { frame, fleets: crate::fleets::list(&app, &actor).await? })
}

#[derive(Template)]
#[template(path = "pipeline.html")]
struct PipelinePage {
    frame: Frame,
    pipeline: Pipeline,
    history: Runs,
}

#[derive(Deserialize)]
pub struct Older {
    pub before: Option<i64>,
}

pub async fn pipeline(
    State(app): State<Arc<App>>,
    actor: Actor,
    frame: Frame,
    Path(name): Path<String>,
    Query(older): Query<Older>,
) -> Result<Html<String>> {
    let mut db = app.store.read().await?;
    let record = pipelines::find(&mut db, &actor, &name).await?;
    let history = views::runs(&app, &mut db, &record, older.before, ROWS_PER_PAGE).await?;
    render(&PipelinePage { frame, pipeline: views::pipeline(&app, &mut db, record).await?, history })
}

#[derive(Template)]
#[template(path = "deliveries.html")]
struct DeliveriesPage {
    frame: Frame,
    pipeline: String,
    page: Deliveries,
}

pub async fn deliveries(
    State(app): State<Arc<App>>,
    actor: Actor,
    frame: Frame,
    Path(pipeline): Path<String>,
    Query(older): Query<Older>,
) -> Result<Html<String>> {
    let page = hooks::list(&app, &actor, &pipeline, older.before, ROWS_PER_PAGE).await?;
    render(&DeliveriesPage { frame, pipeline, page })
}

#[derive(Template)]
#[template(path = "run.html")]
struct RunPage {
    frame: Frame,
    graph: Graph,
    run: Run,
    gates: Vec<OpenGate>,
}

struct OpenGate {
    review: Review,
    /// Why the reader may not approve it.
    refusal: Option<String>,
}

async fn open_gates(app: &App, actor: &Actor, run: &RunRecord) -> Result<Vec<OpenGate>> {
    let mut open: Vec<OpenGate> = Vec::new();
    for stage in (0..run.state.stages.len()).filter(|&stage| run.state.stages[stage].gate.awaits_approval) {
        let declared = run.plan.stage(stage);
        if declared.needs_approval || open.iter().all(|gate| gate.review.environment != declared.environment) {
            let refusal = gates::check_may_decide(app, actor, run, stage, true).await.err().map(|it| it.to_string());
            open.push(OpenGate { review: gates::review(app, run, stage).await?, refusal });
        }
    }
    Ok(open)
}

pub async fn run(
    State(app): State<Arc<App>>,
    actor: Actor,
    frame: Frame,
    Path(name): Path<RunName>,
) -> Result<Html<String>> {
    let mut db = app.store.read().await?;
    let record = scheduler::find_run(&mut db, &actor, &name).await?;
    let run = views::run(&app, &mut db, &record).await?;
    drop(db);
    render(&RunPage { frame, graph: Graph::of(&record.plan), run, gates: open_gates(&app, &actor, &record).await? })
}

#[derive(Template)]
#[template(path = "stage.html")]
struct StagePage<'a> {
    frame: Frame,
    run: &'a Run,
    stage: &'a Stage,
    reports: Vec<StepReport>,
    settings: Vec<Explained>,
    tests: Tests,
    search: String,
    log: Option<LogWindow>,
}

struct LogWindow {
    attempt: u32,
    html: String,
    /// Where the window before this one ends.
    earlier: Option<u64>,
    /// Where the window after this one ends.
    later: Option<u64>,
    /// Where to follow on from, if the log may still grow.
    live: Option<Cursor>,
}

#[derive(Deserialize)]
pub struct Window {
    attempt: Option<u32>,
    /// Show the log up to this offset rather than up to its end.
    until: Option<u64>,
    /// Show only the tests with this in their names.
    #[serde(default)]
    test: String,
}

pub async fn stage(
    State(app): State<Arc<App>>,
    actor: Actor,
    frame: Frame,
    Path(path): Path<InRun>,
    Query(window): Query<Window>,
) -> Result<Html<String>> {
    let mut db = app.store.read().await?;
    let record = scheduler::find_run(&mut db, &actor, &path.run()).await?;
    let run = views::run(&app, &mut db, &record).await?;
    let position = record.plan.position(&path.name)?;
    let stage = &run.stages[position];
    let settings = record.plan.stage(position).settings.as_ref().map(|it| it.explain(None)).unwrap_or_default();
    let (mut reports, mut tests) = Default::default();
    let log = if stage.attempt > 0 {
        let attempt = scheduler::find_attempt(&mut db, &actor, &path.run(), &path.name, window.attempt).await?;
        reports = db.reports(attempt.id).await?;
        tests = test_results::of_attempt(&mut db, &record, &attempt, &window.test, TESTS_PER_PAGE).await?;
        drop(db);
        Some(log_window(&app, &attempt, window.until).await?)
    } else {
        None
    };
    render(&StagePage { frame, run: &run, stage, reports, settings, tests, search: window.test, log })
}

async fn log_window(app: &Arc<App>, attempt: &AttemptRecord, until: Option<u64>) -> Result<LogWindow> {
    let end = until.unwrap_or(u64::MAX).min(attempt.log_size);
    let start = logs::tail_offset(app, attempt.id, end, LOG_WINDOW).await?;
    let (mut cursor, mut html) = (Cursor::at(start), String::new());
    let mut pages = std::pin::pin!(logs::pages(app.clone(), attempt.id, start, Duration::ZERO));
    while cursor.offset < end
        && let Some(page) = pages.try_next().await?
    {
        html += &cursor.render(&page.records[..page.records.len().min((end - cursor.offset) as usize)]);
        if page.next >= end {
            break;
        }
    }
    let is_tail = end == attempt.log_size;
    Ok(LogWindow {
        attempt: attempt.number,
        html,
        earlier: (start > 0).then_some(start),
        later: (!is_tail).then_some(cursor.offset + LOG_WINDOW),
        live: (is_tail && !attempt.status.is_finished()).then_some(cursor),
    })
}
