//! Chooses the queued stages whose turn it is.

use pipeline_core::definition::Labels;
use pipeline_core::run::{allocate_slots, can_take};
use pipeline_core::time::Timestamp;
use pipeline_store::{Db, Queue, Queued, Tx};

use super::shares;
use crate::error::Result;

/// The stages whose turn it is, among those that a runner with these labels can take.
pub async fn work_for(db: &mut Db, offered: &Labels, limit: usize) -> Result<Vec<Queued>> {
    let mut queues = db.queues().await?;
    queues.retain(|it| can_take(offered, &it.runs_on) && it.room() > 0);
    queues.sort_by(|a, b| a.pipeline.cmp(&b.pipeline));
    if queues.iter().any(|it| it.pipeline != queues[0].pipeline) {
        let held = db.running_on(Some(offered)).await?;
        queues.iter_mut().for_each(|it| it.usage.holds = held.get(&it.pipeline).copied().unwrap_or(0));
    }
    let mut pipelines: Vec<&[Queue]> = queues.chunk_by(|a, b| a.pipeline == b.pipeline).collect();
    pipelines.sort_by_key(|own| own[0].usage.rank());
    let mut candidates = Vec::new();
    for own in pipelines.into_iter().take(limit) {
        let mut stages = Vec::new();
        for queue in own {
            stages.extend(db.queued(queue, limit.min(queue.room() as usize)).await?);
        }
        stages.sort();
        candidates.push((own[0].usage, stages));
    }
    Ok(allocate_slots(candidates, limit))
}

/// Records that the pipeline has had a turn, and locks its share. Returns `false` if it is at its limit.
pub async fn take_turn(tx: &mut Tx, pipeline: &str, now: Timestamp) -> Result<bool> {
    let share = tx.record_turn(pipeline, now).await?;
    Ok(share.concurrency.is_none() || shares::reached_limit(tx, pipeline).await?.is_none())
}
