//! Priorities and limits of pipelines, and how many more runners would have work.

use std::collections::BTreeMap;

use pipeline_core::api::{Demand, LabelDemand};
use pipeline_core::container::HAS_IMAGE;
use pipeline_core::definition::Labels;
use pipeline_core::run::Share;

use crate::access::Actor;
use crate::app::App;
use crate::error::{Error, Result};
use crate::{now, pipelines, runners};

pub async fn show(app: &App, actor: &Actor, name: &str) -> Result<Share> {
    let mut db = app.store.read().await?;
    pipelines::find(&mut db, actor, name).await?;
    db.share(name).await
}

pub async fn set(app: &App, actor: &Actor, name: &str, share: Share) -> Result<Share> {
    if share.concurrency == Some(0) {
        return Err(Error::Invalid("a `concurrency` is at least 1; `pipeline pause` stops a pipeline".into()));
    }
    let mut tx = app.store.write().await?;
    pipelines::find(&mut tx, actor, name).await?;
    tx.set_share(name, share).await?;
    let limit = share.concurrency.map_or("no limit".into(), |limit| format!("{limit} at once"));
    tx.commit_as(actor, "pipeline.share", format!("{name}: priority {}, {limit}", share.priority)).await.map(|()| share)
}

pub async fn demand(app: &App) -> Result<Demand> {
    let mut db = app.store.read().await?;
    let (mut sets, mut room) = (BTreeMap::<Labels, LabelDemand>::new(), BTreeMap::new());
    let mut lengths = db.queue_lengths().await?;
    lengths.sort_by_key(|(_, _, since)| *since);
    for (queue, count, since) in lengths {
        let room = room.entry(queue.pipeline).or_insert(queue.standing.room());
        let (ready, set) = (count.min(*room), sets.entry(queue.runs_on.clone()).or_default());
        (*room, set.queued, set.held) = (*room - ready, set.queued + ready, set.held + count - ready);
        set.oldest_seconds = set.oldest_seconds.max(now().since(since).as_secs());
        set.needs_engine = queue.runs_on.contains(HAS_IMAGE);
        set.labels = queue.runs_on.into_iter().filter(|label| label != HAS_IMAGE).collect();
    }
    let online = runners::taking_work(app, &mut db).await?;
    Ok(Demand {
        label_sets: sets.into_values().collect(),
        running: db.running_by_pipeline().await?.values().sum(),
        runners: online.len() as u32,
        slots: online.iter().map(|runner| runner.slots).fold(0, u32::saturating_add),
    })
}
