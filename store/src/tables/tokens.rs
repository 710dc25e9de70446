//! Tokens, of which only the digests are kept.

use pipeline_core::api::Token;
use pipeline_core::ids::Digest;

use crate::database::{Db, Tx, to_json};
use crate::error::Result;

row!(Token { id, name, rights as Json, created_by, created_at, expires_at });

impl Db {
    pub async fn token(&mut self, digest: Digest) -> Result<Option<Token>> {
        query!(Token, "SELECT * FROM tokens WHERE digest = $1", digest).optional(self).await
    }

    pub async fn token_by_id(&mut self, id: i64) -> Result<Option<Token>> {
        query!(Token, "SELECT * FROM tokens WHERE id = $1", id).optional(self).await
    }

    pub async fn tokens(&mut self) -> Result<Vec<Token>> {
        query!(Token, "SELECT * FROM tokens ORDER BY id").all(self).await
    }
}

impl Tx {
    /// Returns the token with its new id.
    pub async fn add_token(&mut self, digest: Digest, new: &Token) -> Result<Token> {
        query!(
            Token,
            "INSERT INTO tokens (digest, name, rights, created_by, created_at, expires_at)
             VALUES ($1, $2, $3, $4, $5, $6) RETURNING *",
            digest,
            new.name,
            to_json(&new.rights)?,
            new.created_by,
            new.created_at,
            new.expires_at
        )
        .one(self)
        .await
    }

    pub async fn remove_token(&mut self, id: i64) -> Result<Option<Token>> {
        query!(Token, "DELETE FROM tokens WHERE id = $1 RETURNING *", id).optional(self).await
    }
}
