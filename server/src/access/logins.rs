//! Logins: what a browser holds in its cookie.

use std::time::Duration;

use pipeline_core::access::Role;
use pipeline_core::secret::Secret;

use super::{Actor, new_token, tokens};
use crate::app::App;
use crate::error::{Error, Result};
use crate::now;
use crate::store::{LoginKind, LoginRecord, Tx};

pub const LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);
const LINK_LIFETIME: Duration = Duration::from_secs(24 * 3600);

pub async fn actor(app: &App, login: &Secret) -> Result<Option<Actor>> {
    let login = app.store.read().await?.open_login(login.digest(), now()).await?;
    match login {
        Some(login) => tokens::actor(app, login.token).await,
        None => Ok(None),
    }
}

async fn add(mut tx: Tx, kind: LoginKind, login: &LoginRecord, lifetime: Duration) -> Result<Secret> {
    let secret = new_token();
    tx.add_login(secret.digest(), kind, login, now() + lifetime).await?;
    tx.commit().await?;
    Ok(secret)
}

/// The code of a link that logs in as this token, once.
pub async fn new_link(app: &App, token: &Secret) -> Result<Secret> {
    add(app.store.write().await?, LoginKind::Link, &LoginRecord { token: token.digest() }, LINK_LIFETIME).await
}

pub async fn with_link(app: &App, code: &Secret) -> Result<Secret> {
    let mut tx = app.store.write().await?;
    let link = tx.take_login(code.digest(), LoginKind::Link, now()).await?;
    add(tx, LoginKind::Open, &link.ok_or(Error::Unauthenticated("this link has been used or has expired"))?, LIFETIME)
        .await
}

pub async fn with_token(app: &App, token: &Secret) -> Result<Secret> {
    match tokens::actor(app, token.digest()).await? {
        Some(actor) if !actor.rights.has(Role::Runner) => {
            add(app.store.write().await?, LoginKind::Open, &LoginRecord { token: token.digest() }, LIFETIME).await
        }
        _ => Err(Error::Unauthenticated("that token does not open the dashboard")),
    }
}

pub async fn end(app: &App, login: &Secret) -> Result<()> {
    let mut tx = app.store.write().await?;
    tx.take_login(login.digest(), LoginKind::Open, now()).await?;
    tx.commit().await
}
