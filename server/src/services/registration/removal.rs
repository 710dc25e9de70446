//! Removes a pipeline.

use pipeline_core::names;
use pipeline_core::text::wording::listed;
use pipeline_store::Scope;

use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::pipelines::find;

/// With its runs, secrets and clean-ups. It is refused while anything still depends on them.
pub async fn remove(context: &Context, actor: &Actor, name: &str) -> Result<()> {
    let (_sealing, mut tx) = context.write_secrets().await?;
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
    crate::services::environments::forget_pipeline(&mut tx, name).await?;
    for to_remove in tx.pipelines().await?.into_iter().filter(|it| it.name == name || names::owner(&it.name) == name) {
        if tx.has_open_runs(&to_remove).await? {
            return refuse("a run of it has not ended; pause it, then wait or cancel that".into());
        }
        tx.remove_pipeline(&to_remove).await?;
    }
    for scope in [Scope::Pipeline(name.into()), Scope::Source(name.into())].map(|scope| scope.to_string()) {
        tx.remove_secrets(&scope).await?;
    }
    actor.commit_audited(tx, "pipeline.remove", name).await
}
