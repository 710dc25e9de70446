//! Turns stored records into what the API and the pages show.

use pipeline_core::api;
use pipeline_core::names::is_trials;
use pipeline_core::run::{RunRecord, Status, target_name, why_unserved};
use pipeline_store::{AttemptRecord, Db, PipelineRecord, RunnerRecord};

use super::access::Actor;
use super::context::Context;
use super::scheduler::shares;
use super::{commit_statuses, outbox, runners};
use crate::clock::now;
use crate::error::Result;

pub async fn pipelines(context: &Context, actor: &Actor) -> Result<Vec<api::Pipeline>> {
    let mut db = context.store.read().await?;
    let mut views = Vec::new();
    for record in
        db.pipelines().await?.into_iter().filter(|record| actor.sees(&record.name) && !is_trials(&record.name))
    {
        views.push(pipeline(context, &mut db, record).await?);
    }
    Ok(views)
}

pub async fn pipeline(context: &Context, db: &mut Db, record: PipelineRecord) -> Result<api::Pipeline> {
    let definition = &db.plan(record.definition).await?.definition;
    Ok(api::Pipeline {
        last_run: runs(context, db, &record, None, None, 1).await?.runs.pop(),
        forge: commit_statuses::forge_state(context, db, &record.name).await?,
        warnings: outbox::channels::warnings(&context.config, definition),
        paused_by: record.paused_by,
        trouble: record.trouble,
        upstream: definition.upstream.clone(),
        next_scheduled: definition.schedules.iter().filter_map(|it| it.schedule().ok()?.next_after(now())).min(),
        name: record.name,
        group: definition.group.clone(),
        source: definition.source.as_ref().map(|source| source.git.to_string()),
        file: record.file,
        params: definition.params.clone(),
        stages: definition.stages.iter().map(|stage| stage.name.clone()).collect(),
    })
}

pub async fn runs(
    context: &Context,
    db: &mut Db,
    pipeline: &PipelineRecord,
    git_ref: Option<&str>,
    before: Option<i64>,
    limit: usize,
) -> Result<api::Runs> {
    let mut runs = Vec::new();
    let records =
        match git_ref.map(|name| if name.starts_with("refs/") { name.into() } else { format!("refs/heads/{name}") }) {
            Some(name) => db.runs_of_ref(pipeline, Some(&name), before, limit).await?,
            None => db.runs(pipeline, before, limit).await?,
        };
    for record in records {
        runs.push(run(context, db, &record).await?);
    }
    let next = runs.last().map(|oldest| oldest.number).filter(|&oldest| runs.len() == limit && oldest > 1);
    Ok(api::Runs { runs, next })
}

pub async fn run(context: &Context, db: &mut Db, run: &RunRecord) -> Result<api::Run> {
    let has = |wanted: fn(&pipeline_core::run::StageState) -> bool| run.state.stages.iter().any(wanted);
    let attempts = if has(|stage| stage.attempt > 0) { db.attempts(run.id).await? } else { Vec::new() };
    let mut online = Vec::new();
    let mut limit = None;
    if has(|stage| stage.status == Status::Queued) {
        online = runners::taking_work(&context.config, db).await?;
        limit = shares::reached_limit(db, &run.identity.name.pipeline).await?;
    }
    let pin = run.identity.pin.as_ref();
    let (path, used) = run.state.critical_path(&run.plan, now());
    Ok(api::Run {
        budget: run.plan.definition.budget.map(|budget| api::BudgetUse::new(budget.limit, used)),
        critical_path: path.into_iter().map(|stage| run.plan.stage(stage).name.clone()).collect(),
        pipeline: run.identity.name.pipeline.clone(),
        number: run.identity.name.number,
        status: run.state.status(),
        revision: run.revision,
        commit: pin.map(|pin| pin.root.commit.clone()),
        git_ref: pin.and_then(|pin| pin.git_ref.clone()),
        subject: pin.map(|pin| pin.subject.clone()),
        author: pin.map(|pin| pin.author.clone()),
        commit_url: pin.and_then(|pin| pin.root.url.commit_link(&pin.root.commit)),
        changes: pin.map(|pin| pin.changes.clone()).unwrap_or_default(),
        untrusted: pin.is_some_and(|pin| pin.is_untrusted),
        upstream: run.identity.upstream.runs.clone(),
        params: run.identity.params.clone(),
        to: run.state.target.map(|target| target_name(&run.plan, target).into()),
        rollback: run.plan.definition.rollback.clone(),
        triggered_by: run.triggered_by.clone(),
        created_at: run.created_at,
        finished_at: run.state.finished_at(),
        pinned_by: run.pinned_by.clone(),
        expired_at: run.expired_at,
        stages: (0..run.state.stages.len()).map(|position| stage(run, position, &attempts, &online, limit)).collect(),
    })
}

