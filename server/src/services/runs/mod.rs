//! The one place where a run changes.
//!
//! Each function locks the run, lets `core` decide, and stores the change with all its effects in the caller's
//! transaction.

pub mod attempts;
pub mod breaks;
mod effects;
mod lookup;
mod reuse;

use std::collections::BTreeSet;

use pipeline_core::ids::{RunId, RunName};
use pipeline_core::run::{Event, RunRecord, RunState};
use pipeline_core::time::Timestamp;
use pipeline_store::{NewRun, PipelineRecord, Tx};

pub use self::lookup::{find_attempt, find_run};
use crate::error::{Error, Result};

pub async fn create(tx: &mut Tx, pipeline: &PipelineRecord, new: NewRun, now: Timestamp) -> Result<RunRecord> {
    let plan = tx.plan(new.definition).await?;
    let state = RunState::start(&plan, new.target, new.unapproved, now);
    let run = tx.insert_run(pipeline, new, plan, state, now).await?;
    effects::apply(tx, &run, pipeline_core::effects::of_new_run(&run, now), now).await?;
    let all_stages = (0..run.state.stages.len()).collect();
    let id = tx.put_back_run(run).id;
    reuse::pass_reusable_stages(tx, id, all_stages, now).await?;
    Ok(tx.lock_run(id).await?.clone())
}

/// Returns the run as it is after the event, or [`Error::Refused`] if the event does not fit its state.
pub async fn apply(tx: &mut Tx, id: RunId, event: Event, now: Timestamp) -> Result<&RunRecord> {
    let changed = effects::apply_events(tx, id, vec![event], now).await?;
    reuse::pass_reusable_stages(tx, id, Vec::from_iter(changed), now).await?;
    Ok(tx.lock_run(id).await?)
}

/// For an event that another may have made needless, as when a stage has left the queue meanwhile.
pub async fn apply_unless_refused(tx: &mut Tx, id: RunId, event: Event, now: Timestamp) -> Result<()> {
    match apply(tx, id, event, now).await {
        Ok(_) | Err(Error::Refused(_)) => Ok(()),
        Err(error) => Err(error),
    }
}

/// For runs whose artifacts are about to be handed on. Locking gives each run a new revision, so an earlier
/// decision of retention to let it expire no longer holds.
pub async fn keep_from_expiring(tx: &mut Tx, names: Vec<RunName>) -> Result<()> {
    let mut ids = BTreeSet::new();
    for name in names {
        ids.extend(tx.run(&name).await?.map(|run| run.id));
    }
    for id in ids {
        tx.lock_run(id).await?.check_not_expired()?;
    }
    Ok(())
}
