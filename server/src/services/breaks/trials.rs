//! Runs a bisect, one trial at a time. A trial is a run of `NAME~bisect`, which nothing watches.

use std::sync::Arc;

use pipeline_core::breaks::Break;
use pipeline_core::breaks::bisect::{self, Finding, Next, Trial, TrialState, Verdict};
use pipeline_core::definition::{Definition, Preset, Recipient};
use pipeline_core::formats::junit::{Outcome, key_of};
use pipeline_core::git::{ObjectId, Pin};
use pipeline_core::ids::RunName;
use pipeline_core::names;
use pipeline_core::run::{Event, RunRecord, Status};
use pipeline_store::{About, Db, NewRun, Store};

use super::ladder;
use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::context::Context;
use crate::services::triggers::preparation;
use crate::services::{pipelines, repositories, runs, secrets};

/// As for `git bisect run`.
const CANNOT_BE_TESTED: i32 = 125;

/// The trial that has no finding yet.
async fn open_trial(db: &mut Db, it: &Break) -> Result<Option<RunRecord>> {
    match it.bisect.trials.last().filter(|trial| trial.finding.is_none()).and_then(|trial| trial.run) {
        Some(number) => Ok(db.run(&RunName { pipeline: names::trials_of(&it.pipeline), number }).await?),
        None => Ok(None),
    }
}

pub async fn is_due(db: &mut Db, it: &Break) -> Result<bool> {
    Ok(open_trial(db, it).await?.is_none_or(|run| run.state.status().is_finished()))
}

