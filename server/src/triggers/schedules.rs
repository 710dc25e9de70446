//! Starts a run for each slot of a schedule, once.

use std::sync::Arc;

use pipeline_core::api::Trigger;
use pipeline_core::definition::{Definition, Scheduled};
use pipeline_core::ids::Digest;
use pipeline_core::time::Timestamp;

use super::launch::{Cause, Launch, launch, materials};
use crate::access::Actor;
use crate::app::App;
use crate::error::{Error, Result};
use crate::now;
use crate::store::{Db, Idempotency, PipelineRecord};

pub struct Slot {
    pub at: Timestamp,
    scheduled: Scheduled,
}

/// The earliest that has not been dealt with. After a downtime it is in the past.
pub async fn next_slot(db: &mut Db, pipeline: &PipelineRecord, definition: &Definition) -> Result<Option<Slot>> {
    let marks = if definition.schedules.is_empty() { Vec::new() } else { db.schedule_marks(pipeline).await? };
    let slot = |scheduled: &Scheduled| {
        let (_, done_until) = marks.iter().find(|(key, _)| *key == scheduled.key())?;
        Some(Slot { at: scheduled.schedule().ok()?.next_after(*done_until)?, scheduled: scheduled.clone() })
    };
    Ok(definition.schedules.iter().filter_map(slot).min_by_key(|slot| slot.at))
}

/// One run stands for all the slots that a downtime has missed. Those of a pause are passed over.
pub async fn fire(app: Arc<App>, pipeline: PipelineRecord, Slot { at, scheduled }: Slot) -> Result<()> {
    let started = now();
    if pipeline.paused_by.is_none() {
        match materials(&app, &pipeline, None, None).await {
            Err(Error::Conflict(why)) => tracing::warn!("a slot of `{}` is passed over: {why}", pipeline.name),
            found => {
                let (pin, upstream) = found?;
                // If the server dies before the mark moves, the key finds this run again.
                let key = Digest::of(format!("schedule {} {at}", scheduled.key()));
                let (actor, idempotency) = (&Actor::on_its_own("schedule"), Some(Idempotency { key, request: key }));
                let request = Trigger { params: scheduled.params.clone(), ..Trigger::default() };
                launch(
                    &app,
                    Launch { actor, pipeline: &pipeline, request, pin, upstream, idempotency, cause: Cause::Schedule },
                )
                .await?;
            }
        }
    }
    let mut tx = app.store.write().await?;
    tx.mark_schedule(&pipeline, scheduled.key(), started).await?;
    tx.commit().await
}
