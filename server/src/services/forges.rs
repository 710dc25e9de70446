//! Sets up the forge that a pipeline reports to, and knows whether its token still works.

use std::net::IpAddr;
use std::time::Duration;

use pipeline_core::api::{CheckForge, ForgeCheck, ForgeState, SetForge, SetHook};
use pipeline_store::{Db, Scope, Topic};
use url::Url;

use super::access::Actor;
use super::context::Context;
use super::pipelines;
use super::secrets::{self, FORGE, forge_of};
use crate::adapters::delivery_error::DeliveryError;
use crate::adapters::forges::Target;
use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::triggers::hooks;

/// Among the forge records: what the forge said when it last refused the credentials.
const TOKEN_PROBLEM: &str = "token problem";
const KEEP_PROBLEM: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// With `None` the pipeline stops reporting.
pub async fn set(context: &Context, actor: &Actor, name: &str, request: Option<SetForge>) -> Result<()> {
    let scope = Scope::Source(name.into());
    let (_sealing, mut tx) = context.write_secrets().await?;
    let pipeline = pipelines::find(&mut tx, actor, name).await?;
    let source = tx.plan(pipeline.definition).await?.definition.source.clone();
    let source =
        source.ok_or_else(|| Error::Invalid(format!("`{name}` has no source, so it has no commits to report on")))?;
    if let Some(request) = request {
        let target = Target::new(request, &source.git, forge_of(context, &mut tx, name).await?.as_ref())?;
        let stored = serde_json::to_string(&target).map_err(Error::internal)?;
        secrets::put(context, &mut tx, actor, &scope, FORGE, &stored.into()).await?;
    } else {
        tx.remove_secret(&scope.to_string(), FORGE).await?;
    }
    tx.remove_forge_record(name, TOKEN_PROBLEM).await?;
    tx.retry_messages_now(name, now()).await?;
    actor.commit_audited(tx, "forge.set", name).await
}

pub async fn state(context: &Context, db: &mut Db, name: &str) -> Result<Option<ForgeState>> {
    let Some(target) = forge_of(context, db, name).await? else { return Ok(None) };
    let entries = db.entries(name).await?;
    Ok(Some(ForgeState {
        kind: target.kind,
        api: target.api,
        repository: target.repository,
        pending: entries.iter().filter(|entry| entry.due_at.is_some()).count(),
        last_error: entries.into_iter().rev().find_map(|entry| entry.error),
        app_id: target.app.map(|app| app.id),
        comment: target.has_comment,
        stage_statuses: target.has_stage_statuses,
        token_problem: db.forge_record(name, TOKEN_PROBLEM).await?,
    }))
}

/// Notes what an attempt to post a status says about the credentials.
pub async fn note_answer(context: &Context, name: &str, trouble: Option<&DeliveryError>) -> Result<()> {
    let problem = match trouble {
        Some(trouble) if trouble.is_about_credentials() => Some(&trouble.error),
        Some(_) => return Ok(()),
        None => None,
    };
    let known: Option<String> = context.store.read().await?.forge_record(name, TOKEN_PROBLEM).await?;
    if known.is_some() == problem.is_some() {
        return Ok(());
    }
    let mut tx = context.store.write().await?;
    match problem {
        Some(problem) => tx.put_forge_record(name, TOKEN_PROBLEM, problem, now() + KEEP_PROBLEM).await?,
        None => tx.remove_forge_record(name, TOKEN_PROBLEM).await?,
    }
    tx.announce(Topic::Anything);
    Ok(tx.commit().await?)
}

fn is_on_this_machine(url: &str) -> bool {
    let host = Url::parse(url).ok().and_then(|url| Some(url.host_str()?.trim_matches(['[', ']']).to_owned()));
    let is_local = |address: IpAddr| address.is_loopback() || address.is_unspecified();
    host.is_some_and(|host| host == "localhost" || host.parse().is_ok_and(is_local))
}

/// Asks the forge whether a status may be posted, and sets up the webhook if that is wanted.
pub async fn check(context: &Context, actor: &Actor, name: &str, request: CheckForge) -> Result<ForgeCheck> {
    let mut db = context.store.read().await?;
    pipelines::find(&mut db, actor, name).await?;
    let target = forge_of(context, &mut db, name).await?;
    let target = target.ok_or_else(|| Error::Conflict(format!("`{name}` reports to no forge")))?;
    let had_problem = db.forge_record::<String>(name, TOKEN_PROBLEM).await?.is_some();
    drop(db);
    let trouble = target.check_may_post(&context.http, &context.url).await.err();
    note_answer(context, name, trouble.as_ref()).await?;
    if had_problem && trouble.is_none() {
        let mut tx = context.store.write().await?;
        tx.retry_messages_now(name, now()).await?;
        tx.commit().await?;
    }
    let mut check = ForgeCheck {
        is_refused: trouble.as_ref().is_some_and(DeliveryError::is_about_credentials),
        status_problem: trouble.map(|trouble| trouble.error),
        webhook_url: None,
        webhook_problem: None,
    };
    if request.webhook && is_on_this_machine(&context.url) && !is_on_this_machine(&target.api) {
        check.webhook_problem = Some(format!("the forge cannot reach {}; set the server's `public_url`", context.url));
    } else if request.webhook {
        let hook = hooks::set(context, actor, name, SetHook::default()).await?;
        let url = format!("{}{}", context.url, hook.paths[target.kind.as_str()]);
        match target.put_webhook(&context.http, &url, &hook.secret).await {
            Ok(()) => check.webhook_url = Some(url),
            Err(trouble) => check.webhook_problem = Some(trouble.error),
        }
    }
    Ok(check)
}
