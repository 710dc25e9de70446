//! Tokens, of which only the digests are kept.

use pipeline_core::api::Token;
use pipeline_core::ids::Digest;

use super::sql::{Row, json, sql};
use super::{Db, Tx};
use crate::error::Result;

fn token(row: &Row) -> Result<Token> {
    Ok(Token {
        id: row.get("id")?,
        name: row.get("name")?,
        rights: row.json("rights")?,
        created_by: row.get("created_by")?,
        created_at: row.get("created_at")?,
        expires_at: row.optional("expires_at")?,
    })
}

impl Db {
    pub async fn token(&mut self, digest: Digest) -> Result<Option<Token>> {
        sql("SELECT * FROM tokens WHERE digest = $1").with(digest).optional(self, token).await
    }

    pub async fn token_by_id(&mut self, id: i64) -> Result<Option<Token>> {
        sql("SELECT * FROM tokens WHERE id = $1").with(id).optional(self, token).await
    }

    pub async fn tokens(&mut self) -> Result<Vec<Token>> {
        sql("SELECT * FROM tokens ORDER BY id").all(self, token).await
    }
}

impl Tx {
    /// Returns the token with its new id.
    pub async fn add_token(&mut self, digest: Digest, new: &Token) -> Result<Token> {
        sql("INSERT INTO tokens (digest, name, rights, created_by, created_at, expires_at) VALUES ($1, $2, $3, $4, $5, $6) RETURNING *")
            .with(digest)
            .with(new.name.as_str())
            .with(json(&new.rights)?)
            .with(new.created_by.as_str())
            .with(new.created_at)
            .with(new.expires_at)
            .one(self, token)
            .await
    }

    pub async fn remove_token(&mut self, id: i64) -> Result<Option<Token>> {
        sql("DELETE FROM tokens WHERE id = $1 RETURNING *").with(id).optional(self, token).await
    }
}
