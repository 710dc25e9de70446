//! Hands queued stages to the runners that ask for them.

use std::time::{Duration, Instant};

use pipeline_core::definition::container::CONTAINERS_ONLY;
use pipeline_core::ids::Digest;
use pipeline_core::names;
use pipeline_core::protocol::{Assignment, Claim, Claimed, Runner, Welcome};
use pipeline_core::run::{Outcome, can_take};
use pipeline_core::text::wording::listed;
use pipeline_store::{AttemptRecord, Holder, Queued, RunnerRecord, Topic, Tx};

use super::assignments::Draft;
use super::claim_waiters::ClaimWaiters;
use super::{old_runners, queue};
use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::access::{Actor, tokens};
use crate::services::context::Context;
use crate::services::runs::attempts;
use crate::services::secrets;

/// The most stages that one claim is given, which bounds its transaction.
const MAX_BATCH: u32 = 32;

/// How long a stage is left for a free runner that has its inputs, and how often the others look whether it has gone.
const AFFINITY_WAIT: Duration = Duration::from_millis(200);
const AFFINITY_PAUSE: Duration = Duration::from_millis(10);

fn admit(actor: &Actor, runner: &Runner) -> Result<()> {
    names::check_identity("a runner", &runner.name)?;
    runner.labels.iter().try_for_each(|label| names::check_label(label))?;
    match &actor.rights.labels {
        Some(allowed) if runner.labels.difference(allowed).any(|label| label != CONTAINERS_ONLY) => {
            Err(Error::Forbidden(format!(
                "the token `{}` may not offer {}; its labels are {}",
                actor.name,
                listed(runner.labels.difference(allowed)),
                listed(allowed)
            )))
        }
        _ => Ok(()),
    }
}

/// A runner has started and has ended whatever it left, so its old attempts need not wait out their leases.
pub async fn hello(context: &Context, actor: &Actor, session: Digest, runner: &Runner) -> Result<Welcome> {
    admit(actor, runner)?;
    let running = context.store.read().await?.running_attempts().await?;
    for left in running.iter().filter(|attempt| attempt.runner_id == runner.id && attempt.session != Some(session)) {
        let mut tx = context.store.write().await?;
        attempts::give_up(&mut tx, left, format!("runner `{}` was restarted", runner.name), now()).await?;
        tx.commit().await?;
    }
    let mut tx = context.store.write().await?;
    tx.runner_called(runner, session, true, now()).await?;
    tx.commit().await?;
    Ok(Welcome { lease: context.config.lease })
}

/// Answers as soon as there is work for the runner, or with none after a heartbeat's time.
pub async fn claim(
    context: &Context,
    waiters: &ClaimWaiters,
    actor: &Actor,
    session: Digest,
    claim: &Claim,
) -> Result<Claimed> {
    admit(actor, &claim.runner)?;
    let lease = context.config.lease;
    let arrived = Instant::now();
    let mut registration = waiters.register(&claim.runner);
    let mut resumed = context.store.subscribe(Topic::Runners);
    // A claim that is sent again may have been given attempts already, in an answer that was lost.
    let mut answer_now = claim.free == 0 || claim.resent;
    let mut has_waited = false;
    let mut has_missed = false;
    let limit = claim.free.min(MAX_BATCH) as usize;
    loop {
        let held = arrived.elapsed();
        let mut work = queue::work_for(&mut context.store.read().await?, &claim.runner.labels, limit).await?;
        if work.is_empty() && !answer_now {
            answer_now = !registration.wait(&context.stopping, lease.heartbeat().saturating_sub(held)).await?;
            has_waited = true;
            continue;
        }
        if work.is_empty() && has_waited && context.store.read().await?.knows_session(claim.runner.id, session).await? {
            waiters.note_idle(claim.runner.id);
            return Ok(Claimed { lease, held, assignments: Vec::new() });
        }
        let has_rivals = waiters.has_transactions();
        let permit = waiters.transactions.acquire().await;
        let mut tx = context.store.write().await?;
        if has_waited {
            tokens::check_still_good(&mut tx, actor).await?;
        }
        let RunnerRecord { asking, drained_by, .. } =
            tx.runner_called(&claim.runner, session, claim.free > 0, now()).await?;
        let given = tx.claimed(session, claim).await?;
        if !given.is_empty() {
            // An attempt is locked before its runner, so this transaction cannot renew them.
            drop(tx);
            return Ok(Claimed { lease, held, assignments: assign_again(context, session, claim, given).await? });
        }
        let takes_work = asking && drained_by.is_none();
        work.retain(|_| takes_work);
        // Runs that others have locked are passed over. If that has left nothing, the first is waited for.
        if let Some(first) = work.first().filter(|_| has_missed) {
            tx.lock_run(first.run).await?;
        }
        // Claims that arrive together have all seen the same head of the queue, and only one of them can have it.
        if takes_work && (has_rivals || has_missed) {
            work = queue::work_for(&mut tx, &claim.runner.labels, limit).await?;
        }
        let had_work = !work.is_empty();
        let (assignments, is_left_for_another) = assign(context, waiters, &mut tx, session, claim, work).await?;
        tx.commit().await?;
        drop(permit);
        if answer_now || !asking || !assignments.is_empty() {
            return Ok(Claimed { lease, held, assignments });
        }
        has_missed = had_work && !is_left_for_another;
        if is_left_for_another {
            registration.wait(&context.stopping, AFFINITY_PAUSE).await?;
        }
        if drained_by.is_some() {
            drop(registration);
            answer_now = !context.wait(&mut resumed, lease.heartbeat().saturating_sub(held)).await?;
            registration = waiters.register(&claim.runner);
            has_waited = true;
        }
    }
}