/// `attempts` are those of the whole run, in order. `limit` is its pipeline's, if that is reached.
pub fn stage(
    run: &RunRecord,
    position: usize,
    attempts: &[AttemptRecord],
    online: &[RunnerRecord],
    limit: Option<u32>,
) -> api::Stage {
    let declared = run.plan.stage(position);
    let state = &run.state.stages[position];
    let own = attempts[attempts.partition_point(|attempt| attempt.stage < position)..].iter();
    let attempts: Vec<api::Attempt> =
        own.take_while(|it| it.stage == position && it.number <= state.attempt).map(attempt).collect();
    let runs_on = run.state.runs_on(&run.plan, position);
    let reason = match state.status {
        Status::Waiting => Some(run.state.waits_for(&run.plan, position)),
        Status::Queued => {
            let offered: Vec<_> = online.iter().map(|runner| &runner.labels).collect();
            let why = why_unserved(&runs_on, &offered)
                .or(limit.map(|limit| format!("waits for its turn: the pipeline may run {limit} at once")))
                .unwrap_or_else(|| "waits for a free slot".into());
            Some(state.reason.as_ref().map_or_else(|| why.clone(), |before| format!("{why}; {before}")))
        }
        Status::Running => state.cancelled_by.as_ref().map(|by| format!("stopping: cancelled by {by}")),
        Status::Passed => {
            attempts.last().and_then(|it| it.reused_from.as_ref()).map(|run| format!("reused from {run}"))
        }
        _ => state.reason.clone(),
    };
    api::Stage {
        name: declared.name.clone(),
        status: state.status,
        reason,
        needs: declared.needs.clone(),
        runs_on: runs_on.into_iter().filter(|label| label != pipeline_core::definition::container::HAS_IMAGE).collect(),
        image: declared.container.as_ref().map(|it| it.image.name.clone()),
        matrix: declared
            .cell
            .as_ref()
            .map(|it| api::MatrixCell { group: it.group.clone(), values: it.values.iter().cloned().collect() }),
        environment: declared.environment.clone(),
        budget: declared.budget.map(|budget| api::BudgetUse::new(budget.limit, run.state.work_time(position, now()))),
        awaits_approval: state.gate.awaits_approval,
        approval: state.gate.approval.clone(),
        attempt: state.attempt,
        runner: attempts
            .last()
            .filter(|it| state.started_at.is_some() && it.reused_from.is_none())
            .map(|attempt| attempt.runner.clone()),
        queued_at: state.queued_at,
        started_at: state.started_at,
        finished_at: state.finished_at,
        inputs: run.state.inputs(&run.plan, &run.identity, position),
        artifacts: state.products.artifacts.clone(),
        outputs: state.products.outputs.clone(),
        attempts,
    }
}

fn attempt(attempt: &AttemptRecord) -> api::Attempt {
    api::Attempt {
        number: attempt.number,
        status: attempt.status,
        reason: attempt.reason.clone(),
        exit_code: attempt.exit_code,
        runner: attempt.runner_name.clone(),
        reused_from: attempt.reused_from.clone(),
        not_reused: attempt.not_reused.clone(),
        started_at: attempt.started_at,
        work_started_at: attempt.work_started_at,
        work_finished_at: attempt.work_finished_at,
        finished_at: attempt.finished_at,
    }
}
