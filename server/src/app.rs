//! What every request and background loop shares.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::time::Duration;

use pipeline_core::ids::Digest;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::access::passwords::Passwords;
use crate::access::{Actor, tokens};
use crate::blobs::Blobs;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::mirrors::Mirrors;
use crate::secrets::Keyring;
use crate::store::{Store, Subscription};

pub struct App {
    pub config: Config,
    pub store: Store,
    pub lobby: crate::scheduler::lobby::Lobby,
    pub blobs: Blobs,
    pub mirrors: Mirrors,
    /// The admin token and the built-in runner's, which are not in the database.
    pub own_tokens: HashMap<Digest, Actor>,
    pub recent_tokens: tokens::Recent,
    pub glances: crate::overview::glances::Cache,
    pub deployments: crate::environments::view::Cache,
    pub passwords: Passwords,
    pub keyring: Keyring,
    /// Where people reach the server.
    pub url: String,
    /// For calls to forges.
    pub client: OnceLock<reqwest::Client>,
    /// Turns to read a large webhook.
    pub large_hooks: Semaphore,
    pub stopping: CancellationToken,
}

impl App {
    /// Holds a request until there is news (`true`) or the time is up (`false`).
    pub async fn wait(&self, news: &mut Subscription, at_most: Duration) -> Result<bool> {
        tokio::select! {
            () = news.next() => Ok(true),
            () = tokio::time::sleep(at_most) => Ok(false),
            () = self.stopping.cancelled() => Err(Error::Stopping),
        }
    }
}
