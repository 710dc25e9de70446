//! Every stage that runs or waits for its turn, and why.

use pipeline_core::api::{Queue, QueueEntry};
use pipeline_core::names::is_trials;
use pipeline_core::run::{RunRecord, StageState, Status};
use pipeline_store::Store;

use crate::error::Result;
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::scheduler::shares;
use crate::services::views::Holdups;
use crate::services::{runners, views};

const MAX_RUNS: usize = 100;
const MAX_APPROVALS: usize = 30;
const MAX_STAGES: usize = 500;

pub async fn list(context: &Context, actor: &Actor) -> Result<Queue> {
    let mut db = context.store.read().await?;
    let ids = db.busy_runs(MAX_RUNS + 1).await?;
    let running = db.running_attempts().await?;
    let online = runners::taking_work(&context.config, &mut db).await?;
    let mut holdups = Holdups { online, limit: None, locks: db.held_locks().await? };
    let mut shares = db.shares().await?;
    shares.retain(|pipeline, _| actor.sees(pipeline));
    let mut stages = Vec::new();
    for &id in ids.iter().take(MAX_RUNS) {
        let run = db.run_by_id(id).await?;
        holdups.limit = shares::reached_limit(&mut db, &run.identity.name.pipeline).await?;
        for (position, state) in run.state.stages.iter().enumerate().filter(|_| actor.sees(&run.identity.name.pipeline))
        {
            if state.gate.awaits_admission || matches!(state.status, Status::Running | Status::Queued | Status::Blocked)
            {
                let attempt = running.iter().find(|it| (it.run, it.stage) == (id, position));
                stages.push(QueueEntry {
                    runner: attempt.map(|it| it.runner_name.clone()),
                    ..entry(&run, position, &holdups)
                });
            }
        }
    }
    stages.sort_by_key(|it| {
        (it.status != Status::Running, it.status != Status::Queued, is_trials(&it.run.pipeline), it.since)
    });
    let is_cut = ids.len() > MAX_RUNS || stages.len() > MAX_STAGES;
    stages.truncate(MAX_STAGES);
    Ok(Queue { stages, is_cut, shares })
}

/// The stages that wait for a person's word, one for each of the latest runs.
pub async fn approvals(store: &Store, actor: &Actor) -> Result<Vec<QueueEntry>> {
    let mut db = store.read().await?;
    let mut waiting = Vec::new();
    for id in db.blocked_runs(MAX_APPROVALS).await? {
        let run = db.run_by_id(id).await?;
        let waits = |stage: &StageState| {
            stage.status == Status::Blocked && (stage.gate.awaits_approval || run.state.unapproved)
        };
        let position = run.state.stages.iter().position(waits).filter(|_| actor.sees(&run.identity.name.pipeline));
        waiting.extend(position.map(|position| entry(&run, position, &Holdups::default())));
    }
    Ok(waiting)
}

fn entry(run: &RunRecord, position: usize, holdups: &Holdups) -> QueueEntry {
    let stage = views::stage(run, position, &[], &[], holdups);
    let ready_at = run.plan.dag.needs(position).filter_map(|it| run.state.stages[it].finished_at).max();
    QueueEntry {
        run: run.identity.name.clone(),
        since: stage.started_at.or(stage.queued_at).or(ready_at).unwrap_or(run.created_at),
        runner: None,
        stage: stage.name,
        status: stage.status,
        reason: stage.reason,
    }
}
