//! Secrets, as ciphertext.

use std::fmt;

use pipeline_core::api::SecretInfo;
use pipeline_core::names;

use super::sql::{Row, sql};
use super::{Db, Tx};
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

fn secret(row: &Row) -> Result<SecretRecord> {
    Ok(SecretRecord {
        scope: row.get("scope")?,
        info: SecretInfo { name: row.get("name")?, set_by: row.get("set_by")?, set_at: row.get("set_at")? },
        sealed: Sealed { key_id: row.get("key_id")?, text: row.get("sealed")? },
    })
}

impl Db {
    /// The secrets with these names, or which is not set. An environment's hide the pipeline's.
    pub async fn secrets_for(
        &mut self,
        pipeline: &str,
        environment: Option<&str>,
        wanted: &[String],
    ) -> Result<Result<Vec<SecretRecord>, String>> {
        let own = Scope::Pipeline(names::owner(pipeline).into());
        let scopes: Vec<Scope> =
            environment.map(|name| Scope::Environment(name.into())).into_iter().chain([own]).collect();
        let mut stored = Vec::new();
        for scope in scopes.iter().filter(|_| !wanted.is_empty()) {
            stored.extend(self.secrets(&scope.to_string()).await?);
        }
        let find = |name: &String| {
            let unset = || {
                format!("the secret `{name}` is not set; run `pipeline secret set {name} --{}`, then retry", scopes[0])
            };
            stored.iter().find(|secret| secret.info.name == *name).cloned().ok_or_else(unset)
        };
        Ok(wanted.iter().map(find).collect())
    }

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
