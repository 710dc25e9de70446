//! Test results: taking them in, showing them, and finding the flaky ones.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use pipeline_core::api::{PastOutcome, Quarantine, SetQuarantine, Test, Tests, TroubledTests};
use pipeline_core::formats::junit::{Case, Counts, Outcome, key_of};
use pipeline_core::names;
use pipeline_core::protocol::{CASES_PER_BATCH, MAX_CASES};
use pipeline_core::run::RunRecord;
use pipeline_core::text::wording::{listed, shortened, suggest};
use pipeline_core::time::parse_duration;
use pipeline_store::{AttemptRecord, Db, Holder, Store};

use super::access::Actor;
use super::context::Context;
use super::{pipelines, reasons};
use crate::clock::now;
use crate::error::{Error, Result};

const FLAKY_FOR: Duration = Duration::from_secs(30 * 24 * 3600);
const LONGEST_QUARANTINE: Duration = Duration::from_secs(90 * 24 * 3600);
const HISTORY: usize = 10;

pub async fn receive(context: &Context, holder: Holder, batch: usize, cases: Vec<Case>) -> Result<()> {
    if cases.len() > CASES_PER_BATCH || batch >= MAX_CASES / CASES_PER_BATCH {
        return Err(Error::TooLarge(format!("an attempt has at most {MAX_CASES} cases, {CASES_PER_BATCH} to a batch")));
    }
    let mut db = context.store.read().await?;
    let attempt = db.held(holder).await?;
    let run = db.run_by_id(attempt.run).await?;
    let pipeline = names::owner(&run.identity.name.pipeline);
    let stage = &run.plan.stage(attempt.stage).name;
    let flaky = flaky_among(&mut db, &run, stage, &cases).await?;
    drop(db);

    let mut tx = context.store.write().await?;
    tx.hold(holder, now() + context.config.lease.0).await?;
    tx.put_cases(&attempt, batch, &cases).await?;
    let version =
        run.identity.pin.as_ref().map_or(run.identity.name.number.to_string(), |pin| pin.root.commit.to_string());
    for test in flaky.iter().filter(|_| run.identity.pin.as_ref().is_none_or(|pin| !pin.is_untrusted)) {
        tx.note_flaky(pipeline, stage, test, &version, now()).await?;
    }
    Ok(tx.commit().await?)
}

/// Those that have also had the other outcome on this commit: in this attempt, or in another.
async fn flaky_among(db: &mut Db, run: &RunRecord, stage: &str, cases: &[Case]) -> Result<BTreeSet<String>> {
    let pipeline = names::owner(&run.identity.name.pipeline);
    let own: Vec<(String, &Case)> =
        cases.iter().filter(|it| it.outcome != Outcome::Skipped).map(|it| (key_of(&it.id()), it)).collect();
    let wanted: HashSet<&str> = own.iter().map(|(key, _)| key.as_str()).collect();
    let mut seen: HashSet<(String, bool)> =
        own.iter().map(|(key, case)| (key.clone(), case.outcome.is_red())).collect();
    for other in db.tested_alike(run, stage, [pipeline, &names::trials_of(pipeline)]).await? {
        let outcomes = db.outcomes(other.id).await?;
        let theirs = outcomes.iter().filter(|(key, outcome)| *outcome != Outcome::Skipped && wanted.contains(key));
        seen.extend(theirs.map(|(key, outcome)| (key.into(), outcome.is_red())));
    }
    let is_flaky =
        |(key, case): &&(String, &Case)| case.passed_on_rerun || seen.contains(&(key.clone(), !case.outcome.is_red()));
    Ok(own.iter().filter(is_flaky).map(|(_, case)| case.id()).collect())
}

