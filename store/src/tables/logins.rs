//! Logins to the dashboard, and the one-time links that lead to them.

use pipeline_core::ids::Digest;
use pipeline_core::time::Timestamp;

use crate::database::{Db, Tx};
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

struct LoginRow {
    token: Option<Digest>,
    user_id: Option<i64>,
}

row!(LoginRow { token, user_id });

impl LoginRow {
    fn record(self) -> Option<LoginRecord> {
        self.token.map(LoginRecord::Token).or(self.user_id.map(LoginRecord::User))
    }
}

impl Db {
    pub async fn open_login(&mut self, digest: Digest, now: Timestamp) -> Result<Option<LoginRecord>> {
        let query = query!(
            LoginRow,
            "SELECT * FROM logins WHERE digest = $1 AND kind = 'open' AND expires_at > $2",
            digest,
            now
        );
        query.optional(self).await.map(|row| row.and_then(LoginRow::record))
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
        let statement = statement!(
            "INSERT INTO logins (digest, kind, token, user_id, expires_at) VALUES ($1, $2, $3, $4, $5)",
            digest,
            kind.as_str(),
            token,
            user,
            expires_at
        );
        statement.execute(self).await
    }

    /// The copy ends when the original does.
    pub async fn copy_login(&mut self, original: Digest, copy: Digest) -> Result<()> {
        let statement = statement!(
            "INSERT INTO logins (digest, kind, token, user_id, expires_at)
             SELECT $1, kind, token, user_id, expires_at FROM logins WHERE digest = $2",
            copy,
            original
        );
        statement.execute(self).await
    }

    /// Removes the login, and returns it if it was still good.
    pub async fn take_login(&mut self, digest: Digest, kind: LoginKind, now: Timestamp) -> Result<Option<LoginRecord>> {
        let query = query!(
            LoginRow,
            "DELETE FROM logins WHERE digest = $1 AND kind = $2 AND expires_at > $3 RETURNING *",
            digest,
            kind.as_str(),
            now
        );
        query.optional(self).await.map(|row| row.and_then(LoginRow::record))
    }

    pub async fn forget_expired_logins(&mut self, now: Timestamp) -> Result<()> {
        statement!("DELETE FROM logins WHERE expires_at <= $1", now).execute(self).await
    }
}
