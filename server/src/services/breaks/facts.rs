//! Gathers what a break holds: the suspects, the newly failing tests and the telling lines.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use pipeline_core::breaks::bisect::{Bisect, MAX_SUSPECTS, Verdict};
use pipeline_core::breaks::{Break, Kind, StageEnding, telling_lines};
use pipeline_core::definition::{Escalation, Recipient, Rung};
use pipeline_core::formats::junit::key_of;
use pipeline_core::formats::log;
use pipeline_core::people::Commit;
use pipeline_core::run::RunRecord;
use pipeline_store::{About, AttemptRecord, Db};

use super::ladder;
use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::context::Context;
use crate::services::logs;

const LOG_TAIL: u64 = 256 * 1024;
const MAX_NEW_FAILURES: usize = 200;

/// The ladder must not wait for a mirror or a log that cannot be read. So the first try goes without them, names
/// no culprit, and marks the break for further tries.
pub async fn gather(context: Arc<Context>, seen: Break) -> Result<()> {
    let mut db = context.store.read().await?;
    let Some(run) = db.run(&seen.run(&seen.first)).await? else { return Ok(()) };
    drop(db);
    let mut outage = None;
    let good = good_before(&context, &seen, &run).await.or_else(|error| default_on_outage(error, &mut outage))?;
    let good = if outage.is_some() { seen.last_good.clone() } else { good };
    let mut db = context.store.read().await?;
    let earlier = match (&good, db.pipeline(&seen.pipeline).await?) {
        (None, Some(pipeline)) => db.runs_of_ref(&pipeline, run.git_ref(), Some(seen.first.run), 1).await?.pop(),
        _ => None,
    };
    let good_run = if let Some(good) = &good { db.run(&seen.run(good)).await? } else { None };
    let attempt = attempt_of(&mut db, &run, &seen.stage, &seen.first).await?.filter(|_| seen.kind == Kind::Failure);
    let mut new_failures = Vec::new();
    let mut are_old = false;
    if let Some(attempt) = &attempt {
        (new_failures, are_old) = newly_failing(&mut db, &seen, attempt, good_run.as_ref().zip(good.as_ref())).await?;
    }
    drop(db);
    let mut log_lines = Vec::new();
    if let Some(attempt) = &attempt {
        log_lines = match last_words(&context, attempt).await {
            Err(error) if !error.is_transient() => vec![format!("The log cannot be shown: {error}")],
            read => read.or_else(|error| default_on_outage(error, &mut outage))?,
        };
    }
    let mut suspects = Vec::new();
    if let Some(pin) = run.identity.pin.as_ref().filter(|_| seen.kind != Kind::Error) {
        let base = good.as_ref().and_then(|good| good.commit.as_ref());
        let base = base.or(earlier.as_ref().and_then(|run| Some(&run.identity.pin.as_ref()?.root.commit)));
        let base = base.filter(|base| good.is_some() || **base != pin.root.commit).map(|commit| commit.as_str());
        suspects = context
            .mirrors
            .commits(&pin.root, base, MAX_SUSPECTS + 1)
            .await
            .or_else(|error| default_on_outage(error, &mut outage))?;
        let earlier_pin = good_run.as_ref().or(earlier.as_ref()).and_then(|run| run.identity.pin.as_ref());
        let further = context.mirrors.further_commits(pin, earlier_pin, MAX_SUSPECTS + 1).await;
        suspects.extend(further.or_else(|error| default_on_outage(error, &mut outage))?);
    }
    if let Some(error) = outage.take_if(|_| seen.is_investigated) {
        return Err(error);
    }

    let mut tx = context.store.write().await?;
    let Some(mut it) =
        tx.lock_break(seen.id).await?.filter(|it| (&it.first, &it.last_good) == (&seen.first, &seen.last_good))
    else {
        return Ok(());
    };
    it.lacks_facts = outage.is_some();
    if let Some(error) = outage {
        it.bisect.verdict = Verdict::NotRun;
        it.bisect.why = Some(format!("it waits, because of this error: {error}"));
    } else if are_old {
        it.bisect.verdict = Verdict::NotRun;
        it.bisect.why = Some("these tests failed in the last pass too, as under a quarantine that has ended".into());
    } else if it.kind == Kind::Failure && it.is_open() {
        weigh(&mut it, &suspects, &run, good_run.as_ref());
    } else if seen.lacks_facts {
        it.bisect.why = None;
    }
    suspects.truncate(MAX_SUSPECTS);
    it.suspects = suspects;
    it.new_failures = new_failures;
    it.log_lines = log_lines;
    it.last_good = good;
    it.is_investigated = true;
    if it.kind == Kind::Error && it.ladder.told.is_empty() {
        ladder::tell(&mut tx, &mut it, &context.config.operators, About::Error).await?;
    } else if it.kind != Kind::Error && run.plan.definition.escalation.is_none() && context.config.mail.is_some() {
        it.ladder.escalation = Escalation {
            rungs: vec![Rung { notify: vec![Recipient::Culprits], ..Rung::default() }],
            ..Escalation::default()
        };
    }
    ladder::tell_new_suspects(&mut tx, &mut it).await?;
    // On PostgreSQL, a pass and a failure that end in the same instant do not see each other.
    if let Some(pass) = tx.last_pass(&it.pipeline, it.git_ref.as_deref(), &it.stage, i64::MAX).await?
        && it.kind == Kind::Failure
        && it.is_open()
        && pass.run > it.latest.run
        && pass.can_answer(&it.first)
        && pass.supersedes(&it.latest)
    {
        it.take_pass(pass, now());
    }
    tx.save_break(&it).await?;
    Ok(tx.commit().await?)
}

