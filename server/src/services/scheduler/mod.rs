//! Hands queued stages to runners and watches their leases. Also cancels runs, and retries and starts stages.

mod affinity;
mod assignments;
pub mod claim_waiters;
mod claims;
mod leases;
mod old_runners;
mod queue;
pub mod shares;
mod sweep;

use pipeline_core::definition::matrix::group_of;
use pipeline_core::ids::RunName;
use pipeline_core::run::{Event, RunRecord, Skip};
use pipeline_store::Store;

pub use self::claims::{claim, hello};
pub use self::leases::{finish, heartbeat};
pub use self::queue::work_for;
pub use self::sweep::sweep;
use super::access::Actor;
use super::context::Context;
use super::runs::{self, find_run};
use super::triggers;
use crate::clock::now;
use crate::error::Result;

pub async fn cancel(store: &Store, actor: &Actor, name: &RunName, force: bool) -> Result<RunRecord> {
    let id = find_run(&mut store.read().await?, actor, name).await?.id;
    let mut tx = store.write().await?;
    let run = runs::apply(&mut tx, id, Event::Cancel { by: actor.name.clone(), force }, now()).await?.clone();
    actor.commit_audited(tx, if force { "run.force-cancel" } else { "run.cancel" }, name).await?;
    Ok(run)
}

pub async fn retry(context: &Context, actor: &Actor, name: &RunName, stage: &str) -> Result<RunRecord> {
    let run = find_run(&mut context.store.read().await?, actor, name).await?;
    let event = Event::Retry { stage: run.plan.position(stage)? };
    if let Some(pin) =
        run.identity.pin.as_ref().filter(|pin| pin.flaw.is_some() && run.plan.definition.needs_submodules())
    {
        return triggers::retry::with_submodules(context, actor, &run, pin).await;
    }
    let mut tx = context.store.write().await?;
    tx.lock_run(run.id).await?.check_not_expired()?;
    let run = runs::apply(&mut tx, run.id, event, now()).await?.clone();
    actor.commit_audited(tx, "stage.retry", format!("{name} {stage}")).await?;
    Ok(run)
}

/// Starts a manual stage, or all those cells of a manual matrix that have not been started.
pub async fn start(store: &Store, actor: &Actor, name: &RunName, stage: &str) -> Result<RunRecord> {
    let id = find_run(&mut store.read().await?, actor, name).await?.id;
    let mut tx = store.write().await?;
    let run = tx.lock_run(id).await?;
    run.check_not_expired()?;
    let mut stages =
        Vec::from_iter((0..run.state.stages.len()).filter(|&it| group_of(&run.plan.stage(it).name) == stage));
    if stages.is_empty() {
        stages.push(run.plan.position(stage)?);
    }
    let can_start = |stage: &usize| run.state.stages[*stage].details.skip == Some(Skip::Manual);
    if stages.iter().any(can_start) {
        stages.retain(can_start);
    }
    for stage in stages {
        runs::apply(&mut tx, id, Event::Start { stage }, now()).await?;
    }
    let run = tx.lock_run(id).await?.clone();
    actor.commit_audited(tx, "stage.start", format!("{name} {stage}")).await?;
    Ok(run)
}
