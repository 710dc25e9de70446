//! Finds, saves and pauses pipelines. `services/registration` adds and removes them.

mod definitions;

use pipeline_core::definition::Definition;
use pipeline_core::text::wording::{shortened, suggest};
use pipeline_core::time::Timestamp;
use pipeline_store::{Db, PipelineRecord, Store, Tx};

pub use self::definitions::{from_file, from_repository};
use super::access::Actor;
use crate::error::{Error, Result};

/// The pipeline, or a suggestion from among those that the actor may see.
pub async fn find(db: &mut Db, actor: &Actor, name: &str) -> Result<PipelineRecord> {
    if let Some(pipeline) = db.pipeline(name).await? {
        return Ok(pipeline);
    }
    let known = db.pipelines().await?;
    let visible = known.iter().map(|pipeline| pipeline.name.as_str()).filter(|name| actor.sees(name));
    Err(Error::NotFound(format!("there is no pipeline `{}`; {}", shortened(name), suggest(name, "pipelines", visible))))
}

/// Adds the pipeline, or replaces the one of that name and keeps its runs.
pub async fn save(tx: &mut Tx, definition: &Definition, file: Option<&str>, now: Timestamp) -> Result<PipelineRecord> {
    // Only the upstream runs from after `added_at` start it, so that time stays unless its upstream pipelines change.
    let mut added_at = now;
    if let Some(known) = tx.pipeline(&definition.name).await?
        && tx.plan(known.definition).await?.definition.upstream == definition.upstream
    {
        added_at = known.added_at;
    }
    Ok(tx.put_pipeline(definition, file, added_at, now).await?)
}

pub async fn set_paused(store: &Store, actor: &Actor, name: &str, is_paused: bool) -> Result<PipelineRecord> {
    let mut tx = store.write().await?;
    let pipeline =
        PipelineRecord { paused_by: is_paused.then(|| actor.name.clone()), ..find(&mut tx, actor, name).await? };
    tx.set_paused(&pipeline, pipeline.paused_by.as_deref()).await?;
    actor.commit_audited(tx, if is_paused { "pipeline.pause" } else { "pipeline.resume" }, name).await?;
    Ok(pipeline)
}