/// Notes an outage of the mirror or the blob store, and gives an empty value in place of the answer.
fn default_on_outage<T: Default>(error: Error, outage: &mut Option<Error>) -> Result<T> {
    if !matches!(error, Error::Mirror(_) | Error::BlobStore(_) | Error::Storage { .. } | Error::Internal(_)) {
        return Err(error);
    }
    outage.get_or_insert(error);
    Ok(T::default())
}

/// The latest pass whose commit the failure builds on. A branch that has none starts from the main one.
async fn good_before(context: &Context, it: &Break, run: &RunRecord) -> Result<Option<StageEnding>> {
    const MAX_PASSES: usize = 30;
    let Some(pin) = &run.identity.pin else { return Ok(it.last_good.clone()) };
    let main_ref = context.store.read().await?.pipeline(&it.pipeline).await?.and_then(|pipeline| pipeline.main_ref);
    let own = it.last_good.as_ref().map(|good| (it.git_ref.as_deref(), good.run + 1));
    let main =
        main_ref.as_deref().filter(|name| Some(*name) != it.git_ref.as_deref()).map(|name| (Some(name), i64::MAX));
    for (git_ref, mut before) in own.into_iter().chain(main) {
        for _ in 0..MAX_PASSES {
            let Some(pass) = context.store.read().await?.last_pass(&it.pipeline, git_ref, &it.stage, before).await?
            else {
                break;
            };
            if let Some(commit) = &pass.commit
                && pass.can_answer(&it.first)
                && context.mirrors.has_ancestor(&pin.root, commit.as_str()).await?
            {
                return Ok(Some(pass));
            }
            before = pass.run;
        }
    }
    Ok(None)
}

/// Starts afresh if a force-push has taken away the commit that first failed.
pub async fn follow(context: Arc<Context>, seen: Break) -> Result<()> {
    let latest = context.store.read().await?.run(&seen.run(&seen.latest)).await?;
    let repository = seen.culprit_commit().and_then(|culprit| culprit.repository.as_deref());
    let pin = latest.as_ref().and_then(|run| run.identity.pin.as_ref()?.of_repository(repository));
    let is_gone = match (pin, seen.culprit.as_ref().or(seen.first.commit.as_ref())) {
        (Some(pin), Some(commit)) => !context.mirrors.has_ancestor(&pin.root, commit.as_str()).await?,
        _ => false,
    };
    let mut tx = context.store.write().await?;
    let Some(mut it) = tx.lock_break(seen.id).await?.filter(|it| it.first == seen.first) else { return Ok(()) };
    it.followed_to = seen.latest.run;
    if is_gone && it.is_open() {
        it.note(now(), format!("The branch was rewritten, so the cause is now in {}", it.run(&seen.latest)));
        it.first = seen.latest;
        it.culprit = None;
        it.is_investigated = false;
    }
    tx.save_break(&it).await?;
    Ok(tx.commit().await?)
}