/// At most `limit` tests, of those whose id has `search` in it.
pub async fn of_attempt(
    db: &mut Db,
    run: &RunRecord,
    attempt: &AttemptRecord,
    search: &str,
    limit: usize,
) -> Result<Tests> {
    let cases = db.cases(attempt.id).await?;
    if cases.is_empty() {
        return Ok(Tests::default());
    }
    let counts = Counts::of(cases.iter().map(|case| case.outcome));
    let stage = &run.plan.stage(attempt.stage).name;
    let TroubledTests { flaky, quarantined } = troubled(db, names::owner(&run.identity.name.pipeline)).await?;
    let flaky: HashSet<String> = flaky.into_iter().filter(|it| it.stage == *stage).map(|it| it.test).collect();
    let test = |case: Case| {
        let id = case.id();
        Test {
            flaky: flaky.contains(&id),
            quarantined: quarantined.iter().any(|it| it.test == id),
            history: Vec::new(),
            id,
            case,
        }
    };
    let search = search.to_lowercase();
    let mut tests: Vec<Test> =
        cases.into_iter().map(test).filter(|test| test.id.to_lowercase().contains(&search)).collect();
    tests.sort_by_key(|it| {
        (!it.case.outcome.is_red(), !it.flaky, it.quarantined, (-1e3 * it.case.seconds.unwrap_or(0.0)) as i64)
    });
    tests.truncate(limit);

    let keys: Vec<String> = tests.iter().map(|test| key_of(&test.id)).collect();
    let earlier = db.tested_before(run, stage, HISTORY).await?.into_iter().rev();
    for past in earlier.filter(|past| past.run < run.identity.name.number || past.attempt <= attempt.number) {
        let outcomes = db.outcomes(past.id).await?;
        let worst = outcomes.worst();
        for (test, key) in tests.iter_mut().zip(&keys) {
            test.history.extend(worst.get(key.as_str()).map(|&outcome| PastOutcome {
                run: past.run,
                attempt: past.attempt,
                outcome,
            }));
        }
    }
    Ok(Tests { counts, tests })
}

pub async fn troubled(db: &mut Db, pipeline: &str) -> Result<TroubledTests> {
    Ok(TroubledTests {
        flaky: db.flaky_tests(Some(pipeline), now() - FLAKY_FOR).await?,
        quarantined: db.quarantines(pipeline, now()).await?,
    })
}

/// The id of the test that someone means by an id or a bare name.
async fn identify(db: &mut Db, pipeline: &str, typed: &str) -> Result<String> {
    let mut known: BTreeSet<String> = db.quarantines(pipeline, now()).await?.into_iter().map(|it| it.test).collect();
    for attempt in db.tested_lately(pipeline, 20).await? {
        if known.contains(typed) {
            break;
        }
        known.extend(db.cases(attempt.id).await?.iter().map(Case::id));
    }
    let ending = format!("::{typed}");
    let named: Vec<&String> =
        known.get(typed).map_or_else(|| known.iter().filter(|id| id.ends_with(&ending)).collect(), |id| vec![id]);
    match named[..] {
        [only] => Ok(only.clone()),
        [] => {
            let help = suggest(typed, "tests", known.iter().map(String::as_str).take(5000));
            Err(Error::NotFound(format!("no recent report of `{pipeline}` has a test `{}`; {help}", shortened(typed))))
        }
        _ => Err(Error::Invalid(format!("several tests have that name; give one of {}", listed(named)))),
    }
}

pub async fn quarantine(store: &Store, actor: &Actor, name: &str, request: SetQuarantine) -> Result<Quarantine> {
    let limited = |text: &String| {
        let too_long = || Error::Invalid("a quarantine lasts for a time such as `7d`, and at most `90d`".into());
        parse_duration(text).filter(|time| *time <= LONGEST_QUARANTINE).ok_or_else(too_long)
    };
    let time = request.duration.as_ref().map(limited).transpose()?;
    let mut db = store.read().await?;
    pipelines::find(&mut db, actor, name).await?;
    let test = identify(&mut db, name, &request.test).await?;
    drop(db);
    let it = Quarantine {
        test,
        by: actor.name.clone(),
        reason: reasons::checked(request.reason)?,
        until: now() + time.unwrap_or_default(),
    };
    let mut tx = store.write().await?;
    tx.put_quarantine(name, &it).await?;
    let (action, until) = if time.is_some() {
        ("test.quarantine", format!(" until {}", it.until))
    } else {
        ("test.release", String::new())
    };
    actor.commit_audited(tx, action, format!("{name} {}{until}", it.test)).await.map(|()| it)
}
