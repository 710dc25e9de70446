//! Lets old runs expire. A run's record stays; its logs, test cases and artifacts go.

mod artifacts;
mod needed;
pub mod policies;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use pipeline_core::api::{Prune, Pruned};
use pipeline_core::formats::log::Recorder;
use pipeline_core::ids::RunName;
use pipeline_core::retention::Stored;
use pipeline_core::run::RunRecord;
use pipeline_core::text::wording::counted;
use pipeline_store::{Store, StoredRun};

use self::needed::Purpose;
use super::access::Actor;
use super::context::Context;
use super::{blob_deletion, runs};
use crate::clock::now;
use crate::error::{Error, Result};

/// Also for a server that never lives for an hour.
const FIRST_AFTER: Duration = Duration::from_secs(300);
const EVERY: Duration = Duration::from_secs(3600);

const READ_AT_ONCE: i64 = 500;
const EXPIRED_AT_ONCE: usize = 20;
const MAX_NAMED: usize = 100;

pub async fn run_loop(context: Arc<Context>) {
    let mut pause = FIRST_AFTER;
    while context.stopping.run_until_cancelled(tokio::time::sleep(pause)).await.is_some() {
        pause = EVERY;
        if let Err(error) = prune_if_due(&context).await {
            tracing::warn!("cannot prune: {}", error.detail());
        }
    }
}

async fn prune_if_due(context: &Context) -> Result<()> {
    let mut db = context.store.read().await?;
    let has_work = !context.config.retention.is_none()
        || db.pipelines().await?.iter().any(|pipeline| pipeline.retention.is_some())
        || db.expiring_uploads().await?.iter().any(|upload| upload.expires_at <= now());
    drop(db);
    match has_work {
        true => prune(context, &Actor::on_its_own("retention"), Prune::default()).await.map(drop),
        // A pipeline that was removed leaves blobs too.
        false => blob_deletion::all(context).await,
    }
}

pub async fn prune(context: &Context, actor: &Actor, request: Prune) -> Result<Pruned> {
    request.retention.check("").map_err(Error::invalid)?;
    let retention = if request.retention.is_none() { context.config.retention } else { request.retention };
    let pipelines = context.store.read().await?.pipelines().await?;
    let mut all = Vec::new();
    for pipeline in &pipelines {
        let last = context.store.read().await?.last_number(pipeline).await?;
        for first in (1..=last).step_by(READ_AT_ONCE as usize) {
            all.extend(context.store.read().await?.stored_runs(pipeline, first..first + READ_AT_ONCE).await?);
        }
    }
    all.sort_by_key(|(run, _)| run.id);
    let (runs, mut stored): (Vec<StoredRun>, Vec<Stored>) = all.into_iter().unzip();

    // After the runs were read: whatever makes one needed from here on changes its revision.
    let open = runs.iter().zip(&stored).filter(|(_, it)| it.ended_at.is_none() || it.is_needed).map(|(run, _)| run.id);
    let open = Vec::from_iter(open);
    let needed = needed::runs(context, &pipelines, &open, Purpose::Runs).await?;
    let uploads = context.store.read().await?.expiring_uploads().await?;
    let (mut overdue, kept): (Vec<_>, Vec<_>) = uploads.into_iter().partition(|upload| upload.expires_at <= now());
    let with_kept: HashSet<_> = kept.iter().map(|upload| upload.run).collect();
    for (run, it) in runs.iter().zip(&mut stored) {
        it.is_needed |= needed.contains(&run.id);
        it.has_kept_artifact = with_kept.contains(&run.id);
    }
    // Limits that are given for this once put the pipelines' own aside too.
    let own_policies =
        if request.retention.is_none() { policies::apply(&pipelines, &runs, &mut stored) } else { Default::default() };
    let verdict = retention.judge(&stored, now());
    let mut expired = Vec::from_iter(verdict.expiring.iter().map(|place| runs[*place]));

    if !overdue.is_empty() {
        let mut spared = needed::runs(context, &pipelines, &open, Purpose::Artifacts).await?;
        spared.extend(expired.iter().map(|run| run.id));
        overdue.retain(|upload| !spared.contains(&upload.run));
    }
    let mut expired_artifacts = overdue.len();

    let names: HashMap<i64, &str> = pipelines.iter().map(|it| (it.id, it.name.as_str())).collect();
    let name = |run: &StoredRun| RunName { pipeline: names[&run.pipeline].into(), number: run.number };
    if !request.dry_run {
        expired = expire(&context.store, actor, expired, name).await?;
        expired_artifacts = artifacts::expire(&context.store, actor, &runs, overdue).await?;
        blob_deletion::all(context).await?;
    }
    let runs = expired.iter().take(MAX_NAMED).map(name).collect();
    Ok(Pruned {
        retention,
        expired: expired.len(),
        runs,
        expired_artifacts,
        pipelines: own_policies,
        freed_bytes: verdict.freed,
        kept_bytes: verdict.kept,
    })
}

/// Returns those that had not changed meanwhile.
async fn expire(
    store: &Store,
    actor: &Actor,
    mut runs: Vec<StoredRun>,
    name: impl Fn(&StoredRun) -> RunName,
) -> Result<Vec<StoredRun>> {
    runs.sort_by_key(|run| run.id);
    // Each log becomes a note, so that nothing which reads a log needs a case for an expired one.
    let log = Recorder::note_only(now(), "Retention has removed this log");
    let mut expired = Vec::new();
    for some in runs.chunks(EXPIRED_AT_ONCE) {
        let mut tx = store.write().await?;
        let before = expired.len();
        for run in some {
            expired.extend(tx.expire(*run, &log, now()).await?.then_some(*run));
        }
        let names = Vec::from_iter(expired[before..].iter().map(|run| name(run).to_string()));
        if !names.is_empty() {
            actor.commit_audited(tx, "run.expire", names.join(", ")).await?;
        }
    }
    if !expired.is_empty() {
        tracing::info!("{} expired", counted(expired.len(), "run"));
    }
    Ok(expired)
}

pub async fn set_pinned(store: &Store, actor: &Actor, name: &RunName, is_pinned: bool) -> Result<RunRecord> {
    let mut tx = store.write().await?;
    let id = runs::find_run(&mut tx, actor, name).await?.id;
    tx.lock_run(id).await?.check_not_expired()?;
    let run = tx.set_pinned(id, is_pinned.then_some(&actor.name)).await?.clone();
    actor.commit_audited(tx, if is_pinned { "run.pin" } else { "run.unpin" }, name).await?;
    Ok(run)
}
