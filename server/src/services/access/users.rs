//! Adds users, changes what they may do, and checks who they are.

use std::net::IpAddr;

use pipeline_core::access::{Rights, Role};
use pipeline_core::api::{ChangePassword, CreateUser, Grant, User};
use pipeline_core::names;
use pipeline_core::secret::Secret;
use pipeline_core::text::wording::{shortened, suggest};
use pipeline_store::{Store, Tx, UserRecord};

use super::{Actor, Authenticator, Via};
use crate::clock::now;
use crate::error::{Error, Result};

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

pub async fn add(
    auth: &Authenticator,
    actor: &Actor,
    CreateUser { name, password, rights }: CreateUser,
) -> Result<User> {
    names::check_identity("a user", &name)?;
    check(&rights)?;
    let user = User { name, rights, oidc: false, created_at: now() };
    let hash = auth.passwords.hash(password).await?;
    let mut tx = auth.store.write().await?;
    if !tx.add_user(&user, &hash, None).await? {
        return Err(Error::Conflict(format!("there is a user `{}` already", user.name)));
    }
    actor.commit_audited(tx, "user.add", format!("{} ({})", user.name, user.rights)).await?;
    Ok(user)
}

pub async fn grant(store: &Store, actor: &Actor, name: &str, Grant { role, pipelines }: Grant) -> Result<User> {
    let mut tx = store.write().await?;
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
    actor.commit_audited(tx, "user.grant", format!("{} ({})", user.name, user.rights)).await?;
    Ok(user)
}

pub async fn remove(store: &Store, actor: &Actor, name: &str) -> Result<User> {
    let mut tx = store.write().await?;
    let user = lock(&mut tx, name).await?;
    tx.remove_user(user.id).await?;
    actor.commit_audited(tx, "user.remove", name).await?;
    Ok(user.about)
}

pub async fn set_password(auth: &Authenticator, actor: &Actor, name: &str, password: Secret) -> Result<User> {
    let hash = auth.passwords.hash(password).await?;
    let mut tx = auth.store.write().await?;
    let user = lock_own(&mut tx, name).await?;
    tx.set_password(user.id, &hash).await?;
    actor.commit_audited(tx, "user.password", name).await?;
    Ok(user.about)
}

pub async fn change_own_password(auth: &Authenticator, actor: &Actor, request: ChangePassword) -> Result<User> {
    let (Via::Password, Some(address)) = (actor.via, actor.address) else {
        return Err(Error::Invalid(
            "this token or login has no password; log in with one, or name the user whose password to set".into(),
        ));
    };
    authenticate(auth, address, &actor.name, request.current).await?;
    set_password(auth, actor, &actor.name, request.password).await
}

/// The user, if the password is theirs. Failures are counted and audited.
pub async fn authenticate(auth: &Authenticator, address: IpAddr, name: &str, password: Secret) -> Result<UserRecord> {
    auth.passwords.throttle.charge(name, address)?;
    let user = auth.store.read().await?.user(name).await?;
    let is_right = auth.passwords.matches(password, user.as_ref().map(|user| user.password_hash.clone())).await?;
    match user {
        Some(user) if is_right => {
            auth.passwords.throttle.refund(name, address);
            Ok(user)
        }
        _ => {
            // A name that nobody has may be a password in the wrong field.
            let subject = if user.is_some() { name } else { "an unknown user" };
            anonymous(address).commit_audited(auth.store.write().await?, "login.refused", subject).await?;
            Err(Error::Unauthenticated("the name or the password is wrong"))
        }
    }
}

pub fn anonymous(address: IpAddr) -> Actor {
    Actor::new("anonymous", Via::Nothing, Rights::default()).at(address)
}
