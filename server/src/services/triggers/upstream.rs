//! Starts a pipeline when those before it have passed, on runs that belong together.

use std::collections::BTreeMap;
use std::sync::Arc;

use pipeline_core::definition::Definition;
use pipeline_core::git::Pin;
use pipeline_core::ids::Digest;
use pipeline_core::run::RunRecord;
use pipeline_core::run::upstream::{self, Candidate, Lineage, Upstream};
use pipeline_core::text::wording::listed;
use pipeline_store::{Db, Idempotency, PipelineRecord, Store};

use super::launch::{Initiator, Launch, launch, materials};
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;

/// How many passed runs of each upstream pipeline are searched.
const LOOK_BACK: usize = 100;

/// For each upstream pipeline, its passed runs from the one in `from` on.
async fn candidates(db: &mut Db, definition: &Definition, from: &BTreeMap<String, i64>) -> Result<Vec<Vec<Candidate>>> {
    let candidate = |run: RunRecord| Candidate {
        artifacts: Vec::from_iter(
            run.state
                .stages
                .iter()
                .flat_map(|it| &it.products.artifacts)
                .filter(|it| !run.state.has_expired(&it.name))
                .cloned(),
        ),
        pipeline: run.identity.name.pipeline,
        number: run.identity.name.number,
        lineage: run.identity.upstream.lineage,
    };
    let mut lists = Vec::new();
    for name in &definition.upstream {
        lists.push(
            db.feeding_runs(name, from.get(name).copied().unwrap_or(0), LOOK_BACK)
                .await?
                .into_iter()
                .map(candidate)
                .collect(),
        );
    }
    Ok(lists)
}

/// The newest upstream runs that belong together and agree with `required`.
pub async fn latest(store: &Store, definition: &Definition, required: &Lineage) -> Result<Upstream> {
    if definition.upstream.is_empty() {
        return Ok(Upstream::default());
    }
    let lists = candidates(&mut store.read().await?, definition, &BTreeMap::new()).await?;
    upstream::choose(&lists, required).ok_or_else(|| {
        let without: Vec<&String> =
            definition.upstream.iter().zip(&lists).filter(|(_, list)| list.is_empty()).map(|(name, _)| name).collect();
        Error::Conflict(match (without.is_empty(), required.is_empty()) {
            (false, _) => format!("it waits for a passed run of {}", listed(without)),
            (_, true) => {
                format!("no passed runs of {} came from the same runs and commits", listed(&definition.upstream))
            }
            (_, false) => format!("{} has not passed on that commit on its main branch", listed(&definition.upstream)),
        })
    })
}

/// A push and an upstream run can both ask for the same run.
pub async fn run_already_made(
    db: &mut Db,
    pipeline: &PipelineRecord,
    pin: Option<&Pin>,
    upstream: &Upstream,
) -> Result<Option<RunRecord>> {
    let last = if upstream.runs.is_empty() { None } else { db.last_fed_run(pipeline).await? };
    let place = |pin: &Pin| (pin.git_ref.clone(), pin.root.commit.clone());
    Ok(last.filter(|run| {
        run.identity.upstream.runs == upstream.runs && run.identity.pin.as_ref().map(place) == pin.map(place)
    }))
}

/// Upstream runs that the pipeline should run on and has not: none older than it last took, and
/// some that have passed since it was added.
pub async fn fresh(db: &mut Db, pipeline: &PipelineRecord, definition: &Definition) -> Result<Option<Upstream>> {
    if definition.upstream.is_empty() || pipeline.paused_by.is_some() {
        return Ok(None);
    }
    let taken = db.last_fed_run(pipeline).await?.map(|run| run.identity.upstream.runs).unwrap_or_default();
    let chosen = upstream::choose(&candidates(db, definition, &taken).await?, &Lineage::new());
    let Some(chosen) = chosen.filter(|chosen| chosen.runs != taken) else { return Ok(None) };
    for name in Vec::from_iter(chosen.taken()) {
        let run = db.run(&name).await?;
        if run.and_then(|run| run.state.finished_at()).is_some_and(|passed| passed >= pipeline.added_at) {
            return Ok(db.run_with_key(pipeline, key(&chosen)).await?.is_none().then_some(chosen));
        }
    }
    Ok(None)
}

pub fn key(upstream: &Upstream) -> Digest {
    Digest::of(format!("upstream {:?}", upstream.runs))
}

pub async fn feed(context: Arc<Context>, pipeline: PipelineRecord, chosen: Upstream) -> Result<()> {
    let idempotency = Some(Idempotency { key: key(&chosen), request: key(&chosen) });
    let (pin, upstream) = match materials(&context, &pipeline, None, Some(chosen)).await {
        // One of them has yet to pass on the commit, and that will make another set.
        Err(Error::Conflict(_)) => return Ok(()),
        found => found?,
    };
    let actor = &Actor::on_its_own("upstream");
    launch(
        &context,
        Launch {
            actor,
            pipeline: &pipeline,
            request: Default::default(),
            pin,
            upstream,
            idempotency,
            initiator: Initiator::Upstream,
        },
    )
    .await
    .map(drop)
}

/// Refuses a definition that would close a cycle between pipelines.
pub async fn check_for_cycle(db: &mut Db, new: &Definition) -> Result<()> {
    let mut feeders = BTreeMap::new();
    for pipeline in if new.upstream.is_empty() { Vec::new() } else { db.pipelines().await? } {
        feeders.insert(pipeline.name, db.plan(pipeline.definition).await?.definition.upstream.clone());
    }
    feeders.insert(new.name.clone(), new.upstream.clone());
    match upstream::cycle(&new.name, &feeders) {
        Some(cycle) => {
            Err(Error::Conflict(format!("pipelines would wait for each other in a cycle: {}", cycle.join(" -> "))))
        }
        None => Ok(()),
    }
}
