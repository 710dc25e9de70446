//! Secrets: written by admins, read by nobody but the attempts of stages that name them.

mod keyring;

use std::collections::BTreeMap;

pub use keyring::Keyring;
use pipeline_core::api::{Rotated, SecretInfo};
use pipeline_core::definition::Stage;
use pipeline_core::git::GitUrl;
use pipeline_core::names::{self};
use pipeline_core::secret::Secret;
use pipeline_core::wording::shortened;

use crate::access::Actor;
use crate::app::App;
use crate::error::{Error, Result};
use crate::mirrors::Remote;
pub use crate::store::Scope;
use crate::store::{Db, SecretRecord, Tx};
use crate::{now, pipelines};

/// In a [`Scope::Source`], the parts of a [`Remote`].
const REMOTE: [&str; 3] = ["URL", "SSH_KEY", "KNOWN_HOSTS"];

fn place(scope: &str, name: &str) -> String {
    format!("{name} of {scope}")
}

async fn check_scope(app: &App, actor: &Actor, scope: &Scope) -> Result<()> {
    match scope {
        Scope::Pipeline(name) => pipelines::find(&mut app.store.read().await?, actor, name).await.map(drop),
        Scope::Environment(name) => Ok(names::check_name("an environment", name)?),
        Scope::Source(_) | Scope::Fleet(_) | Scope::Server => {
            Err(Error::internal("a route reached a secret that is the server's own"))
        }
    }
}

/// The transaction is one of [`App::write_secrets`].
pub async fn put(
    app: &App,
    tx: &mut Tx,
    actor: &Actor,
    scope: &Scope,
    name: &str,
    value: &Secret,
) -> Result<SecretInfo> {
    let (scope, info) =
        (scope.to_string(), SecretInfo { name: name.into(), set_by: actor.name.clone(), set_at: now() });
    let sealed = app.keyring.seal(&place(&scope, name), value)?;
    tx.put_secret(&SecretRecord { scope, info: info.clone(), sealed }).await?;
    Ok(info)
}

pub async fn set(app: &App, actor: &Actor, scope: &Scope, name: &str, value: &Secret) -> Result<SecretInfo> {
    names::check_variable_name(name)?;
    names::check_value("the secret", value.expose())?;
    if value.expose().trim().is_empty() {
        return Err(Error::Invalid("the secret is empty".into()));
    }
    check_scope(app, actor, scope).await?;
    let (_sealing, mut tx) = app.write_secrets().await?;
    let info = put(app, &mut tx, actor, scope, name, value).await?;
    tx.commit_as(actor, "secret.set", place(&scope.to_string(), name)).await?;
    Ok(info)
}

pub async fn list(app: &App, actor: &Actor, scope: &Scope) -> Result<Vec<SecretInfo>> {
    check_scope(app, actor, scope).await.map_err(|error| match error {
        Error::Invalid(no_such_name) => Error::NotFound(no_such_name),
        other => other,
    })?;
    Ok(app.store.read().await?.secrets(&scope.to_string()).await?.into_iter().map(|secret| secret.info).collect())
}

pub async fn remove(app: &App, actor: &Actor, scope: &Scope, name: &str) -> Result<SecretInfo> {
    let (scope, (_sealing, mut tx)) = (scope.to_string(), app.write_secrets().await?);
    let missing = || Error::NotFound(format!("{} has no secret `{}`", shortened(&scope), shortened(name)));
    let removed = tx.remove_secret(&scope, name).await?.ok_or_else(missing)?;
    tx.commit_as(actor, "secret.remove", place(&scope, name)).await?;
    Ok(removed.info)
}

