//! Starts and ends attempts, together with the change to their run.

use pipeline_core::ids::Digest;
use pipeline_core::protocol::Claim;
use pipeline_core::run::{Event, Outcome, Status};
use pipeline_core::time::Timestamp;
use pipeline_store::{AttemptRecord, Ending, Queued, Tx};

use super::{apply, apply_unless_refused, reuse};
use crate::error::{Error, Result};

/// Returns `None` if the stage is no longer queued.
pub async fn start(
    tx: &mut Tx,
    queued: &Queued,
    session: Digest,
    claim: &Claim,
    now: Timestamp,
    lease_until: Timestamp,
) -> Result<Option<AttemptRecord>> {
    let run = match apply(tx, queued.run, Event::Claimed { stage: queued.stage }, now).await {
        Err(Error::Refused(_)) => return Ok(None),
        applied => applied?,
    };
    let number = run.state.stages[queued.stage].attempt;
    let may_be_reused = run.plan.stage(queued.stage).reuse.is_some();
    let mut attempt = tx.insert_attempt(queued, number, session, claim, now, lease_until).await?;
    if may_be_reused {
        attempt.not_reused = reuse::record_start(tx, &attempt, now).await?;
    }
    Ok(Some(attempt))
}

/// The attempt must be locked.
pub async fn end(tx: &mut Tx, attempt: &AttemptRecord, ending: Ending, now: Timestamp) -> Result<()> {
    tx.save_attempt_result(attempt, &ending, now).await?;
    if attempt.not_reused.is_some() {
        reuse::record_result(tx, attempt, &ending.outcome).await?;
    }
    if ending.outcome.status() != Status::Passed {
        keep_failure_artifacts(tx, attempt, now).await?;
    }
    let event = Event::Finished { stage: attempt.stage, attempt: attempt.number, outcome: ending.outcome };
    apply(tx, attempt.run, event, now).await.map(drop)
}

async fn keep_failure_artifacts(tx: &mut Tx, attempt: &AttemptRecord, now: Timestamp) -> Result<()> {
    let plan = tx.lock_run(attempt.run).await?.plan.clone();
    let stage = plan.stage(attempt.stage);
    let mut artifacts = if stage.artifact_options.is_empty() { Vec::new() } else { tx.uploads(attempt.id).await? };
    artifacts.retain(|artifact| stage.options_of(&artifact.name).when.admits(true));
    if !artifacts.is_empty() {
        let event = Event::SavedOnFailure { stage: attempt.stage, attempt: attempt.number, artifacts };
        apply(tx, attempt.run, event, now).await?;
    }
    Ok(())
}

/// Takes the lease away and ends the attempt as errored. Returns `false` if the lease was renewed since it was read.
pub async fn give_up(tx: &mut Tx, attempt: &AttemptRecord, reason: String, now: Timestamp) -> Result<bool> {
    let is_revoked = tx.revoke_lease(attempt).await?;
    if is_revoked {
        end(tx, attempt, Outcome::Errored(reason).into(), now).await?;
    }
    Ok(is_revoked)
}

/// Ends the stage as errored, unless it has left the queue since it was read.
pub async fn cannot_start(tx: &mut Tx, queued: &Queued, reason: String, now: Timestamp) -> Result<()> {
    let event = Event::CannotStart { stage: queued.stage, queued_at: queued.since, reason };
    apply_unless_refused(tx, queued.run, event, now).await
}
