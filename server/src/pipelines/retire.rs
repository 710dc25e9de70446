//! Pauses, resumes and removes pipelines.

use pipeline_core::names::{self};
use pipeline_core::wording::listed;

use super::find;
use crate::access::Actor;
use crate::app::App;
use crate::error::{Error, Result};
use crate::secrets::Scope;
use crate::store::PipelineRecord;

pub async fn set_paused(app: &App, actor: &Actor, name: &str, is_paused: bool) -> Result<PipelineRecord> {
    let mut tx = app.store.write().await?;
    let pipeline =
        PipelineRecord { paused_by: is_paused.then(|| actor.name.clone()), ..find(&mut tx, actor, name).await? };
    tx.set_paused(&pipeline, pipeline.paused_by.as_deref()).await?;
    tx.commit_as(actor, if is_paused { "pipeline.pause" } else { "pipeline.resume" }, name).await?;
    Ok(pipeline)
}

/// With its runs, secrets and clean-ups. It is refused while anything still depends on them.
pub async fn remove(app: &App, actor: &Actor, name: &str) -> Result<()> {
    let (_sealing, mut tx) = app.write_secrets().await?;
    let pipeline = find(&mut tx, actor, name).await?;
    let refuse = |why: String| Err(Error::Conflict(format!("`{name}` cannot be removed: {why}")));

    let mut fed = Vec::new();
    for other in tx.pipelines().await? {
        if tx.plan(other.definition).await?.definition.upstream.contains(&pipeline.name) {
            fed.push(other.name);
        }
    }
    if !fed.is_empty() {
        return refuse(format!("it feeds {}", listed(fed)));
    }
    if let Some(record) =
        tx.fleets().await?.into_iter().find(|record| names::owner(&record.pipeline) == names::owner(name))
    {
        return refuse(format!("destroy its fleet {} first", record.entry().full_name()));
    }
    crate::environments::forget_pipeline(&mut tx, name).await?;
    for doomed in tx.pipelines().await?.into_iter().filter(|it| it.name == name || names::owner(&it.name) == name) {
        if !tx.remove_pipeline(&doomed).await? {
            return refuse("a run of it has not ended; pause it, then wait or cancel that".into());
        }
    }
    for scope in [Scope::Pipeline(name.into()), Scope::Source(name.into())].map(|scope| scope.to_string()) {
        tx.remove_secrets(&scope).await?;
    }
    tx.commit_as(actor, "pipeline.remove", name).await
}
