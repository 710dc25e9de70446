//! A run's page, and that of one of its artifacts.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use askama::Template;
use axum::extract::{Path, Query, State};
use axum::response::Html;
use pipeline_core::api::{ArtifactFiles, Break, Review, Run, Stage};
use pipeline_core::formats::junit::{Case, Counts};
use pipeline_core::ids::RunName;
use pipeline_core::run::{Artifact, RunRecord, Status};

use super::frame::{Frame, render};
use super::graph::Graph;
use super::timeline::Timeline;
use crate::clock::now;
use crate::error::{Error, Result};
use crate::http::extract::InRun;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::artifacts::{self, files};
use crate::services::breaks::{self, Wanted, facts};
use crate::services::environments::gates;
use crate::services::{runs, views};

const MAX_FAILURES: usize = 3;
const MAX_FAILING_TESTS: usize = 5;

#[derive(Template)]
#[template(path = "run.html")]
struct RunPage<'a> {
    frame: Frame,
    run: &'a Run,
    graph: Graph,
    timeline: Timeline<'a>,
    gates: Vec<OpenGate>,
    failures: Vec<Failure<'a>>,
    tests: HashMap<String, Counts>,
    usual: HashMap<String, Duration>,
    /// Its file could not be read, so only a new commit can help.
    can_be_retried: bool,
    has_reuse: bool,
}

/// Why a stage is red.
struct Failure<'a> {
    stage: &'a Stage,
    tests: Vec<Case>,
    last_words: Vec<String>,
    open_break: Option<Break>,
}

struct OpenGate {
    review: Review,
    /// Why the reader may not approve it.
    refusal: Option<String>,
}

async fn open_gates(app: &AppState, actor: &Actor, run: &RunRecord) -> Result<Vec<OpenGate>> {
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

async fn failures<'a>(
    app: &Arc<AppState>,
    actor: &Actor,
    record: &RunRecord,
    run: &'a Run,
) -> Result<Vec<Failure<'a>>> {
    let wanted = Wanted { pipeline: Some(run.pipeline.clone()), all: false };
    let mut failures = Vec::new();
    let mut failed = Vec::from_iter(run.stages.iter().enumerate().filter(|(_, it)| it.status.is_red()));
    failed.sort_by_key(|(_, stage)| stage.allowed_failure);
    for (position, stage) in failed.into_iter().take(MAX_FAILURES) {
        let is_its = |it: &Break| {
            it.stage.as_ref() == Some(&stage.name) && it.git_ref == run.git_ref && it.first.run <= run.number
        };
        let open_break = breaks::list(&app.store, actor, &wanted, None, 0).await?.breaks.into_iter().find(is_its);
        let mut tests = Vec::new();
        let mut last_words = Vec::new();
        let attempt = app.store.read().await?.attempt_of(record.id, position, stage.attempt).await?;
        if let Some(attempt) = attempt.filter(|_| stage.started_at.is_some()) {
            tests = app.store.read().await?.cases(attempt.id).await?;
            tests.retain(|case| case.outcome.is_red());
            let unread = |error| vec![format!("The log cannot be shown: {error}")];
            last_words = facts::last_words(&app.context, &attempt).await.unwrap_or_else(unread);
        }
        failures.push(Failure { stage, tests, last_words, open_break });
    }
    Ok(failures)
}

pub async fn page(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path(name): Path<RunName>,
) -> Result<Html<String>> {
    let mut db = app.store.read().await?;
    let record = runs::find_run(&mut db, &actor, &name).await?;
    let run = views::run(&app, &mut db, &record).await?;
    let usual = if run.status == Status::Running { db.usual_times(&record).await? } else { HashMap::new() };
    let mut tests = HashMap::new();
    for attempt in db.attempts(record.id).await? {
        let declared = record.plan.stage(attempt.stage);
        let state = &record.state.stages[attempt.stage];
        if attempt.number == state.attempt && !declared.reports.junit.is_empty() {
            let counts = Counts::of(db.outcomes(attempt.id).await?.iter().map(|(_, outcome)| outcome));
            tests.extend((counts.cases > 0).then(|| (declared.name.clone(), counts)));
        }
    }
    drop(db);
    render(&RunPage {
        gates: open_gates(&app, &actor, &record).await?,
        failures: failures(&app, &actor, &record, &run).await?,
        graph: Graph::of_run(&frame, &record.plan, &run, &usual),
        timeline: Timeline::of(&run, now()),
        can_be_retried: record.plan.definition.can_be_retried(),
        has_reuse: record.plan.definition.has_reuse(),
        run: &run,
        frame,
        tests,
        usual,
    })
}

#[derive(Template)]
#[template(path = "artifact.html")]
struct ArtifactPage {
    frame: Frame,
    run: RunName,
    artifact: Artifact,
    listing: ArtifactFiles,
    trace: Option<pipeline_core::provenance::Trace>,
    search: String,
    attempt: Option<u32>,
}

#[derive(serde::Deserialize)]
pub struct Search {
    #[serde(default)]
    search: String,
    attempt: Option<u32>,
}

pub async fn artifact(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path(place): Path<InRun>,
    Query(Search { search, attempt }): Query<Search>,
) -> Result<Html<String>> {
    let artifact = artifacts::find(&app.store, &actor, &place.run(), &place.name, attempt).await?;
    let listing = files::list(&app, &artifact, &search).await?;
    let trace = match crate::services::provenance::trace(&app.store, &actor, &place.run(), &place.name).await {
        // JUnit files and upstream artifacts have none in this run.
        Err(Error::NotFound(_)) => None,
        trace => Some(trace?).filter(|trace| trace.artifact == artifact),
    };
    render(&ArtifactPage { frame, trace, run: place.run(), artifact, listing, search, attempt })
}
