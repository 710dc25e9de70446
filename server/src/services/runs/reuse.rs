//! Passes a queued stage with the result of an earlier attempt, in the transaction that queued it.

use std::collections::BTreeSet;

use pipeline_core::formats::log::Recorder;
use pipeline_core::ids::{Digest, RunId};
use pipeline_core::names;
use pipeline_core::run::reuse::Fingerprint;
use pipeline_core::run::{Event, Outcome, RunRecord, Status};
use pipeline_core::time::Timestamp;
use pipeline_store::{AttemptRecord, Db, Reusable, Tx};

use super::effects;
use crate::error::Result;
use crate::services::secrets;

const MAX_CHANGES_NAMED: usize = 8;

/// The families whose results may serve the stage. Its own comes last.
fn families(run: &RunRecord, position: usize) -> Vec<Digest> {
    let family =
        |circle| Digest::of(format!("{} {} {circle}", run.identity.name.pipeline, run.plan.stage(position).name));
    run.identity.reuse_scopes().into_iter().map(family).collect()
}

/// `None` if the stage cannot be reused.
async fn fingerprint(db: &mut Db, run: &RunRecord, position: usize, now: Timestamp) -> Result<Option<Fingerprint>> {
    let Some(mut fingerprint) = run.state.fingerprint(&run.plan, &run.identity, position) else { return Ok(None) };
    let stage = run.plan.stage(position);
    let pipeline = names::owner(&run.identity.name.pipeline);
    let Ok(secrets) = secrets::find_named(db, pipeline, None, &stage.secrets).await? else { return Ok(None) };
    for secret in secrets {
        fingerprint.add(format!("secret `{}`", secret.info.name), secret.info.set_at);
    }
    if stage.has_tests() {
        let quarantines = db.quarantines(pipeline, now).await?;
        fingerprint.add("the quarantine".into(), BTreeSet::from_iter(quarantines.into_iter().map(|it| it.test)));
    }
    Ok(Some(fingerprint))
}

/// The latest attempt that has passed, with this key or with any.
async fn latest_pass(db: &mut Db, families: &[Digest], key: Option<Digest>) -> Result<Option<Reusable>> {
    for family in families.iter().rev() {
        if let Some(found) = db.latest_reusable(*family, key).await? {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// Looks at these stages, and at all that are queued by their passing. A stage that a person retries always runs.
pub async fn pass_reusable_stages(tx: &mut Tx, id: RunId, mut stages: Vec<usize>, now: Timestamp) -> Result<()> {
    let mut copy: Option<RunRecord> = None;
    while let Some(stage) = stages.pop() {
        let run = tx.lock_run(id).await?;
        let state = &run.state.stages[stage];
        let allows_reuse = run.plan.stage(stage).reuse.as_ref().is_some_and(|reuse| !reuse.is_forced);
        if state.status != Status::Queued || state.attempt > 0 || !allows_reuse {
            continue;
        }
        // One copy of the run serves for all stages, as long as it has the products of the earlier ones.
        let run = copy.get_or_insert_with(|| run.clone());
        let Some(fingerprint) = fingerprint(tx, run, stage, now).await? else { continue };
        let Some(earlier) = latest_pass(tx, &families(run, stage), Some(fingerprint.key())).await? else { continue };
        if !tx.lock_reusable(&earlier).await? {
            continue;
        }
        let note = format!(
            "Reused from {}, where it passed with the same definition, sources, variables and inputs",
            earlier.run()
        );
        let attempt = tx.copy_attempt(id, stage, &earlier, &Recorder::note_only(now, &note), now).await?;
        for (name, options) in &run.plan.stage(stage).artifact_options {
            if let Some(keep) = options.keep {
                tx.set_expiry(attempt, name, now + keep).await?;
            }
        }
        let finished = Event::Finished { stage, attempt: 1, outcome: Outcome::Passed(earlier.products) };
        stages.extend(effects::apply_events(tx, id, vec![Event::Claimed { stage }, finished], now).await?);
        run.state.stages[stage] = tx.lock_run(id).await?.state.stages[stage].clone();
    }
    Ok(())
}

/// For an attempt with `reuse` that has just begun. Returns why it has to run.
pub async fn record_start(tx: &mut Tx, attempt: &AttemptRecord, now: Timestamp) -> Result<Option<String>> {
    let run = tx.lock_run(attempt.run).await?.clone();
    let stage = run.plan.stage(attempt.stage);
    let families = families(&run, attempt.stage);
    let mut reason = stage.why_not_reusable();
    if let Some(fingerprint) = fingerprint(tx, &run, attempt.stage, now).await?
        && let Some(&own_family) = families.last()
    {
        reason = Some(if stage.reuse.as_ref().is_some_and(|reuse| reuse.is_forced) {
            "the run is without reuse".into()
        } else if attempt.number > 1 {
            "it is tried again".into()
        } else {
            difference(&fingerprint, latest_pass(tx, &families, None).await?)
        });
        tx.add_fingerprint(attempt.id, own_family, &fingerprint).await?;
    }
    tx.set_not_reused(attempt.id, reason.as_deref()).await?;
    Ok(reason)
}

fn difference(fingerprint: &Fingerprint, latest: Option<Reusable>) -> String {
    let Some(latest) = latest else { return "it has no passed attempt to go by".into() };
    let changes = fingerprint.changes_since(&latest.fingerprint);
    let (named, others) = changes.split_at(changes.len().min(MAX_CHANGES_NAMED));
    match (named, others.len()) {
        ([], _) => format!("it was queued before it passed in {}", latest.run()),
        (_, 0) => format!("{} changed since {}", named.join(", "), latest.run()),
        (_, more) => format!("{} and {more} more changed since {}", named.join(", "), latest.run()),
    }
}

/// A failure shows that earlier passes with the same key cannot be relied on.
pub async fn record_result(tx: &mut Tx, attempt: &AttemptRecord, outcome: &Outcome) -> Result<()> {
    let run = tx.lock_run(attempt.run).await?;
    // An attempt after the one that built the artifacts saves none.
    let saves_artifacts = run.state.stages[attempt.stage].products.artifacts.is_empty();
    match outcome {
        Outcome::Passed(products) if saves_artifacts => tx.allow_reuse(attempt.id, products).await?,
        Outcome::Failed(_) => tx.forbid_reuse_of_same_key(attempt.id).await?,
        _ => {}
    }
    Ok(())
}
