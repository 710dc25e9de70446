//! Makes, checks and revokes tokens.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use pipeline_core::access::Role;
use pipeline_core::api::{CreateToken, NewToken, Token};
use pipeline_core::ids::Digest;
use pipeline_core::names;
use pipeline_store::{Db, Store};

use super::{Actor, Authenticator, Via};
use crate::clock::now;
use crate::error::{Error, Result};
use crate::random::new_token;

/// Runners' tokens that were good a moment ago. A busy runner calls hundreds of times a second.
#[derive(Default)]
pub struct Recent(Mutex<HashMap<Digest, (Token, Instant)>>);

impl Recent {
    /// Also how long another server on the same database may still take a revoked runner token.
    const TRUSTED_FOR: Duration = Duration::from_secs(1);

    fn tokens(&self) -> MutexGuard<'_, HashMap<Digest, (Token, Instant)>> {
        self.0.lock()
    }

    fn get(&self, digest: Digest) -> Option<Token> {
        self.tokens()
            .get(&digest)
            .filter(|(_, read)| read.elapsed() < Self::TRUSTED_FOR)
            .map(|(token, _)| token.clone())
    }
}

/// Who the token with this digest stands for, if it is still good.
pub async fn actor(auth: &Authenticator, digest: Digest) -> Result<Option<Actor>> {
    if let Some(actor) = auth.own_tokens.get(&digest) {
        return Ok(Some(actor.clone()));
    }
    let mut token = auth.recent_tokens.get(digest);
    if token.is_none() {
        token = auth.store.read().await?.token(digest).await?;
        if let Some(token) = token.as_ref().filter(|token| token.rights.has(Role::Runner)) {
            auth.recent_tokens.tokens().insert(digest, (token.clone(), Instant::now()));
        }
    }
    let token = token.filter(is_current);
    Ok(token.map(|token| Actor::new(token.name, Via::Token(token.id), token.rights)))
}

pub const NOT_GOOD: Error = Error::Unauthenticated("the token is unknown, revoked or expired");

fn is_current(token: &Token) -> bool {
    token.expires_at.is_none_or(|end| end > now())
}

/// For a request that has been held since its token was checked.
pub async fn check_still_good(db: &mut Db, actor: &Actor) -> Result<()> {
    match actor.via {
        Via::Token(id) => db.token_by_id(id).await?.filter(is_current).map(drop).ok_or(NOT_GOOD),
        _ => Ok(()),
    }
}

pub async fn create(store: &Store, actor: &Actor, request: CreateToken) -> Result<NewToken> {
    let CreateToken { name, rights, expires_in } = request;
    names::check_identity("a token", &name)?;
    rights.check()?;
    if rights.role.is_none() && rights.pipelines.is_empty() {
        return Err(Error::Invalid("a token needs a `role`: viewer, operator, admin or runner".into()));
    }
    let not_a_duration = |_| Error::Invalid("a token's lifetime is a number and a unit, such as 12h or 90d".into());
    let lifetime = expires_in.map(|text| humantime::parse_duration(&text)).transpose().map_err(not_a_duration)?;
    let expires_at = lifetime.map(|lifetime| now() + lifetime);

    let token = new_token();
    let about = Token { id: 0, name, rights, created_by: actor.name.clone(), created_at: now(), expires_at };
    let mut tx = store.write().await?;
    let about = tx.add_token(token.digest(), &about).await?;
    actor.commit_audited(tx, "token.create", described(&about)).await?;
    Ok(NewToken { token, about })
}

pub async fn revoke(auth: &Authenticator, actor: &Actor, id: i64) -> Result<Token> {
    let mut tx = auth.store.write().await?;
    let token =
        tx.remove_token(id).await?.ok_or_else(|| Error::NotFound(format!("there is no token with the id {id}")))?;
    actor.commit_audited(tx, "token.revoke", described(&token)).await?;
    auth.recent_tokens.tokens().clear();
    Ok(token)
}

fn described(token: &Token) -> String {
    format!("token {}, {} ({})", token.id, token.name, token.rights)
}
