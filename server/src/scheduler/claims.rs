//! Hands queued stages to the runners that ask for them.

use std::collections::BTreeMap;
use std::time::Instant;

use pipeline_core::container::CONTAINERS_ONLY;
use pipeline_core::definition::Stage;
use pipeline_core::git::Pin;
use pipeline_core::ids::{Digest, RunName};
use pipeline_core::names::{self};
use pipeline_core::protocol::{Assignment, Claim, Claimed, Runner, Welcome};
use pipeline_core::run::{Artifact, Outcome, can_take};
use pipeline_core::secret::Secret;
use pipeline_core::wording::listed;

use super::old_runners;
use crate::access::{Actor, tokens};
use crate::app::App;
use crate::error::{Error, Result};
use crate::store::{AttemptRecord, Holder, Queued, RunRecord, RunnerRecord, Topic, Tx};
use crate::{now, secrets};

/// The most stages that one claim is given, which bounds its transaction.
const MAX_BATCH: u32 = 32;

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
pub async fn hello(app: &App, actor: &Actor, session: Digest, runner: &Runner) -> Result<Welcome> {
    admit(actor, runner)?;
    let running = app.store.read().await?.running_attempts().await?;
    for left in running.iter().filter(|attempt| attempt.runner_id == runner.id && attempt.session != Some(session)) {
        let mut tx = app.store.write().await?;
        tx.give_up(left, format!("runner `{}` was restarted", runner.name), now()).await?;
        tx.commit().await?;
    }
    let mut tx = app.store.write().await?;
    tx.runner_called(runner, session, true, now()).await?;
    tx.commit().await?;
    Ok(Welcome { lease: app.config.lease })
}

/// Answers as soon as there is work for the runner, or with none after a heartbeat's time.
pub async fn claim(app: &App, actor: &Actor, session: Digest, claim: &Claim) -> Result<Claimed> {
    admit(actor, &claim.runner)?;
    let (lease, arrived) = (app.config.lease, Instant::now());
    let (mut ticket, mut resumed) = (app.lobby.enter(&claim.runner.labels), app.store.subscribe(Topic::Runners));
    // A claim that is sent again may have been given attempts already, in an answer that was lost.
    let mut answer_now = claim.free == 0 || claim.resent;
    let (mut has_waited, mut has_missed) = (false, false);
    loop {
        let held = arrived.elapsed();
        let mut work =
            app.store.read().await?.work_for(&claim.runner.labels, claim.free.min(MAX_BATCH) as usize).await?;
        if work.is_empty() && !answer_now {
            answer_now = !ticket.wait(app, lease.heartbeat().saturating_sub(held)).await?;
            has_waited = true;
            continue;
        }
        if work.is_empty() && has_waited && app.store.read().await?.knows_session(claim.runner.id, session).await? {
            app.lobby.note_idle(claim.runner.id);
            return Ok(Claimed { lease, held, assignments: Vec::new() });
        }
        let desk = app.lobby.desks.acquire().await;
        let mut tx = app.store.write().await?;
        if has_waited {
            tokens::check_still_good(&mut tx, actor).await?;
        }
        let RunnerRecord { asking, drained_by, .. } =
            tx.runner_called(&claim.runner, session, claim.free > 0, now()).await?;
        let given = tx.claimed(session, claim).await?;
        if !given.is_empty() {
            // An attempt is locked before its runner, so this transaction cannot renew them.
            drop(tx);
            return Ok(Claimed { lease, held, assignments: assign_again(app, session, claim, given).await? });
        }
        work.retain(|_| asking && drained_by.is_none());
        // Runs that others have locked are passed over. If that has left nothing, the first is waited for.
        if let Some(first) = work.first().filter(|_| has_missed) {
            tx.lock_run(first.run).await?;
        }
        let assignments = assign(app, &mut tx, session, claim, work).await?;
        tx.commit().await?;
        drop(desk);
        if answer_now || !asking || !assignments.is_empty() {
            return Ok(Claimed { lease, held, assignments });
        }
        has_missed = true;
        if drained_by.is_some() {
            drop(ticket);
            answer_now = !app.wait(&mut resumed, lease.heartbeat().saturating_sub(held)).await?;
            (ticket, has_waited) = (app.lobby.enter(&claim.runner.labels), true);
        }
    }
}

async fn assign(
    app: &App,
    tx: &mut Tx,
    session: Digest,
    claim: &Claim,
    mut work: Vec<Queued>,
) -> Result<Vec<Assignment>> {
    work.sort_by(|a, b| a.pipeline.cmp(&b.pipeline));
    let (mut assignments, now) = (Vec::new(), now());
    for queued in &work {
        if !tx.try_lock_run(queued.run).await? {
            continue;
        }
        let run = tx.lock_run(queued.run).await?;
        // Its environment may have asked for other labels since the queue was read.
        let (plan, fits) =
            (run.plan.clone(), can_take(&claim.runner.labels, &run.state.runs_on(&run.plan, queued.stage)));
        if !fits || !tx.take_turn(&queued.pipeline, now).await? {
            continue;
        }
        let stage = plan.stage(queued.stage);
        let secrets = secrets::for_stage(app, tx, &queued.pipeline, stage).await?;
        match secrets.and_then(|secrets| old_runners::check(claim, stage).map(|()| secrets)) {
            Ok(secrets) => {
                if let Some(attempt) = tx.start_attempt(queued, session, claim, now, now + app.config.lease.0).await? {
                    let run = tx.lock_run(attempt.run).await?;
                    let assignment = assignment(app, run, &attempt, secrets);
                    let builders = builders(run, &assignment);
                    assignments.push(completed(tx, assignment, claim, stage, builders).await?);
                }
            }
            Err(reason) => tx.cannot_start(queued, reason, now).await?,
        }
    }
    Ok(assignments)
}

