//! What a runner says about an attempt that it holds: that it goes on, and how it ended.

use pipeline_core::Variables;
use pipeline_core::definition::When;
use pipeline_core::formats::outputs;
use pipeline_core::protocol::{Heartbeat, MAX_HARD_LINKS, Renewed, Report, Verdict, can_be_log_tail};
use pipeline_core::run::{Outcome, Products};
use pipeline_store::{AttemptRecord, Ending, Holder, Topic, Tx};

use super::claim_waiters::ClaimWaiters;
use crate::clock::now;
use crate::error::Result;
use crate::services::context::Context;
use crate::services::runs::attempts;

/// Renews the lease, then holds the answer back, so that a cancel reaches the runner at once.
pub async fn heartbeat(context: &Context, holder: Holder, heartbeat: Heartbeat) -> Result<Renewed> {
    let lease = context.config.lease;
    let mut tx = context.store.write().await?;
    let attempt = tx.hold(holder, now() + lease.0).await?;
    tx.runner_seen(attempt.runner_id, now()).await?;
    tx.commit().await?;

    let mut news = context.store.subscribe(Topic::Cancel(attempt.run));
    let mut cancellation = context.store.read().await?.cancellation(&attempt).await?;
    let has_news = cancellation
        .as_ref()
        .is_some_and(|(_, is_forced)| !heartbeat.stopping || (*is_forced && heartbeat.cleaning_up));
    // A server that is stopping answers too: the renewal is stored, and the runner should know.
    if !has_news && !heartbeat.urgent && context.wait(&mut news, lease.heartbeat()).await.unwrap_or(false) {
        cancellation = context.store.read().await?.cancellation(&attempt).await?;
    }
    let (cancelled_by, is_forced) = cancellation.unzip();
    Ok(Renewed { lease, cancelled_by, is_forced: is_forced.unwrap_or(false) })
}

pub async fn finish(context: &Context, waiters: &ClaimWaiters, holder: Holder, report: Report) -> Result<()> {
    let mut tx = context.store.write().await?;
    let attempt = match tx.hold(holder, now()).await {
        // An attempt that has ended and is still this session's was ended by this very report.
        Err(pipeline_store::Error::LeaseLost)
            if tx.attempt(holder.attempt).await?.is_some_and(|it| it.session == Some(holder.session)) =>
        {
            return Ok(());
        }
        held => held?,
    };
    let fits = attempt.log_size + report.log_tail.len() as u64 == report.log_size;
    let log_tail = if fits && can_be_log_tail(&report.log_tail) { report.log_tail } else { String::new() };
    let stored = attempt.log_size + log_tail.len() as u64;
    let brief = |reason: String| reason.chars().take(2000).collect();
    let (outcome, exit_code) = match report.verdict {
        Verdict::Passed { .. } if stored != report.log_size => {
            (Outcome::Errored(format!("only {stored} of the log's {} bytes reached the server", report.log_size)), None)
        }
        Verdict::Passed { outputs } => (passed(&mut tx, &attempt, outputs).await?, Some(0)),
        Verdict::Failed { reason, exit_code } => (Outcome::Failed(brief(reason)), exit_code),
        Verdict::Errored { reason, is_permanent: false } => (Outcome::Errored(brief(reason)), None),
        Verdict::Errored { reason, is_permanent: true } => (Outcome::ErroredPermanently(brief(reason)), None),
        Verdict::Cancelled => (Outcome::Cancelled, None),
    };
    for (name, links) in &report.hard_links {
        tx.record_hard_links(attempt.id, name, &links[..links.len().min(MAX_HARD_LINKS)]).await?;
    }
    let status = outcome.status();
    let built = if let Outcome::Passed(products) = &outcome { &products.artifacts[..] } else { &[] };
    waiters.affinity.note_finished(attempt.runner_id, built);
    attempts::end(&mut tx, &attempt, Ending { outcome, exit_code, log_tail, work: report.work }, now()).await?;
    tx.commit().await?;
    context.metrics.note_attempt(status.as_str());
    Ok(())
}

/// A runner's word is not enough for green: all that the stage owes must be in the store.
async fn passed(tx: &mut Tx, attempt: &AttemptRecord, outputs: Variables) -> Result<Outcome> {
    if let Err(error) = outputs.iter().try_for_each(|(name, value)| outputs::check(name, value)) {
        return Ok(Outcome::Errored(format!("the runner sent an output that cannot be used: {error}")));
    }
    let run = tx.lock_run(attempt.run).await?;
    let is_built = !run.state.stages[attempt.stage].products.artifacts.is_empty();
    let plan = run.plan.clone();
    let stage = plan.stage(attempt.stage);
    let mut artifacts =
        if is_built || stage.artifacts.is_empty() { Vec::new() } else { tx.uploads(attempt.id).await? };
    artifacts.retain(|upload| {
        stage.artifacts.contains_key(&upload.name) && stage.options_of(&upload.name).when != When::Failed
    });
    let mut owed = stage.required_artifacts().filter(|_| !is_built);
    Ok(match owed.find(|name| artifacts.iter().all(|artifact| artifact.name != **name)) {
        Some(name) => Outcome::Errored(format!("artifact `{name}` did not reach the server")),
        None => Outcome::Passed(Products { artifacts, outputs }),
    })
}
