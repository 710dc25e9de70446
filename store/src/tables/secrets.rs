//! Secrets, as ciphertext.

use std::fmt;

use pipeline_core::api::SecretInfo;
use pipeline_core::time::Timestamp;

use crate::database::{Db, Tx};
use crate::error::Result;

#[derive(Debug, Clone, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    Pipeline(String),
    Environment(String),
    /// What the server itself needs for a pipeline's repository and forge. No stage is given these.
    Source(String),
    /// The key and recipe of the fleet with this id.
    Fleet(String),
    /// The key that signs provenance.
    Server,
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pipeline(name) => write!(f, "pipeline {name}"),
            Self::Environment(name) => write!(f, "environment {name}"),
            Self::Source(name) => write!(f, "source {name}"),
            Self::Fleet(id) => write!(f, "fleet {id}"),
            Self::Server => f.write_str("server"),
        }
    }
}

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

struct SecretRow {
    scope: String,
    name: String,
    set_by: String,
    set_at: Timestamp,
    key_id: String,
    sealed: String,
}

row!(SecretRow { scope, name, set_by, set_at, key_id, sealed });

impl From<SecretRow> for SecretRecord {
    fn from(row: SecretRow) -> Self {
        Self {
            scope: row.scope,
            info: SecretInfo { name: row.name, set_by: row.set_by, set_at: row.set_at },
            sealed: Sealed { key_id: row.key_id, text: row.sealed },
        }
    }
}

fn secrets_of(rows: Vec<SecretRow>) -> Vec<SecretRecord> {
    rows.into_iter().map(SecretRecord::from).collect()
}

impl Db {
    pub async fn secrets(&mut self, scope: &str) -> Result<Vec<SecretRecord>> {
        query!(SecretRow, "SELECT * FROM secrets WHERE scope = $1 ORDER BY name", scope).all(self).await.map(secrets_of)
    }

    pub async fn all_secrets(&mut self) -> Result<Vec<SecretRecord>> {
        query!(SecretRow, "SELECT * FROM secrets").all(self).await.map(secrets_of)
    }
}

impl Tx {
    pub async fn put_secret(&mut self, secret: &SecretRecord) -> Result<()> {
        statement!(
            "INSERT INTO secrets (scope, name, key_id, sealed, set_by, set_at) VALUES ($1, $2, $3, $4, $5, $6)
             ON CONFLICT (scope, name) DO UPDATE SET key_id = $3, sealed = $4, set_by = $5, set_at = $6",
            secret.scope,
            secret.info.name,
            secret.sealed.key_id,
            secret.sealed.text,
            secret.info.set_by,
            secret.info.set_at
        )
        .execute(self)
        .await
    }

    pub async fn remove_secrets(&mut self, scope: &str) -> Result<()> {
        statement!("DELETE FROM secrets WHERE scope = $1", scope).execute(self).await
    }

    pub async fn remove_secret(&mut self, scope: &str, name: &str) -> Result<Option<SecretRecord>> {
        query!(SecretRow, "DELETE FROM secrets WHERE scope = $1 AND name = $2 RETURNING *", scope, name)
            .optional(self)
            .await
            .map(|row| row.map(SecretRecord::from))
    }
}