async fn assign_again(app: &App, session: Digest, claim: &Claim, given: Vec<AttemptRecord>) -> Result<Vec<Assignment>> {
    let mut assignments = Vec::new();
    for attempt in given {
        let mut tx = app.store.write().await?;
        match tx.hold(Holder { attempt: attempt.id, session }, now() + app.config.lease.0).await {
            Err(Error::LeaseLost) => continue,
            held => held?,
        };
        tx.runner_called(&claim.runner, session, claim.free > 0, now()).await?;
        let run = tx.run_by_id(attempt.run).await?;
        match secrets::for_stage(app, &mut tx, &run.identity.name.pipeline, run.plan.stage(attempt.stage)).await? {
            Ok(secrets) => {
                let assignment = assignment(app, &run, &attempt, secrets);
                let builders = builders(&run, &assignment);
                let stage = run.plan.stage(attempt.stage);
                assignments.push(completed(&mut tx, assignment, claim, stage, builders).await?);
            }
            Err(reason) => tx.end_attempt(&attempt, Outcome::Errored(reason).into(), now()).await?,
        }
        tx.commit().await?;
    }
    Ok(assignments)
}

/// For each input, the run that has it as one of its own artifacts, and its name there.
fn builders(run: &RunRecord, assignment: &Assignment) -> Vec<(RunName, String)> {
    let own = &run.identity.name;
    let builder = |input: &Artifact| {
        let upstream = input.name.split_once('/').filter(|_| run.state.artifact(&input.name).is_none());
        match upstream.and_then(|(pipeline, name)| Some((pipeline, *run.identity.upstream.runs.get(pipeline)?, name))) {
            Some((pipeline, number, name)) => (RunName { pipeline: pipeline.into(), number }, name.into()),
            None => {
                let number = run.plan.definition.rollback.as_ref().map_or(own.number, |rollback| rollback.to);
                (RunName { number, ..own.clone() }, input.name.clone())
            }
        }
    };
    assignment.inputs.iter().map(builder).collect()
}

/// Adds what is not part of the run's own record.
async fn completed(
    tx: &mut Tx,
    mut assignment: Assignment,
    claim: &Claim,
    stage: &Stage,
    builders: Vec<(RunName, String)>,
) -> Result<Assignment> {
    if stage.has_tests() {
        let quarantines = tx.quarantines(names::owner(&assignment.run.pipeline), now()).await?;
        assignment.quarantined = quarantines.into_iter().map(|it| it.test).collect();
    }
    for (input, (run, name)) in assignment.inputs.iter().zip(builders) {
        let links = tx.hard_links(&run, &name).await?;
        assignment.hard_links.extend((!links.is_empty()).then(|| (input.name.clone(), links)));
    }
    old_runners::adapt(tx, claim, &mut assignment).await?;
    Ok(assignment)
}

fn assignment(app: &App, run: &RunRecord, attempt: &AttemptRecord, secrets: BTreeMap<String, Secret>) -> Assignment {
    let stage = run.plan.stage(attempt.stage);
    let inputs = run.state.inputs(&run.plan, &run.identity, attempt.stage);
    let unbuilt = stage.inputs.iter().filter(|name| inputs.iter().all(|input| input.name != **name));
    let mut notes: Vec<String> =
        unbuilt.map(|input| format!("Input `{input}` was not built, so this stage runs without it")).collect();
    let kept = &run.state.stages[attempt.stage].products.artifacts;
    notes.extend(
        kept.iter().map(|kept| format!("Artifact `{}` is built already; the run keeps {}", kept.name, kept.digest)),
    );
    notes.extend(attempt.not_reused.iter().map(|why| format!("Not reused: {why}")));
    Assignment {
        id: attempt.id,
        run: run.identity.name.clone(),
        stage: stage.name.clone(),
        attempt: attempt.number,
        pin: run.identity.pin.clone().map(|pin| Pin { changes: Vec::new(), ..pin }),
        steps: stage.template_checks().chain(stage.steps.clone()).collect(),
        variables: run
            .state
            .variables(&run.plan, &run.identity, attempt.stage, &|name| secrets.get(name).map(|it| it.expose().into())),
        settings: stage.settings.clone(),
        reports: stage.reports.clone(),
        quarantined: Vec::new(),
        secrets,
        timeout: stage.timeout,
        inputs,
        hard_links: BTreeMap::new(),
        artifacts: if kept.is_empty() { stage.artifacts.clone() } else { Default::default() },
        has_desk: !stage.fleets.is_empty() || stage.steps.iter().any(|step| step.built_in().is_some()),
        workspace_of: Some(run.plan.workspace_owner(attempt.stage))
            .filter(|owner| *owner != attempt.stage)
            .map(|owner| run.plan.stage(owner).name.clone()),
        folder: stage.folder.clone(),
        caches: stage.caches.clone(),
        max_cache_size: app.config.limits.cache_size.min(app.config.limits.artifact_size).0,
        container: stage.container.clone(),
        notes,
        max_log_size: app.config.limits.log_size.0,
        max_artifact_size: app.config.limits.artifact_size.0,
    }
}
