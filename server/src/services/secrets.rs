//! Secrets: written by admins, read by nobody but the attempts of stages that name them.

use std::collections::BTreeMap;

use pipeline_core::api::{Rotated, SecretInfo};
use pipeline_core::definition::Stage;
use pipeline_core::git::GitUrl;
use pipeline_core::names;
use pipeline_core::secret::Secret;
use pipeline_core::text::wording::shortened;
use pipeline_store::{Db, Scope, SecretRecord, Store, Tx};

use super::access::Actor;
use super::context::Context;
use super::pipelines;
use crate::adapters::forges::Target;
use crate::adapters::mirrors::Remote;
use crate::clock::now;
use crate::error::{Error, Result};

/// In a [`Scope::Source`], the parts of a [`Remote`].
const REMOTE: [&str; 3] = ["URL", "SSH_KEY", "KNOWN_HOSTS"];

/// In a [`Scope::Source`], the forge's address and credentials.
pub const FORGE: &str = "FORGE";

fn place(scope: &str, name: &str) -> String {
    format!("{name} of {scope}")
}

async fn check_scope(store: &Store, actor: &Actor, scope: &Scope) -> Result<()> {
    match scope {
        Scope::Pipeline(name) => pipelines::find(&mut store.read().await?, actor, name).await.map(drop),
        Scope::Environment(name) => Ok(names::check_name("an environment", name)?),
        Scope::Source(_) | Scope::Fleet(_) | Scope::Server => {
            Err(Error::internal("a route reached a secret that is the server's own"))
        }
    }
}

/// The transaction is one of [`Context::write_secrets`].
pub async fn put(
    context: &Context,
    tx: &mut Tx,
    actor: &Actor,
    scope: &Scope,
    name: &str,
    value: &Secret,
) -> Result<SecretInfo> {
    let scope = scope.to_string();
    let info = SecretInfo { name: name.into(), set_by: actor.name.clone(), set_at: now() };
    let sealed = context.keyring.seal(&place(&scope, name), value)?;
    tx.put_secret(&SecretRecord { scope, info: info.clone(), sealed }).await?;
    Ok(info)
}

pub async fn set(context: &Context, actor: &Actor, scope: &Scope, name: &str, value: &Secret) -> Result<SecretInfo> {
    names::check_variable_name(name)?;
    names::check_value("the secret", value.expose())?;
    if value.expose().trim().is_empty() {
        return Err(Error::Invalid("the secret is empty".into()));
    }
    check_scope(&context.store, actor, scope).await?;
    let (_sealing, mut tx) = context.write_secrets().await?;
    let info = put(context, &mut tx, actor, scope, name, value).await?;
    actor.commit_audited(tx, "secret.set", place(&scope.to_string(), name)).await?;
    Ok(info)
}

pub async fn list(store: &Store, actor: &Actor, scope: &Scope) -> Result<Vec<SecretInfo>> {
    check_scope(store, actor, scope).await.map_err(|error| match error {
        Error::Invalid(no_such_name) => Error::NotFound(no_such_name),
        other => other,
    })?;
    Ok(store.read().await?.secrets(&scope.to_string()).await?.into_iter().map(|secret| secret.info).collect())
}

pub async fn remove(context: &Context, actor: &Actor, scope: &Scope, name: &str) -> Result<SecretInfo> {
    let scope = scope.to_string();
    let (_sealing, mut tx) = context.write_secrets().await?;
    let missing = || Error::NotFound(format!("{} has no secret `{}`", shortened(&scope), shortened(name)));
    let removed = tx.remove_secret(&scope, name).await?.ok_or_else(missing)?;
    actor.commit_audited(tx, "secret.remove", place(&scope, name)).await?;
    Ok(removed.info)
}

/// Seals everything under a new key. A crash at any point leaves a file that opens every secret.
pub async fn rotate_key(context: &Context, actor: &Actor) -> Result<Rotated> {
    let (_sealing, mut tx) = context.write_secrets().await?;
    // Each server has a file of its own, so there the new key is put in by hand.
    let is_ours = !context.config.is_shared();
    is_ours.then(|| context.keyring.add_key()).transpose()?;
    let mut rotated = Rotated { resealed: 0, unreadable: Vec::new() };
    for secret in tx.all_secrets().await? {
        let place = place(&secret.scope, &secret.info.name);
        match context.keyring.unseal(&place, &secret.sealed) {
            Some(value) => {
                tx.put_secret(&SecretRecord { sealed: context.keyring.seal(&place, &value)?, ..secret }).await?;
                rotated.resealed += 1;
            }
            None => rotated.unreadable.push(place),
        }
    }
    actor.commit_audited(tx, "secret.rotate-key", format!("{} resealed", rotated.resealed)).await?;
    is_ours.then(|| context.keyring.retire_old_keys()).transpose()?;
    Ok(rotated)
}

/// `None` if there are no secrets.
pub async fn opens_any(context: &Context, db: &mut Db) -> Result<Option<bool>> {
    let all = db.all_secrets().await?;
    let opens = |it: &SecretRecord| context.keyring.unseal(&place(&it.scope, &it.info.name), &it.sealed).is_some();
    Ok((!all.is_empty()).then(|| all.iter().any(opens)))
}

