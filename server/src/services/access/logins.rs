//! Logins: what a browser holds in its cookie, and what `pipeline login --user` saves.

use std::net::IpAddr;
use std::time::Duration;

use pipeline_core::access::Role;
use pipeline_core::secret::Secret;
use pipeline_store::{LoginKind, LoginRecord, Store, Tx};

use super::{Actor, Authenticator, tokens, users};
use crate::clock::now;
use crate::error::{Error, Result};
use crate::random::new_token;

pub const LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);
const LINK_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// Rights are read anew each time, so a change to them holds at once.
pub async fn actor(auth: &Authenticator, login: &Secret) -> Result<Option<Actor>> {
    let login = auth.store.read().await?.open_login(login.digest(), now()).await?;
    match login {
        Some(LoginRecord::Token(token)) => tokens::actor(auth, token).await,
        Some(LoginRecord::User(id)) => Ok(auth.store.read().await?.user_by_id(id).await?.map(Actor::from)),
        None => Ok(None),
    }
}

pub(super) async fn open(
    mut tx: Tx,
    login: LoginRecord,
    actor: Actor,
    how: &str,
    lifetime: Duration,
) -> Result<Secret> {
    let secret = new_token();
    tx.add_login(secret.digest(), LoginKind::Open, login, now() + lifetime).await?;
    actor.commit_audited(tx, "login", how).await?;
    Ok(secret)
}

/// The code of a link that logs in as this token, once.
pub async fn new_link(store: &Store, token: &Secret) -> Result<Secret> {
    let code = new_token();
    let mut tx = store.write().await?;
    tx.add_login(code.digest(), LoginKind::Link, LoginRecord::Token(token.digest()), now() + LINK_LIFETIME).await?;
    tx.commit().await?;
    Ok(code)
}

pub async fn with_link(auth: &Authenticator, address: IpAddr, code: &Secret) -> Result<Secret> {
    let mut tx = auth.store.write().await?;
    let link = tx.take_login(code.digest(), LoginKind::Link, now()).await?;
    match link {
        Some(login @ LoginRecord::Token(token)) if let Some(admin) = auth.own_tokens.get(&token) => {
            open(tx, login, admin.clone().at(address), "with a one-time link", LIFETIME).await
        }
        _ => Err(Error::Unauthenticated("this link has been used or has expired")),
    }
}

pub async fn with_token(auth: &Authenticator, address: IpAddr, token: &Secret) -> Result<Secret> {
    // No user has this name, and it is the address's own, so one guesser does not lock the form for all.
    let name = format!("a token from {address}");
    auth.passwords.throttle.charge(&name, address)?;
    let actor = tokens::actor(auth, token.digest()).await?.filter(|actor| !actor.rights.has(Role::Runner));
    let tx = auth.store.write().await?;
    let Some(actor) = actor else {
        users::anonymous(address).commit_audited(tx, "login.refused", "a token").await?;
        return Err(Error::Unauthenticated("that token does not open the dashboard"));
    };
    auth.passwords.throttle.refund(&name, address);
    open(tx, LoginRecord::Token(token.digest()), actor.at(address), "with a token", LIFETIME).await
}

pub async fn with_password(auth: &Authenticator, address: IpAddr, name: &str, password: Secret) -> Result<Secret> {
    let user = users::authenticate(auth, address, name, password).await?;
    let mut tx = auth.store.write().await?;
    // A password that was changed during the check must not leave a login behind.
    if tx.lock_user(name).await?.is_none_or(|now| now.password_hash != user.password_hash) {
        return Err(Error::Unauthenticated("the password has just been changed"));
    }
    open(tx, LoginRecord::User(user.id), Actor::from(user).at(address), "with a password", LIFETIME).await
}

/// Another for the same person, which ends when this one would.
pub async fn copy(store: &Store, actor: &Actor, login: &Secret) -> Result<Secret> {
    let copy = new_token();
    let mut tx = store.write().await?;
    tx.copy_login(login.digest(), copy.digest()).await?;
    actor.commit_audited(tx, "login", "for the command line").await.map(|()| copy)
}

/// Does nothing to a token that is not a login.
pub async fn end(store: &Store, actor: &Actor, login: &Secret) -> Result<()> {
    let mut tx = store.write().await?;
    match tx.take_login(login.digest(), LoginKind::Open, now()).await? {
        Some(_) => actor.commit_audited(tx, "logout", "").await,
        None => Ok(()),
    }
}
