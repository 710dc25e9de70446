//! Adds users, changes what they may do, and checks who they are.

use std::net::IpAddr;

use pipeline_core::access::{Rights, Role};
use pipeline_core::api::{ChangePassword, CreateUser, Grant, User};
use pipeline_core::names::{self};
use pipeline_core::secret::Secret;
use pipeline_core::wording::shortened;
use pipeline_core::wording::suggest;

use super::{Actor, Via};
use crate::app::App;
use crate::error::{Error, Result};
use crate::now;
use crate::store::{Tx, UserRecord};

impl From<UserRecord> for Actor {
    fn from(user: UserRecord) -> Self {
        Self::new(user.about.name, if user.about.oidc { Via::Oidc } else { Via::Password }, user.about.rights)
    }
}

fn check(rights: &Rights) -> Result<()> {
    if rights.has(Role::Runner) {
        return Err(Error::Invalid("a user cannot be a runner; make a token with that role".into()));
    }
    Ok(rights.check()?)
}

async fn lock(tx: &mut Tx, name: &str) -> Result<UserRecord> {
    if let Some(user) = tx.lock_user(name).await? {
        return Ok(user);
    }
    let known = tx.users().await?;
    let help = suggest(name, "users", known.iter().map(|user| user.about.name.as_str()));
    Err(Error::NotFound(format!("there is no user `{}`; {help}", shortened(name))))
}

/// For what only the provider can change.
async fn lock_own(tx: &mut Tx, name: &str) -> Result<UserRecord> {
    let user = lock(tx, name).await?;
    let refusal =
        || format!("`{name}` logs in through OpenID Connect, and has no password here and the roles of their groups");
    if user.about.oidc { Err(Error::Conflict(refusal())) } else { Ok(user) }
}

pub async fn add(app: &App, actor: &Actor, CreateUser { name, password, rights }: CreateUser) -> Result<User> {
    names::check_identity("a user", &name)?;
    check(&rights)?;
    let (user, hash) = (User { name, rights, oidc: false, created_at: now() }, app.passwords.hash(password).await?);
    let mut tx = app.store.write().await?;
    if !tx.add_user(&user, &hash, None).await? {
        return Err(Error::Conflict(format!("there is a user `{}` already", user.name)));
    }
    tx.commit_as(actor, "user.add", format!("{} ({})", user.name, user.rights)).await?;
    Ok(user)
}

pub async fn grant(app: &App, actor: &Actor, name: &str, Grant { role, pipelines }: Grant) -> Result<User> {
    let mut tx = app.store.write().await?;
    let UserRecord { id, about: mut user, .. } = lock_own(&mut tx, name).await?;
    if pipelines.is_empty() {
        user.rights.role = role;
    }
    for pipeline in pipelines {
        match role {
            Some(role) => user.rights.pipelines.insert(pipeline, role),
            None => user.rights.pipelines.remove(&pipeline),
        };
    }
    check(&user.rights)?;
    tx.set_rights(id, &user.rights).await?;
    tx.commit_as(actor, "user.grant", format!("{} ({})", user.name, user.rights)).await?;
    Ok(user)
}

pub async fn remove(app: &App, actor: &Actor, name: &str) -> Result<User> {
    let mut tx = app.store.write().await?;
    let user = lock(&mut tx, name).await?;
    tx.remove_user(user.id).await?;
    tx.commit_as(actor, "user.remove", name).await?;
    Ok(user.about)
}

pub async fn set_password(app: &App, actor: &Actor, name: &str, password: Secret) -> Result<User> {
    let hash = app.passwords.hash(password).await?;
    let mut tx = app.store.write().await?;
    let user = lock_own(&mut tx, name).await?;
    tx.set_password(user.id, &hash).await?;
    tx.commit_as(actor, "user.password", name).await?;
    Ok(user.about)
}

pub async fn change_own_password(app: &App, actor: &Actor, request: ChangePassword) -> Result<User> {
    let (Via::Password, Some(address)) = (actor.via, actor.address) else {
        return Err(Error::Invalid(
            "this token or login has no password; log in with one, or name the user whose password to set".into(),
        ));
    };
    authenticate(app, address, &actor.name, request.current).await?;
    set_password(app, actor, &actor.name, request.password).await
}

/// The user, if the password is theirs. Failures are counted and audited.
pub async fn authenticate(app: &App, address: IpAddr, name: &str, password: Secret) -> Result<UserRecord> {
    app.passwords.throttle.charge(name, address)?;
    let user = app.store.read().await?.user(name).await?;
    let is_right = app.passwords.matches(password, user.as_ref().map(|user| user.password_hash.clone())).await?;
    match user {
        Some(user) if is_right => {
            app.passwords.throttle.refund(name, address);
            Ok(user)
        }
        _ => {
            // A name that nobody has may be a password in the wrong field.
            let subject = if user.is_some() { name } else { "an unknown user" };
            app.store.write().await?.commit_as(&stranger(address), "login.refused", subject).await?;
            Err(Error::Unauthenticated("the name or the password is wrong"))
        }
    }
}

pub fn stranger(address: IpAddr) -> Actor {
    Actor::new("anonymous", Via::Nothing, Rights::default()).at(address)
}
