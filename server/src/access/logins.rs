//! Logins: what a browser holds in its cookie, and what `pipeline login --user` saves.

use std::net::IpAddr;
use std::time::Duration;

use pipeline_core::access::Role;
use pipeline_core::secret::Secret;

use super::{Actor, new_token, tokens, users};
use crate::app::App;
use crate::error::{Error, Result};
use crate::now;
use crate::store::{LoginKind, LoginRecord, Tx};

pub const LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);
const LINK_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// Rights are read anew each time, so a change to them holds at once.
pub async fn actor(app: &App, login: &Secret) -> Result<Option<Actor>> {
    let login = app.store.read().await?.open_login(login.digest(), now()).await?;
    match login {
        Some(LoginRecord::Token(token)) => tokens::actor(app, token).await,
        Some(LoginRecord::User(id)) => Ok(app.store.read().await?.user_by_id(id).await?.map(Actor::from)),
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
    tx.commit_as(&actor, "login", how).await?;
    Ok(secret)
}

/// The code of a link that logs in as this token, once.
pub async fn new_link(app: &App, token: &Secret) -> Result<Secret> {
    let (code, mut tx) = (new_token(), app.store.write().await?);
    tx.add_login(code.digest(), LoginKind::Link, LoginRecord::Token(token.digest()), now() + LINK_LIFETIME).await?;
    tx.commit().await?;
    Ok(code)
}

pub async fn with_link(app: &App, address: IpAddr, code: &Secret) -> Result<Secret> {
    let mut tx = app.store.write().await?;
    let link = tx.take_login(code.digest(), LoginKind::Link, now()).await?;
    match link {
        Some(login @ LoginRecord::Token(token)) if let Some(admin) = app.own_tokens.get(&token) => {
            open(tx, login, admin.clone().at(address), "with a one-time link", LIFETIME).await
        }
        _ => Err(Error::Unauthenticated("this link has been used or has expired")),
    }
}

pub async fn with_token(app: &App, address: IpAddr, token: &Secret) -> Result<Secret> {
    // No user has this name, and it is the address's own, so one guesser does not lock the form for all.
    let name = format!("a token from {address}");
    app.passwords.throttle.charge(&name, address)?;
    let actor = tokens::actor(app, token.digest()).await?.filter(|actor| !actor.rights.has(Role::Runner));
    let tx = app.store.write().await?;
    let Some(actor) = actor else {
        tx.commit_as(&users::stranger(address), "login.refused", "a token").await?;
        return Err(Error::Unauthenticated("that token does not open the dashboard"));
    };
    app.passwords.throttle.refund(&name, address);
    open(tx, LoginRecord::Token(token.digest()), actor.at(address), "with a token", LIFETIME).await
}

pub async fn with_password(app: &App, address: IpAddr, name: &str, password: Secret) -> Result<Secret> {
    let user = users::authenticate(app, address, name, password).await?;
    let mut tx = app.store.write().await?;
    // A password that was changed during the check must not leave a login behind.
    if tx.lock_user(name).await?.is_none_or(|now| now.password_hash != user.password_hash) {
        return Err(Error::Unauthenticated("the password has just been changed"));
    }
    open(tx, LoginRecord::User(user.id), Actor::from(user).at(address), "with a password", LIFETIME).await
}

/// Another for the same person, which ends when this one would.
pub async fn copy(app: &App, actor: &Actor, login: &Secret) -> Result<Secret> {
    let (copy, mut tx) = (new_token(), app.store.write().await?);
    tx.copy_login(login.digest(), copy.digest()).await?;
    tx.commit_as(actor, "login", "for the command line").await.map(|()| copy)
}

/// Does nothing to a token that is not a login.
pub async fn end(app: &App, actor: &Actor, login: &Secret) -> Result<()> {
    let mut tx = app.store.write().await?;
    match tx.take_login(login.digest(), LoginKind::Open, now()).await? {
        Some(_) => tx.commit_as(actor, "logout", "").await,
        None => Ok(()),
    }
}
