//! Secrets, as ciphertext.

use pipeline_core::api::SecretInfo;

use super::sql::{Row, sql};
use super::{Db, Tx};
use crate::error::Result;

#[derive(Debug, Clone, PartialEq)]
pub struct Sealed {
    pub key_id: String,
    pub text: String,
}

#[derive(Debug, Clone)]
pub struct SecretRecord {
    pub scope: String,
    pub info: SecretInfo,
    pub sealed: Sealed,
}

fn secret(row: &Row) -> Result<SecretRecord> {
    Ok(SecretRecord {
        scope: row.get("scope")?,
        info: SecretInfo { name: row.get("name")?, set_by: row.get("set_by")?, set_at: row.get("set_at")? },
        sealed: Sealed { key_id: row.get("key_id")?, text: row.get("sealed")? },
    })
}

impl Db {
    pub async fn secrets(&mut self, scope: &str) -> Result<Vec<SecretRecord>> {
        sql("SELECT * FROM secrets WHERE scope = $1 ORDER BY name").with(scope).all(self, secret).await
    }

    pub async fn all_secrets(&mut self) -> Result<Vec<SecretRecord>> {
        sql("SELECT * FROM secrets").all(self, secret).await
    }
}

impl Tx {
    pub async fn put_secret(&mut self, secret: &SecretRecord) -> Result<()> {
        sql("INSERT INTO secrets (scope, name, key_id, sealed, set_by, set_at) VALUES ($1, $2, $3, $4, $5, $6)
             ON CONFLICT (scope, name) DO UPDATE SET key_id = $3, sealed = $4, set_by = $5, set_at = $6")
        .with(secret.scope.as_str())
        .with(secret.info.name.as_str())
        .with(secret.sealed.key_id.as_str())
        .with(secret.sealed.text.as_str())
        .with(secret.info.set_by.as_str())
        .with(secret.info.set_at)
        .run(self)
        .await
        .map(drop)
    }

    pub async fn remove_secrets(&mut self, scope: &str) -> Result<()> {
        sql("DELETE FROM secrets WHERE scope = $1").with(scope).run(self).await.map(drop)
    }

    pub async fn remove_secret(&mut self, scope: &str, name: &str) -> Result<Option<SecretRecord>> {
        sql("DELETE FROM secrets WHERE scope = $1 AND name = $2 RETURNING *")
            .with(scope)
            .with(name)
            .optional(self, secret)
            .await
    }
}
