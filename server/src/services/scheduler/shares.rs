//! Priorities and limits of pipelines, and how many more runners would have work.

use std::collections::BTreeMap;

use pipeline_core::api::{Demand, LabelDemand};
use pipeline_core::definition::Labels;
use pipeline_core::definition::container::HAS_IMAGE;
use pipeline_core::run::Share;
use pipeline_store::{Db, Store};

use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::{pipelines, runners};

pub async fn show(store: &Store, actor: &Actor, name: &str) -> Result<Share> {
    let mut db = store.read().await?;
    pipelines::find(&mut db, actor, name).await?;
    Ok(db.share(name).await?)
}

pub async fn set(store: &Store, actor: &Actor, name: &str, share: Share) -> Result<Share> {
    if share.concurrency == Some(0) {
        return Err(Error::Invalid("a `concurrency` is at least 1; `pipeline pause` stops a pipeline".into()));
    }
    let mut tx = store.write().await?;
    pipelines::find(&mut tx, actor, name).await?;
    tx.set_share(name, share).await?;
    let limit = share.concurrency.map_or("no limit".into(), |limit| format!("{limit} at once"));
    actor
        .commit_audited(tx, "pipeline.share", format!("{name}: priority {}, {limit}", share.priority))
        .await
        .map(|()| share)
}

/// The pipeline's limit, if so many of its stages are running.
pub async fn reached_limit(db: &mut Db, pipeline: &str) -> Result<Option<u32>> {
    let Some(limit) = db.share(pipeline).await?.concurrency else { return Ok(None) };
    Ok(db.running_by_pipeline().await?.get(pipeline).is_some_and(|running| *running >= limit).then_some(limit))
}

pub async fn demand(context: &Context) -> Result<Demand> {
    let mut db = context.store.read().await?;
    let mut sets = BTreeMap::<Labels, LabelDemand>::new();
    let mut room = BTreeMap::new();
    let mut lengths = db.queue_lengths().await?;
    lengths.sort_by_key(|(_, _, since)| *since);
    for (queue, count, since) in lengths {
        let room = room.entry(queue.pipeline.clone()).or_insert(queue.usage.room());
        let ready = count.min(*room).min(queue.room());
        let set = sets.entry(queue.runs_on.clone()).or_default();
        *room -= ready;
        set.queued += ready;
        set.held = set.held + count - ready;
        set.oldest_seconds = set.oldest_seconds.max(now().since(since).as_secs());
        set.needs_engine = queue.runs_on.contains(HAS_IMAGE);
        set.labels = queue.runs_on.into_iter().filter(|label| label != HAS_IMAGE).collect();
    }
    let online = runners::taking_work(&context.config, &mut db).await?;
    Ok(Demand {
        label_sets: sets.into_values().collect(),
        running: db.running_by_pipeline().await?.values().sum(),
        runners: online.len() as u32,
        slots: online.iter().map(|runner| runner.slots).fold(0, u32::saturating_add),
    })
}
