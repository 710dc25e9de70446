//! Which forge a pipeline reports its commit statuses to.

use pipeline_core::api::{ForgeState, SetForge};
use pipeline_store::{Db, Scope};

use super::access::Actor;
use super::context::Context;
use super::{pipelines, secrets};
use crate::adapters::forges::Target;
use crate::clock::now;
use crate::error::{Error, Result};

/// The name of the secret, in a [`Scope::Source`], that holds the forge's address and token.
const FORGE: &str = "FORGE";

pub async fn forge_of(context: &Context, db: &mut Db, pipeline: &str) -> Result<Option<Target>> {
    let stored = secrets::read(context, db, &Scope::Source(pipeline.into()), FORGE).await?;
    stored.map(|json| serde_json::from_str(json.expose()).map_err(Error::internal)).transpose()
}

/// With `None` the pipeline stops reporting.
pub async fn set_forge(context: &Context, actor: &Actor, name: &str, request: Option<SetForge>) -> Result<()> {
    let scope = Scope::Source(name.into());
    let (_sealing, mut tx) = context.write_secrets().await?;
    let pipeline = pipelines::find(&mut tx, actor, name).await?;
    let source = tx.plan(pipeline.definition).await?.definition.source.clone();
    let source =
        source.ok_or_else(|| Error::Invalid(format!("`{name}` has no source, so it has no commits to report on")))?;
    match request.map(|request| Target::new(request, &source.git)).transpose()? {
        Some(target) => drop(
            secrets::put(
                context,
                &mut tx,
                actor,
                &scope,
                FORGE,
                &serde_json::to_string(&target).map_err(Error::internal)?.into(),
            )
            .await?,
        ),
        None => drop(tx.remove_secret(&scope.to_string(), FORGE).await?),
    }
    tx.retry_messages_now(name, now()).await?;
    actor.commit_audited(tx, "forge.set", name).await
}

pub async fn forge_state(context: &Context, db: &mut Db, name: &str) -> Result<Option<ForgeState>> {
    let Some(Target { kind, api, repository, .. }) = forge_of(context, db, name).await? else { return Ok(None) };
    let entries = db.entries(name).await?;
    let pending = entries.iter().filter(|entry| entry.due_at.is_some()).count();
    Ok(Some(ForgeState {
        kind,
        api,
        repository,
        pending,
        last_error: entries.into_iter().rev().find_map(|entry| entry.error),
    }))
}
