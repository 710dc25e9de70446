//! Starts a run for each slot of a schedule, once.

use std::sync::Arc;
use std::time::Duration;

use pipeline_core::api::Trigger;
use pipeline_core::definition::{Definition, Scheduled};
use pipeline_core::ids::Digest;
use pipeline_core::time::Timestamp;
use pipeline_store::{Db, Idempotency, PipelineRecord};

use super::launch::{Initiator, Launch, launch, materials};
use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;

/// Who is said to have triggered a scheduled run.
pub const ACTOR: &str = "schedule";

/// A schedule that has been dealt with further than this into the future has seen a clock that was ahead.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);

/// As in cron, a slot that ran at most this much too early is not repeated.
const SMALL_CORRECTION: Duration = Duration::from_secs(3 * 3600);

pub struct Slot {
    pub at: Timestamp,
    scheduled: Scheduled,
    /// It starts no run, and only brings the schedule back to the present.
    is_rewind: bool,
}

/// The earliest that has not been dealt with. After a downtime it is in the past.
pub async fn next_slot(db: &mut Db, pipeline: &PipelineRecord, definition: &Definition) -> Result<Option<Slot>> {
    let marks = if definition.schedules.is_empty() { Vec::new() } else { db.schedule_marks(pipeline).await? };
    let slot = |scheduled: &Scheduled| {
        let (_, done_until) = marks.iter().find(|(key, _)| *key == scheduled.key())?;
        let is_rewind = done_until.since(now()) > CLOCK_TOLERANCE;
        let at = if is_rewind { Timestamp(0) } else { scheduled.schedule().ok()?.next_after(*done_until)? };
        Some(Slot { at, scheduled: scheduled.clone(), is_rewind })
    };
    Ok(definition.schedules.iter().filter_map(slot).min_by_key(|slot| slot.at))
}

/// One run stands for all the slots that a downtime has missed. Those of a pause are passed over.
pub async fn fire(
    context: Arc<Context>,
    pipeline: PipelineRecord,
    Slot { at, scheduled, is_rewind }: Slot,
) -> Result<()> {
    let started = now();
    if is_rewind {
        tracing::warn!("the clock has gone back, so the schedule of `{}` goes on from now", pipeline.name);
        let mut tx = context.store.write().await?;
        tx.rewind_schedule(&pipeline, scheduled.key(), started).await?;
        tx.forget_idempotency_keys(&pipeline, ACTOR, started + SMALL_CORRECTION).await?;
        return Ok(tx.commit().await?);
    }
    if pipeline.paused_by.is_none() {
        match materials(&context, &pipeline, None, None).await {
            Err(Error::Conflict(why)) => tracing::warn!("a slot of `{}` is passed over: {why}", pipeline.name),
            found => {
                let (pin, upstream) = found?;
                // If the server dies before the mark moves, the key finds this run again.
                let key = Digest::of(format!("schedule {} {at}", scheduled.key()));
                let actor = &Actor::on_its_own(ACTOR);
                let idempotency = Some(Idempotency { key, request: key });
                let request = Trigger { params: scheduled.params.clone(), ..Trigger::default() };
                launch(
                    &context,
                    Launch {
                        actor,
                        pipeline: &pipeline,
                        request,
                        pin,
                        upstream,
                        idempotency,
                        initiator: Initiator::Schedule,
                    },
                )
                .await?;
            }
        }
    }
    let mut tx = context.store.write().await?;
    tx.mark_schedule(&pipeline, scheduled.key(), started).await?;
    Ok(tx.commit().await?)
}