/// Names the culprit if there can be only one, or else starts a bisect, or says why not.
fn weigh(it: &mut Break, suspects: &[Commit], run: &RunRecord, good: Option<&RunRecord>) {
    let is_otherwise_same = |good: &RunRecord| {
        let inputs = |run: &'_ RunRecord| (run.identity.params.clone(), run.identity.upstream.runs.clone());
        // A stage that reads the event, as in a nightly run, may fail for that alone.
        let reads_event =
            run.plan.dag.position(&it.stage).is_some_and(|position| {
                run.plan.stage(position).steps.iter().any(|step| step.mentions("PIPELINE_EVENT"))
            });
        inputs(good) == inputs(run) && (good.identity.cause.event == run.identity.cause.event || !reads_event)
    };
    let allowed = || run.plan.definition.trial_of(&it.stage, run.plan.definition.bisect).map(drop);
    let is_only_cause = good.is_some_and(is_otherwise_same);
    let why_not = match (good, suspects) {
        _ if run.identity.pin.is_none() => None,
        (None, _) => {
            Some("the stage has not passed before this commit, so there is no good commit to start from".into())
        }
        (_, []) => Some("no commit has come since it passed".into()),
        (_, [only]) if is_only_cause => {
            it.culprit = Some(only.commit.clone());
            it.note(now(), format!("{} is the only commit since it passed", only.commit.short()));
            None
        }
        _ if suspects.len() > MAX_SUSPECTS => Some(format!("there are more than {MAX_SUSPECTS} suspects")),
        _ if run.plan.definition.stages.iter().any(|stage| stage.name == it.stage && stage.preset.is_some()) => {
            Some("the stage could not start".into())
        }
        _ => match allowed() {
            Ok(()) => {
                it.bisect.verdict = Verdict::Running;
                it.bisect.why = None;
                return;
            }
            Err(why) => Some(why.to_string()),
        },
    };
    it.bisect = Bisect { verdict: Verdict::NotRun, why: why_not, trials: std::mem::take(&mut it.bisect.trials) };
}

pub async fn attempt_of(
    db: &mut Db,
    run: &RunRecord,
    stage: &str,
    seen: &StageEnding,
) -> Result<Option<AttemptRecord>> {
    match run.plan.dag.position(stage) {
        Some(position) => Ok(db.attempt_of(run.id, position, seen.attempt).await?),
        None => Ok(None),
    }
}

/// Not the quarantined, nor those that failed in the last pass too, unless there are no others.
/// Says whether that is so.
async fn newly_failing(
    db: &mut Db,
    it: &Break,
    attempt: &AttemptRecord,
    good: Option<(&RunRecord, &StageEnding)>,
) -> Result<(Vec<String>, bool)> {
    let mut excused: BTreeSet<String> =
        db.quarantines(&it.pipeline, now()).await?.iter().map(|it| key_of(&it.test)).collect();
    let mut failed_before = BTreeSet::<String>::new();
    if let Some((run, seen)) = good
        && let Some(passed) = attempt_of(db, run, &it.stage, seen).await?
    {
        failed_before.extend(
            db.outcomes(passed.id).await?.iter().filter(|(_, outcome)| outcome.is_red()).map(|(key, _)| key.into()),
        );
    }
    let failing = db.cases(attempt.id).await?.into_iter().filter(|case| case.outcome.is_red()).map(|case| case.id());
    let (old, new): (Vec<_>, Vec<_>) =
        failing.filter(|id| excused.insert(key_of(id))).partition(|id| failed_before.contains(&key_of(id)));
    let are_old = new.is_empty() && !old.is_empty();
    Ok((if are_old { old } else { new }.into_iter().take(MAX_NEW_FAILURES).collect(), are_old))
}

pub async fn last_words(context: &Arc<Context>, attempt: &AttemptRecord) -> Result<Vec<String>> {
    let start = logs::tail_offset(context, attempt.id, attempt.log_size, LOG_TAIL).await?;
    let mut pages = std::pin::pin!(logs::pages(context.clone(), attempt.id, start, Duration::ZERO));
    let mut output = Vec::new();
    while let Some(page) = pages.try_next().await? {
        for record in log::records(&page.records) {
            match record.kind {
                log::Kind::Step => output.clear(),
                log::Kind::Line => output.extend(record.text.iter().chain(b"\n")),
                log::Kind::Part => output.extend(record.text),
                log::Kind::Note => {}
            }
        }
    }
    Ok(telling_lines(&anstream::adapter::strip_str(&String::from_utf8_lossy(&output)).to_string()))
}
