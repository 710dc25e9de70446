//! Tokens, users, secrets and the audit log.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::access::{Rights, Role};
use crate::secret::Secret;
use crate::time::Timestamp;

/// The caller, as the server sees it.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Whoami {
    pub name: String,
    #[serde(flatten)]
    pub rights: Rights,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CreateToken {
    pub name: String,
    #[serde(flatten)]
    pub rights: Rights,
    /// A duration such as `90d`. Without it the token lasts until it is revoked.
    #[serde(default)]
    pub expires_in: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Token {
    pub id: i64,
    pub name: String,
    #[serde(flatten)]
    pub rights: Rights,
    pub created_by: String,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
}

/// The only answer that holds the token itself.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NewToken {
    pub token: Secret,
    #[serde(flatten)]
    pub about: Token,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Tokens {
    pub tokens: Vec<Token>,
    /// With `?limit=`: pass this as `?after=` for the next page.
    pub next: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Credentials {
    pub name: String,
    pub password: Secret,
}

/// Serves as a bearer token, with the user's rights as they are at each call.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NewLogin {
    pub token: Secret,
    pub expires_at: Timestamp,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CreateUser {
    pub name: String,
    pub password: Secret,
    #[serde(flatten)]
    pub rights: Rights,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct User {
    pub name: String,
    #[serde(flatten)]
    pub rights: Rights,
    /// The user logs in through OpenID Connect, and has the roles of their groups there.
    pub oidc: bool,
    pub created_at: Timestamp,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Users {
    pub users: Vec<User>,
    /// With `?limit=`: pass this as `?after=` for the next page.
    pub next: Option<String>,
}

/// Sets a user's role on these pipelines, or with none on the whole server. A null role takes it away.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("required" = ["role"]))]
pub struct Grant {
    #[serde(deserialize_with = "Option::deserialize")]
    pub role: Option<Role>,
    #[serde(default)]
    pub pipelines: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SetPassword {
    pub password: Secret,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ChangePassword {
    pub current: Secret,
    pub password: Secret,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SetSecret {
    pub value: Secret,
}

/// All that is ever told of a secret.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct SecretInfo {
    pub name: String,
    pub set_by: String,
    pub set_at: Timestamp,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Secrets {
    pub secrets: Vec<SecretInfo>,
    /// With `?limit=`: pass this as `?after=` for the next page.
    pub next: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Rotated {
    pub resealed: usize,
    /// Secrets whose key was lost before. They must be set again.
    pub unreadable: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct AuditEntry {
    pub id: i64,
    pub at: Timestamp,
    pub actor: String,
    /// `password`, `oidc`, `token 3`, `built-in` or `none`.
    pub via: String,
    pub address: Option<String>,
    pub action: String,
    pub subject: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Audit {
    /// Newest first.
    pub entries: Vec<AuditEntry>,
    /// Pass this as `?before=` for the next page.
    pub next: Option<i64>,
}