/// Also returns whether a stage was left for a runner that has its inputs.
async fn assign(
    context: &Context,
    waiters: &ClaimWaiters,
    tx: &mut Tx,
    session: Digest,
    claim: &Claim,
    mut work: Vec<Queued>,
) -> Result<(Vec<Assignment>, bool)> {
    work.sort_by(|a, b| a.pipeline.cmp(&b.pipeline));
    let mut assignments = Vec::new();
    let mut is_left_for_another = false;
    let now = now();
    for queued in &work {
        if !tx.try_lock_run(queued.run).await? {
            continue;
        }
        let run = tx.lock_run(queued.run).await?;
        // Its environment may have asked for other labels since the queue was read.
        let plan = run.plan.clone();
        let runs_on = run.state.runs_on(&run.plan, queued.stage);
        let fits = can_take(&claim.runner.labels, &runs_on);
        let inputs = run.state.inputs(&run.plan, &run.identity, queued.stage);
        let lock = run.lock(queued.stage);
        let is_new = (queued.since..queued.since + AFFINITY_WAIT).contains(&now);
        if is_new && waiters.offer_to_holder(claim.runner.id, &inputs, &runs_on) {
            is_left_for_another = true;
            continue;
        }
        if !fits || !queue::take_turn(tx, &queued.pipeline, now).await? {
            continue;
        }
        // Taking the turn has locked the pipeline's share, so no other claim can take this lock meanwhile.
        if let Some(lock) = lock
            && tx.held_locks().await?.contains_key(&lock)
        {
            continue;
        }
        let stage = plan.stage(queued.stage);
        let secrets = secrets::for_stage(context, tx, &queued.pipeline, stage).await?;
        let filled = tx.lock_run(queued.run).await?.filled_keys(queued.stage);
        match (secrets, old_runners::check(claim, &plan.definition, stage), filled) {
            (Ok(secrets), Ok(()), Ok(filled)) => {
                if let Some(attempt) =
                    attempts::start(tx, queued, session, claim, now, now + context.config.lease.0).await?
                {
                    let draft = Draft::new(context, tx.lock_run(attempt.run).await?, &attempt, secrets, filled);
                    assignments.push(draft.complete(tx, claim).await?);
                    waiters.affinity.note_assigned(claim, &inputs);
                }
            }
            (Err(reason), ..) => attempts::cannot_start(tx, queued, reason.to_string(), now).await?,
            (_, Err(reason), _) => attempts::cannot_start(tx, queued, reason.to_string(), now).await?,
            (.., Err(reason)) => attempts::cannot_start(tx, queued, reason.to_string(), now).await?,
        }
    }
    Ok((assignments, is_left_for_another))
}

async fn assign_again(
    context: &Context,
    session: Digest,
    claim: &Claim,
    given: Vec<AttemptRecord>,
) -> Result<Vec<Assignment>> {
    let mut assignments = Vec::new();
    for attempt in given {
        let mut tx = context.store.write().await?;
        match tx.hold(Holder { attempt: attempt.id, session }, now() + context.config.lease.0).await {
            Err(pipeline_store::Error::LeaseLost) => continue,
            held => held?,
        };
        tx.runner_called(&claim.runner, session, claim.free > 0, now()).await?;
        let run = tx.run_by_id(attempt.run).await?;
        match secrets::for_stage(context, &mut tx, &run.identity.name.pipeline, run.plan.stage(attempt.stage)).await? {
            Ok(secrets) => {
                let filled = run.filled_keys(attempt.stage).map_err(Error::internal)?;
                let draft = Draft::new(context, &run, &attempt, secrets, filled);
                assignments.push(draft.complete(&mut tx, claim).await?);
            }
            Err(reason) => attempts::end(&mut tx, &attempt, Outcome::Errored(reason.to_string()).into(), now()).await?,
        }
        tx.commit().await?;
    }
    Ok(assignments)
}
