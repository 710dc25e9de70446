//! Logins to the dashboard, and the one-time links that lead to them.

use pipeline_core::ids::Digest;
use pipeline_core::time::Timestamp;

use super::sql::{Row, sql};
use super::{Db, Tx};
use crate::error::Result;

#[derive(Debug, Clone, Copy)]
pub enum LoginKind {
    /// Can only be exchanged, once, for an open login.
    Link,
    Open,
}

impl LoginKind {
    fn as_str(self) -> &'static str {
        match self {
            Self::Link => "link",
            Self::Open => "open",
        }
    }
}

/// Whom a login acts as, and ends with.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LoginRecord {
    Token(Digest),
    User(i64),
}

fn login(row: &Row) -> Result<LoginRecord> {
    row.optional("token")?
        .map_or_else(|| row.get("user_id").map(LoginRecord::User), |token| Ok(LoginRecord::Token(token)))
}

impl Db {
    pub async fn open_login(&mut self, digest: Digest, now: Timestamp) -> Result<Option<LoginRecord>> {
        let query = sql("SELECT * FROM logins WHERE digest = $1 AND kind = 'open' AND expires_at > $2");
        query.with(digest).with(now).optional(self, login).await
    }
}

impl Tx {
    pub async fn add_login(
        &mut self,
        digest: Digest,
        kind: LoginKind,
        login: LoginRecord,
        expires_at: Timestamp,
    ) -> Result<()> {
        let (token, user) = match login {
            LoginRecord::Token(token) => (Some(token), None),
            LoginRecord::User(id) => (None, Some(id)),
        };
        let query = sql("INSERT INTO logins (digest, kind, token, user_id, expires_at) VALUES ($1, $2, $3, $4, $5)");
        query.with(digest).with(kind.as_str()).with(token).with(user).with(expires_at).run(self).await.map(drop)
    }

    /// The copy ends when the original does.
    pub async fn copy_login(&mut self, original: Digest, copy: Digest) -> Result<()> {
        let query = sql("INSERT INTO logins (digest, kind, token, user_id, expires_at)
                         SELECT $1, kind, token, user_id, expires_at FROM logins WHERE digest = $2");
        query.with(copy).with(original).run(self).await.map(drop)
    }

    /// Removes the login, and returns it if it was still good.
    pub async fn take_login(&mut self, digest: Digest, kind: LoginKind, now: Timestamp) -> Result<Option<LoginRecord>> {
        let query = sql("DELETE FROM logins WHERE digest = $1 AND kind = $2 AND expires_at > $3 RETURNING *");
        query.with(digest).with(kind.as_str()).with(now).optional(self, login).await
    }

    pub async fn forget_expired_logins(&mut self, now: Timestamp) -> Result<()> {
        sql("DELETE FROM logins WHERE expires_at <= $1").with(now).run(self).await.map(drop)
    }
}