/// One of the server's own secrets, if it is there and the key opens it.
pub async fn read(context: &Context, db: &mut Db, scope: &Scope, name: &str) -> Result<Option<Secret>> {
    let scope = scope.to_string();
    let stored = db.secrets(&scope).await?.into_iter().find(|secret| secret.info.name == name);
    Ok(stored.and_then(|secret| context.keyring.unseal(&place(&scope, name), &secret.sealed)))
}

/// Why a stage cannot have one of the secrets that it names.
#[derive(Debug, thiserror::Error)]
pub enum Unavailable {
    #[error("the secret `{name}` is not set; run `pipeline secret set {name} --{scope}`, then retry")]
    NotSet { name: String, scope: String },
    #[error(
        "the server's key does not open the secret `{name}`; restore the key file, or run `pipeline secret set {name} --{scope}`"
    )]
    WrongKey { name: String, scope: String },
}

/// The secrets with these names, still encrypted. An environment's secret hides the pipeline's of the same name.
pub async fn find_named(
    db: &mut Db,
    pipeline: &str,
    environment: Option<&str>,
    names: &[String],
) -> Result<Result<Vec<SecretRecord>, Unavailable>> {
    let mut scopes = Vec::from_iter(environment.map(|name| Scope::Environment(name.into())));
    scopes.push(Scope::Pipeline(names::owner(pipeline).into()));
    let mut stored = Vec::new();
    for scope in scopes.iter().filter(|_| !names.is_empty()) {
        stored.extend(db.secrets(&scope.to_string()).await?);
    }
    let find = |name: &String| {
        let found = stored.iter().find(|secret| secret.info.name == *name).cloned();
        found.ok_or_else(|| Unavailable::NotSet { name: name.clone(), scope: scopes[0].to_string() })
    };
    Ok(names.iter().map(find).collect())
}

fn open(
    context: &Context,
    SecretRecord { scope, info, sealed }: SecretRecord,
) -> Result<(String, Secret), Unavailable> {
    match context.keyring.unseal(&place(&scope, &info.name), &sealed) {
        Some(value) => Ok((info.name, value)),
        None => Err(Unavailable::WrongKey { name: info.name, scope }),
    }
}

/// The values that a stage names, or why it cannot have them.
pub async fn for_stage(
    context: &Context,
    db: &mut Db,
    pipeline: &str,
    stage: &Stage,
) -> Result<Result<BTreeMap<String, Secret>, Unavailable>> {
    let found = find_named(db, pipeline, stage.acts_in(), &stage.secrets).await?;
    Ok(found.and_then(|secrets| secrets.into_iter().map(|secret| open(context, secret)).collect()))
}

/// One of the pipeline's secrets, for the server's own use.
pub async fn of_pipeline(context: &Context, pipeline: &str, name: &str) -> Result<Result<Secret, Unavailable>> {
    let found = find_named(&mut context.store.read().await?, pipeline, None, &[name.into()]).await?;
    Ok(found.and_then(|mut secrets| open(context, secrets.remove(0))).map(|(_, value)| value))
}

/// Keeps what it takes to fetch a pipeline's source sealed. The transaction is one of [`Context::write_secrets`].
pub async fn keep_remote(context: &Context, tx: &mut Tx, actor: &Actor, pipeline: &str, remote: &Remote) -> Result<()> {
    let scope = Scope::Source(pipeline.into());
    let url = remote.url.credentials().map(|_| remote.url.whole());
    for (name, value) in REMOTE.into_iter().zip([&url, &remote.ssh_key, &remote.known_hosts]) {
        match value {
            Some(value) => drop(put(context, tx, actor, &scope, name, value).await?),
            None => drop(tx.remove_secret(&scope.to_string(), name).await?),
        }
    }
    Ok(())
}

/// Where the pipeline reports to.
pub async fn forge_of(context: &Context, db: &mut Db, pipeline: &str) -> Result<Option<Target>> {
    let stored = read(context, db, &Scope::Source(pipeline.into()), FORGE).await?;
    stored.map(|json| serde_json::from_str(json.expose()).map_err(Error::internal)).transpose()
}

/// How to fetch a pipeline's source.
pub async fn remote(context: &Context, pipeline: &str, url: &GitUrl) -> Result<Remote> {
    let scope = Scope::Source(pipeline.into()).to_string();
    let mut db = context.store.read().await?;
    let kept = db.secrets(&scope).await?;
    let needs_submodules = match db.pipeline(pipeline).await? {
        Some(record) => db.plan(record.definition).await?.definition.needs_submodules(),
        None => true,
    };
    let has_forge = kept.iter().any(|secret| secret.info.name == FORGE);
    let forge = if has_forge { forge_of(context, &mut db, pipeline).await? } else { None };
    drop(db);
    let open = |name: &str| {
        let lost = || {
            Error::Unreachable(format!(
                "the server's key does not open the credentials for {url}; add the pipeline again"
            ))
        };
        kept.iter()
            .find(|it| it.info.name == name)
            .map(|it| context.keyring.unseal(&place(&scope, name), &it.sealed).ok_or_else(lost))
            .transpose()
    };
    let [whole, ssh_key, known_hosts] = REMOTE.map(open);
    // The pipeline may have been replaced since `url` was read.
    let mut whole = whole?.map(|whole| GitUrl::new(whole.expose())).filter(|whole| whole.key() == url.key());
    if let Some(forge) = forge {
        whole = forge.source_with_token(&context.http, url).await?.or(whole);
    }
    Ok(Remote { url: whole.unwrap_or(url.clone()), ssh_key: ssh_key?, known_hosts: known_hosts?, needs_submodules })
}