pub async fn cancel(store: &Store, it: &Break) -> Result<()> {
    let mut tx = store.write().await?;
    let Some(run) = open_trial(&mut tx, it).await? else { return Ok(()) };
    match runs::apply(&mut tx, run.id, Event::Cancel { by: format!("the end of break {}", it.id), force: false }, now())
        .await
    {
        Ok(_) => Ok(tx.commit().await?),
        Err(Error::Refused(_)) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Where the break is of certain tests, only those count.
async fn finding(db: &mut Db, it: &Break, run: &RunRecord) -> Result<Finding> {
    let position = run.plan.position(&it.stage)?;
    let state = &run.state.stages[position];
    let attempt = match (state.status, db.attempt_of(run.id, position, state.attempt).await?) {
        (Status::Passed, _) => return Ok(Finding::Good),
        (Status::Failed, Some(attempt)) if attempt.exit_code != Some(CANNOT_BE_TESTED) => attempt,
        _ => return Ok(Finding::Skipped),
    };
    let outcomes = db.outcomes(attempt.id).await?;
    let worst = outcomes.worst();
    let theirs: Vec<Option<Outcome>> =
        it.new_failures.iter().map(|id| worst.get(key_of(id).as_str()).copied()).collect();
    Ok(match () {
        () if theirs.is_empty() || theirs.iter().flatten().any(|outcome| outcome.is_red()) => Finding::Bad,
        () if theirs.iter().all(|outcome| *outcome == Some(Outcome::Passed)) => Finding::Good,
        () => Finding::Skipped,
    })
}

/// Notes how the last trial has ended, and starts the next or concludes.
pub async fn advance(context: Arc<Context>, seen: Break) -> Result<()> {
    let mut trials = seen.bisect.trials.clone();
    let mut db = context.store.read().await?;
    let ended = open_trial(&mut db, &seen).await?;
    if let Some(trial) = trials.last_mut().filter(|trial| trial.finding.is_none()) {
        trial.finding =
            Some(if let Some(run) = &ended { finding(&mut db, &seen, run).await? } else { Finding::Skipped });
    }
    let Some(failed) = db.run(&seen.run(&seen.first)).await? else { return Ok(()) };
    drop(db);
    let next = match seen.last_good.as_ref().and_then(|good| good.commit.as_ref()) {
        _ if ended.is_some_and(|run| run.state.status() == Status::Cancelled) => {
            Next::Undecided("a trial was cancelled".into())
        }
        Some(good) => bisect::next(&seen.suspects, good, &trials),
        None => Next::Undecided("no commit is known to be good".into()),
    };
    let prepared =
        if let Next::Try(commit) = &next { prepare(&context, &seen, &failed, commit).await } else { Ok(None) };
    if let Err(error) = &prepared {
        note_delay(&context.store, seen.id, error.to_string()).await?;
    }
    let prepared = prepared?;

    let mut tx = context.store.write().await?;
    let mut number = None;
    if let Some((definition, new)) = prepared {
        let pipeline = pipelines::save(&mut tx, &definition, None, now()).await?;
        let new = NewRun {
            number: *number.insert(tx.next_run_number(&pipeline).await?),
            definition: pipeline.definition,
            ..new
        };
        runs::create(&mut tx, &pipeline, new, now()).await?;
    }
    // If it has changed meanwhile, nothing is committed, and the next look starts afresh.
    let Some(mut it) = tx
        .lock_break(seen.id)
        .await?
        .filter(|it| it.is_investigated && (&it.bisect, &it.suspects) == (&seen.bisect, &seen.suspects))
    else {
        return Ok(());
    };
    it.bisect.trials = trials;
    it.bisect.why = None;
    match next {
        Next::Try(commit) => {
            it.bisect.trials.push(Trial { commit, run: number, finding: number.is_none().then_some(Finding::Skipped) })
        }
        Next::Flaky(why) => {
            it.bisect.verdict = Verdict::Flaky;
            it.bisect.why = Some(why);
        }
        Next::Undecided(why) => {
            it.bisect.verdict = Verdict::Undecided;
            it.bisect.why = Some(why);
        }
        Next::Found(culprit) => {
            // Those who were told as suspects learn whether it is theirs.
            let mut suspected = it.recipients(&[Recipient::Culprits]);
            suspected.retain(|person| it.ladder.told.contains(person));
            it.bisect.verdict = Verdict::Found;
            it.culprit = Some(culprit);
            ladder::tell(&mut tx, &mut it, &suspected, About::Culprit).await?;
        }
    }
    if let Some(summary) = it.bisect.summary().filter(|_| it.bisect.verdict != Verdict::Running) {
        let culprit =
            it.culprit_commit().map(|it| format!(": {} by {}", it.commit.short(), it.author.name)).unwrap_or_default();
        it.note(now(), format!("Bisect {summary}{culprit}"));
    }
    tx.save_break(&it).await?;
    Ok(tx.commit().await?)
}

async fn note_delay(store: &Store, id: i64, why: String) -> Result<()> {
    let mut tx = store.write().await?;
    let is_news = |it: &Break| it.bisect.verdict == Verdict::Running && it.bisect.why.is_none();
    let Some(mut it) = tx.lock_break(id).await?.filter(is_news) else { return Ok(()) };
    it.bisect.why = Some(why);
    tx.save_break(&it).await?;
    Ok(tx.commit().await?)
}

/// With the commit's own file, and all else as the run that failed had it. `None` if the commit allows no trial.
async fn prepare(
    context: &Context,
    it: &Break,
    failed: &RunRecord,
    commit: &ObjectId,
) -> Result<Option<(Definition, NewRun)>> {
    let (Some(pipeline), Some(source)) =
        (context.store.read().await?.pipeline(&it.pipeline).await?, &failed.plan.definition.source)
    else {
        return Ok(None);
    };
    let remote = secrets::remote(context, &it.pipeline, &source.git).await?;
    let passed = match &it.last_good {
        Some(good) => context.store.read().await?.run(&it.run(good)).await?.and_then(|run| run.identity.pin),
        None => None,
    };
    let (Some(failed_pin), Some(passed)) = (&failed.identity.pin, passed) else { return Ok(None) };
    let wanted = |repository: Option<&str>| {
        let as_failed = failed_pin.of_repository(repository);
        match bisect::state_in_trial(&it.suspects, commit, repository) {
            TrialState::Tried => Some(commit.clone()),
            TrialState::AsPassed => passed.of_repository(repository).or(as_failed).map(|pin| pin.root.commit.clone()),
            TrialState::AsFailed => as_failed.map(|pin| pin.root.commit.clone()),
        }
    };
    let root = wanted(None).unwrap_or(commit.clone());
    let mut pin =
        Pin { git_ref: it.git_ref.clone(), ..context.mirrors.pin_even_if_flawed(&remote, Some(root.as_str())).await? };
    for (declared, pinned) in failed.plan.definition.repositories.iter().zip(&failed_pin.repositories) {
        let mut pinned = pinned.clone();
        if let Some(other) = wanted(Some(&pinned.name)).filter(|wanted| *wanted != pinned.pin.root.commit) {
            let own_remote = repositories::remote(context, &it.pipeline, &remote, declared).await?;
            let at_commit = context.mirrors.pin_even_if_flawed(&own_remote, Some(other.as_str())).await?;
            pinned.pin = Pin { git_ref: pinned.pin.git_ref, ..at_commit };
        }
        pin.repositories.push(pinned);
    }
    let given = failed.plan.definition.unusual(&failed.identity.params);
    let upstream = failed.identity.upstream.clone();
    let cause = failed.identity.cause.clone();
    let mut prepared = preparation::prepare(context, &pipeline, Some(&pin), &given, false).await?;
    pin.repositories = std::mem::take(&mut prepared.repositories);
    // No `paths` skips a stage of a trial, unless it has skipped that stage in the run that failed.
    prepared.settle_stages(Some(&pin), &upstream, &cause, &Default::default());
    for stage in &mut prepared.definition.stages {
        let as_failed = failed.plan.dag.position(&stage.name).and_then(|at| failed.plan.stage(at).preset.clone());
        stage.preset = as_failed.filter(|preset| matches!(preset, Preset::Excluded(_))).or(stage.preset.take());
    }
    let definition =
        prepared.definition.trial_of(&it.stage, failed.plan.definition.bisect).ok().filter(|_| !pin.is_untrusted);
    let new = NewRun {
        pin: Some(pin),
        params: prepared.params,
        upstream,
        cause,
        triggered_by: format!("break {}", it.id),
        ..NewRun::default()
    };
    Ok(definition.map(|definition| (definition, new)))
}
