//! Finds out who is calling, and keeps the record of what they did.

pub mod logins;
pub mod oidc;
mod passwords;
mod throttle;
pub mod tokens;
pub mod users;

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;

use pipeline_core::access::{Rights, Role};
use pipeline_core::api::AuditEntry;
use pipeline_core::ids::Digest;
use pipeline_core::secret::Secret;
use pipeline_store::{Store, Tx};

use crate::error::Result;

/// The name of the server's own admin token.
pub const ADMIN: &str = "admin";

/// Whoever a request comes from.
#[derive(Debug, Clone)]
pub struct Actor {
    pub name: String,
    pub via: Via,
    pub rights: Rights,
    pub address: Option<IpAddr>,
}

/// What vouches for an actor. Names alone do not tell: a token may be named like a user.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Via {
    /// The server itself, or one of its own tokens.
    Server,
    Token(i64),
    Password,
    Oidc,
    /// The link in a mail about a break.
    Link,
    Nothing,
}

impl fmt::Display for Via {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Server => f.write_str("built-in"),
            Self::Token(id) => write!(f, "token {id}"),
            Self::Password => f.write_str("password"),
            Self::Oidc => f.write_str("oidc"),
            Self::Link => f.write_str("link"),
            Self::Nothing => f.write_str("none"),
        }
    }
}

impl Actor {
    pub fn new(name: impl Into<String>, via: Via, rights: Rights) -> Self {
        Self { name: name.into(), via, rights, address: None }
    }

    /// For what the server does on its own.
    pub fn server() -> Self {
        Self::on_its_own("server")
    }

    /// The same, named for its reason: `push`, `schedule`.
    pub fn on_its_own(reason: &str) -> Self {
        Self::new(reason, Via::Server, Rights::everywhere(Role::Admin))
    }

    pub fn at(self, address: IpAddr) -> Self {
        Self { address: Some(address), ..self }
    }

    pub fn sees(&self, pipeline: &str) -> bool {
        self.rights.has_on(pipeline, Role::Viewer)
    }
}

impl Actor {
    /// Commits with an entry in the audit log, so that there is never one without the other.
    pub async fn commit_audited(&self, mut tx: Tx, action: &str, subject: impl fmt::Display) -> Result<()> {
        let entry = AuditEntry {
            id: 0,
            at: crate::clock::now(),
            actor: self.name.clone(),
            via: self.via.to_string(),
            address: self.address.map(|address| address.to_string()),
            action: action.into(),
            subject: subject.to_string(),
        };
        tx.add_audit(entry).await?;
        Ok(tx.commit().await?)
    }
}

/// What it takes to tell who is calling.
pub struct Authenticator {
    store: Store,
    /// The admin token and the built-in runner's token, which are not in the database.
    own_tokens: HashMap<Digest, Actor>,
    recent_tokens: tokens::Recent,
    passwords: passwords::Passwords,
}

impl Authenticator {
    pub fn new(store: Store, admin_token: &Secret, runner_token: &Secret) -> Self {
        let own = |name, role| Actor::new(name, Via::Server, Rights::everywhere(role));
        let own_tokens =
            [(admin_token.digest(), own(ADMIN, Role::Admin)), (runner_token.digest(), own("built-in", Role::Runner))];
        Self { store, own_tokens: own_tokens.into(), recent_tokens: Default::default(), passwords: Default::default() }
    }
}
