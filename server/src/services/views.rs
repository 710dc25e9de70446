//! Turns stored records into what the API and the pages show.

use std::collections::BTreeMap;

use pipeline_core::api;
use pipeline_core::ids::{AttemptId, RunName};
use pipeline_core::names::is_trials;
use pipeline_core::run::{Artifact, RunRecord, Skip, Status, target_name, why_unserved};
use pipeline_store::{AttemptRecord, Db, PipelineRecord, RunnerRecord};

use super::access::Actor;
use super::context::Context;
use super::scheduler::shares;
use super::{forges, outbox, runners};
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
        forge: forges::state(context, db, &record.name).await?,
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
    let uploads = if run.plan.saves_on_failure() { db.uploads_of_run(run.id).await? } else { Vec::new() };
    let mut holdups = Holdups::default();
    if has(|stage| stage.status == Status::Queued) {
        holdups.online = runners::taking_work(&context.config, db).await?;
        holdups.limit = shares::reached_limit(db, &run.identity.name.pipeline).await?;
        if run.plan.definition.stages.iter().any(|stage| stage.lock.is_some()) {
            holdups.locks = db.held_locks().await?;
        }
    }
    let pin = run.identity.pin.as_ref();
    let (path, used) = run.state.critical_path(&run.plan, now());
    Ok(api::Run {
        budget: run.plan.definition.budget.map(|budget| api::BudgetUse::new(budget.limit, used)),
        critical_path: path.into_iter().map(|stage| run.plan.stage(stage).name.clone()).collect(),
        pipeline: run.identity.name.pipeline.clone(),
        number: run.identity.name.number,
        status: run.state.status(),
        allowed_failures: run.allowed_failures(),
        event: run.identity.cause.event,
        repositories: api::RunRepository::all_of(pin),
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
        stages: (0..run.state.stages.len())
            .map(|position| stage(run, position, &attempts, &uploads, &holdups))
            .collect(),
    })
}

/// What may keep a queued stage from starting.
#[derive(Default)]
pub struct Holdups {
    pub online: Vec<RunnerRecord>,
    /// The pipeline's limit, if that is reached.
    pub limit: Option<u32>,
    pub locks: BTreeMap<String, (RunName, String)>,
}

/// `attempts` are those of the whole run, in order, and `uploads` are theirs.
pub fn stage(
    run: &RunRecord,
    position: usize,
    attempts: &[AttemptRecord],
    uploads: &[(AttemptId, Artifact)],
    Holdups { online, limit, locks }: &Holdups,
) -> api::Stage {
    let declared = run.plan.stage(position);
    let state = &run.state.stages[position];
    let own = attempts[attempts.partition_point(|attempt| attempt.stage < position)..].iter();
    let with_artifacts = |it: &AttemptRecord| {
        let belongs_to_it = |artifact: &&Artifact| match it.status {
            Status::Passed => {
                declared.artifacts.contains_key(&artifact.name) && !state.products.artifacts.contains(artifact)
            }
            _ => it.status.is_finished() && declared.options_of(&artifact.name).when.admits(true),
        };
        let saved = uploads.iter().filter(|(attempt, _)| *attempt == it.id).map(|(_, artifact)| artifact);
        attempt(it, saved.filter(belongs_to_it).cloned().collect())
    };
    let attempts =
        Vec::from_iter(own.take_while(|it| it.stage == position && it.number <= state.attempt).map(with_artifacts));
    let runs_on = run.state.runs_on(&run.plan, position);
    let reason = match state.status {
        Status::Waiting => Some(run.state.waits_for(&run.plan, position)),
        Status::Queued => {
            let offered: Vec<_> = online.iter().map(|runner| &runner.labels).collect();
            let holder = declared.lock.as_ref().zip(run.lock(position).and_then(|lock| locks.get(&lock)));
            let why = why_unserved(&runs_on, &offered)
                .or(holder
                    .map(|(lock, (run, stage))| format!("waits for the lock `{lock}`, which `{stage}` of {run} holds")))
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
        allowed_failure: state.details.is_allowed_failure,
        manual: declared.is_manual,
        can_be_started: state.details.skip == Some(Skip::Manual) && run.expired_at.is_none(),
        lock: declared.lock.clone(),
        reason,
        needs: declared.needs.clone(),
        runs_on: runs_on.into_iter().filter(|label| label != pipeline_core::definition::container::HAS_IMAGE).collect(),
        image: run.image(position),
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
        expired_artifacts: state.details.expired_artifacts.iter().cloned().collect(),
        outputs: state.products.outputs.clone(),
        attempts,
    }
}

fn attempt(attempt: &AttemptRecord, artifacts: Vec<Artifact>) -> api::Attempt {
    api::Attempt {
        number: attempt.number,
        status: attempt.status,
        reason: attempt.reason.clone(),
        exit_code: attempt.exit_code,
        runner: attempt.runner_name.clone(),
        reused_from: attempt.reused_from.clone(),
        not_reused: attempt.not_reused.clone(),
        artifacts,
        started_at: attempt.started_at,
        work_started_at: attempt.work_started_at,
        work_finished_at: attempt.work_finished_at,
        finished_at: attempt.finished_at,
    }
}
