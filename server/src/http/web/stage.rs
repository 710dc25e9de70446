//! A stage's page: its tests, its reports, and a window on its log.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use askama::Template;
use axum::extract::{Path, Query, State};
use axum::response::Html;
use futures_util::TryStreamExt;
use pipeline_core::api::{Run, Stage, Tests};
use pipeline_core::reports::{Effect, Severity, StepReport};
use pipeline_core::settings::Explained;
use pipeline_store::AttemptRecord;
use serde::Deserialize;

use super::chart::Chart;
use super::frame::{Frame, render};
use super::log_html::Renderer;
use crate::error::Result;
use crate::http::extract::InRun;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::{logs, runs, test_results, views};

const TESTS_PER_PAGE: usize = 100;

/// How much of a log a page shows at once. A browser copes with this at any line length.
const LOG_WINDOW: u64 = 128 * 1024;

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
    find: String,
    log: Option<LogWindow>,
    may_retry: bool,
}

#[derive(Template)]
#[template(path = "matrix.html")]
struct MatrixPage<'a> {
    frame: Frame,
    run: &'a Run,
    name: &'a str,
    axes: BTreeSet<&'a String>,
    cells: Vec<&'a Stage>,
}

#[derive(Default)]
struct LogWindow {
    attempt: u32,
    html: String,
    /// Where the window before this one ends.
    earlier: Option<u64>,
    /// Where the window after this one ends.
    later: Option<u64>,
    /// Where to follow on from, if the log may still grow.
    live: Option<u64>,
    /// Where a search that has stopped short goes on.
    further: Option<u64>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Window {
    attempt: Option<u32>,
    /// Show the log up to this offset rather than up to its end.
    until: Option<u64>,
    /// Show it around the line that starts at this offset.
    line: Option<u64>,
    /// Show only the lines that have this, from that offset on.
    find: String,
    from: u64,
    /// Show only the tests with this in their names.
    test: String,
}

pub async fn page(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path(path): Path<InRun>,
    Query(window): Query<Window>,
) -> Result<Html<String>> {
    let mut db = app.store.read().await?;
    let record = runs::find_run(&mut db, &actor, &path.run()).await?;
    let run = views::run(&app, &mut db, &record).await?;
    let cells: Vec<&Stage> =
        run.stages.iter().filter(|it| it.matrix.as_ref().is_some_and(|it| it.group == path.name)).collect();
    if !cells.is_empty() {
        let axes = cells.iter().flat_map(|cell| &cell.matrix).flat_map(|matrix| matrix.values.keys()).collect();
        return render(&MatrixPage { frame, run: &run, name: &path.name, axes, cells });
    }
    let position = record.plan.position(&path.name)?;
    let stage = &run.stages[position];
    let settings = record.plan.stage(position).settings.as_ref().map(|it| it.explain(None)).unwrap_or_default();
    let mut reports = Default::default();
    let mut tests = Default::default();
    let log = if stage.attempt > 0 {
        let attempt = runs::find_attempt(&mut db, &actor, &path.run(), &path.name, window.attempt).await?;
        reports = db.reports(attempt.id).await?;
        tests = test_results::of_attempt(&mut db, &record, &attempt, &window.test, TESTS_PER_PAGE).await?;
        drop(db);
        let until = window.until.or(window.line.map(|line| line.saturating_add(LOG_WINDOW / 2)));
        Some(match window.find.is_empty() {
            true => log_window(&app, &attempt, until).await?,
            false => matches(&app, &attempt, &window.find, window.from).await?,
        })
    } else {
        None
    };
    let may_retry = stage.status.is_finished() && stage.attempt > 0 && frame.may_operate(&run.pipeline);
    render(&StagePage {
        frame,
        run: &run,
        stage,
        reports,
        settings,
        tests,
        search: window.test,
        find: window.find,
        log,
        may_retry,
    })
}

async fn log_window(app: &Arc<AppState>, attempt: &AttemptRecord, until: Option<u64>) -> Result<LogWindow> {
    let end = until.unwrap_or(u64::MAX).max(LOG_WINDOW).min(attempt.log_size);
    let start = logs::tail_offset(app, attempt.id, end, LOG_WINDOW).await?;
    let mut bytes = Vec::new();
    let mut pages = std::pin::pin!(logs::pages(app.context.clone(), attempt.id, start, Duration::ZERO));
    while start + (bytes.len() as u64) < end
        && let Some(page) = pages.try_next().await?
    {
        bytes.extend(page.records);
    }
    bytes.truncate((end - start) as usize);
    let mut renderer = Renderer::new(attempt.number, start);
    let is_tail = end == attempt.log_size;
    Ok(LogWindow {
        attempt: attempt.number,
        html: renderer.render(&bytes),
        earlier: (start > 0).then_some(start),
        later: (!is_tail).then_some(renderer.offset + LOG_WINDOW),
        live: (is_tail && !attempt.status.is_finished()).then_some(renderer.resume_at()),
        further: None,
    })
}

async fn matches(app: &Arc<AppState>, attempt: &AttemptRecord, text: &str, from: u64) -> Result<LogWindow> {
    let (found, further) = logs::search(app, attempt.id, text, from).await?;
    let html = found.iter().map(|(offset, record)| Renderer::new(attempt.number, *offset).render(record)).collect();
    Ok(LogWindow { attempt: attempt.number, html, further, ..LogWindow::default() })
}
