//! Opens and closes breaks, in the transaction that ends their stage. `services/breaks` does the rest.

use pipeline_core::breaks::{Break, Kind, StageEnding};
use pipeline_core::effects::{BreakResult, close_if_stage_is_gone};
use pipeline_core::run::RunRecord;
use pipeline_core::time::Timestamp;
use pipeline_store::{PipelineRecord, Tx};

use crate::clock::now;
use crate::error::Result;
use crate::random::random;

pub(super) async fn update(
    tx: &mut Tx,
    run: &RunRecord,
    stage: &str,
    results: Vec<BreakResult>,
    now: Timestamp,
) -> Result<()> {
    let mut open = tx.lock_open_breaks(&run.identity.name.pipeline, run.git_ref(), Some(stage)).await?;
    for BreakResult { kind, is_red, stage_ending } in results {
        match open.iter_mut().find(|open| open.kind == kind) {
            Some(open) => {
                if is_red {
                    open.join(stage_ending);
                } else {
                    open.take_pass(stage_ending, now);
                }
                tx.save_break(open).await?;
            }
            None if is_red => open_unless_outdated(tx, run, stage, kind, stage_ending).await?,
            None => {}
        }
    }
    Ok(())
}

/// A failure opens no break if a later run has passed the stage, or no longer has it.
async fn open_unless_outdated(
    tx: &mut Tx,
    run: &RunRecord,
    stage: &str,
    kind: Kind,
    failure: StageEnding,
) -> Result<()> {
    let pipeline = run.identity.name.pipeline.as_str();
    let mut last_good = tx.last_pass(pipeline, run.git_ref(), stage, i64::MAX).await?;
    let is_later_fix =
        |pass: &StageEnding| pass.run > failure.run && pass.supersedes(&failure) && pass.can_answer(&failure);
    if last_good.as_ref().is_some_and(is_later_fix) || is_removed_since(tx, run, stage).await? {
        return Ok(());
    }
    if kind == Kind::Budget {
        last_good = tx.last_pass(pipeline, run.git_ref(), stage, failure.run).await?;
    }
    let escalation = run.plan.definition.escalation.clone().filter(|_| kind != Kind::Error).unwrap_or_default();
    let git_ref = run.git_ref().map(String::from);
    let new = Break { last_good, ..Break::open(pipeline, git_ref, stage, kind, failure, escalation) };
    Ok(tx.insert_break(&new, &hex::encode(random::<32>())).await?)
}

async fn is_removed_since(tx: &mut Tx, run: &RunRecord, stage: &str) -> Result<bool> {
    let Some(newest) = tx.definition_after(run).await? else { return Ok(false) };
    let plan = tx.plan(newest).await?;
    Ok(!stage.is_empty() && !plan.definition.is_broken() && plan.dag.position(stage).is_none())
}

pub(super) async fn close_for_removed_stages(tx: &mut Tx, run: &RunRecord, now: Timestamp) -> Result<()> {
    for mut open in tx.lock_open_breaks(&run.identity.name.pipeline, run.git_ref(), None).await? {
        if close_if_stage_is_gone(&mut open, run, now) {
            tx.save_break(&open).await?;
        }
    }
    Ok(())
}

/// Closes the breaks of a branch that is gone or no longer built. Its existing runs open no more.
pub async fn stop_watching(tx: &mut Tx, pipeline: &PipelineRecord, git_ref: &str, reason: &str) -> Result<()> {
    tx.unwatch_runs(pipeline, git_ref).await?;
    for mut open in tx.lock_open_breaks(&pipeline.name, Some(git_ref), None).await? {
        open.close(now(), reason.into());
        tx.save_break(&open).await?;
    }
    Ok(())
}
