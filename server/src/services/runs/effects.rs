//! Stores a change to a run, and applies the effects that `core` derives from the change.

use std::collections::BTreeSet;

use pipeline_core::effects::{self, Effect};
use pipeline_core::ids::RunId;
use pipeline_core::run::{Event, RunRecord, Status};
use pipeline_core::time::Timestamp;
use pipeline_store::{Message, Topic, Tx};

use super::breaks;
use crate::error::Result;

/// Returns the stages that changed. Only the first event may be one that is refused.
pub async fn apply_events(tx: &mut Tx, id: RunId, events: Vec<Event>, now: Timestamp) -> Result<BTreeSet<usize>> {
    let mut run = tx.take_run(id).await?;
    let status_before = run.state.status();
    let mut changed = BTreeSet::new();
    for event in events {
        match run.state.apply(&run.plan, event, now) {
            Ok(stages) => changed.extend(stages),
            Err(refusal) => {
                tx.put_back_run(run);
                return Err(refusal.into());
            }
        }
    }
    for &position in &changed {
        tx.save_stage(&run, position).await?;
    }
    let has_new_status = run.state.status() != status_before;
    if has_new_status {
        tx.save_run_status(&run, now).await?;
    }
    tx.announce_run(id);
    apply(tx, &run, effects::of_change(&run, &changed, has_new_status, now), now).await?;
    tx.put_back_run(run);
    Ok(changed)
}

pub async fn apply(tx: &mut Tx, run: &RunRecord, effects: Vec<Effect>, now: Timestamp) -> Result<()> {
    for effect in effects {
        match effect {
            Effect::UpdateBreaks { stage, results } => breaks::update(tx, run, &stage, results, now).await?,
            Effect::CloseBreaksOfRemovedStages => breaks::close_for_removed_stages(tx, run, now).await?,
            Effect::StartDeployment { environment, approval } => {
                tx.start_deployment(run, &environment, approval.as_ref(), now).await?;
            }
            Effect::FinishDeployment { environment, status } => {
                let lead_time = match status {
                    Status::Passed => Some(now.since(tx.median_commit_time(run, &environment).await?)),
                    _ => None,
                };
                tx.finish_deployment(run, &environment, status, lead_time, now).await?;
            }
            Effect::SendCommitStatus(status) => {
                tx.enqueue_message(&run.identity.name.pipeline, &Message::CommitStatus(status), now).await?;
            }
            Effect::UpdateComment => {
                let message = Message::Comment { run: run.identity.name.clone() };
                tx.enqueue_message(&run.identity.name.pipeline, &message, now).await?;
            }
            Effect::WakeDownstreamPipelines => tx.announce(Topic::Triggers),
            Effect::WakeBisect => tx.announce(Topic::Breaks),
        }
    }
    Ok(())
}