/// Seals everything under a new key. A crash at any point leaves a file that opens every secret.
pub async fn rotate_key(app: &App, actor: &Actor) -> Result<Rotated> {
    let (_sealing, mut tx) = app.write_secrets().await?;
    // Each server has a file of its own, so there the new key is put in by hand.
    let is_ours = !app.config.is_shared();
    is_ours.then(|| app.keyring.add_key()).transpose()?;
    let mut rotated = Rotated { resealed: 0, unreadable: Vec::new() };
    for secret in tx.all_secrets().await? {
        let place = place(&secret.scope, &secret.info.name);
        match app.keyring.unseal(&place, &secret.sealed) {
            Some(value) => {
                tx.put_secret(&SecretRecord { sealed: app.keyring.seal(&place, &value)?, ..secret }).await?;
                rotated.resealed += 1;
            }
            None => rotated.unreadable.push(place),
        }
    }
    tx.commit_as(actor, "secret.rotate-key", format!("{} resealed", rotated.resealed)).await?;
    is_ours.then(|| app.keyring.retire_old_keys()).transpose()?;
    Ok(rotated)
}

/// `None` if there are no secrets.
pub async fn opens_any(app: &App, db: &mut Db) -> Result<Option<bool>> {
    let (all, opens) = (db.all_secrets().await?, |it: &SecretRecord| {
        app.keyring.unseal(&place(&it.scope, &it.info.name), &it.sealed).is_some()
    });
    Ok((!all.is_empty()).then(|| all.iter().any(opens)))
}

/// One of the server's own secrets, if it is there and the key opens it.
pub async fn read(app: &App, db: &mut Db, scope: &Scope, name: &str) -> Result<Option<Secret>> {
    let scope = scope.to_string();
    let stored = db.secrets(&scope).await?.into_iter().find(|secret| secret.info.name == name);
    Ok(stored.and_then(|secret| app.keyring.unseal(&place(&scope, name), &secret.sealed)))
}

/// The values that a stage names, or why it cannot have them.
pub async fn for_stage(
    app: &App,
    db: &mut Db,
    pipeline: &str,
    stage: &Stage,
) -> Result<Result<BTreeMap<String, Secret>, String>> {
    let open = |SecretRecord { scope, info: SecretInfo { name, .. }, sealed }| {
        let set_it = format!("`pipeline secret set {name} --{scope}`");
        let lost = format!("the server's key does not open the secret `{name}`; restore the key file, or run {set_it}");
        app.keyring.unseal(&place(&scope, &name), &sealed).map(|value| (name, value)).ok_or(lost)
    };
    Ok(db
        .secrets_for(pipeline, stage.acts_in(), &stage.secrets)
        .await?
        .and_then(|all| all.into_iter().map(open).collect()))
}

/// Keeps what it takes to fetch a pipeline's source sealed. The transaction is one of [`App::write_secrets`].
pub async fn keep_remote(app: &App, tx: &mut Tx, actor: &Actor, pipeline: &str, remote: &Remote) -> Result<()> {
    let scope = Scope::Source(pipeline.into());
    let url = remote.url.credentials().map(|_| remote.url.whole());
    for (name, value) in REMOTE.into_iter().zip([&url, &remote.ssh_key, &remote.known_hosts]) {
        match value {
            Some(value) => drop(put(app, tx, actor, &scope, name, value).await?),
            None => drop(tx.remove_secret(&scope.to_string(), name).await?),
        }
    }
    Ok(())
}

/// How to fetch a pipeline's source.
pub async fn remote(app: &App, pipeline: &str, url: &GitUrl) -> Result<Remote> {
    let scope = Scope::Source(pipeline.into()).to_string();
    let kept = app.store.read().await?.secrets(&scope).await?;
    let open = |name: &str| {
        let lost = || {
            Error::Unreachable(format!(
                "the server's key does not open the credentials for {url}; add the pipeline again"
            ))
        };
        kept.iter()
            .find(|it| it.info.name == name)
            .map(|it| app.keyring.unseal(&place(&scope, name), &it.sealed).ok_or_else(lost))
            .transpose()
    };
    let [whole, ssh_key, known_hosts] = REMOTE.map(open);
    // The pipeline may have been replaced since `url` was read.
    let whole = whole?.map(|whole| GitUrl::new(whole.expose())).filter(|whole| whole.key() == url.key());
    Ok(Remote { url: whole.unwrap_or(url.clone()), ssh_key: ssh_key?, known_hosts: known_hosts? })
}
