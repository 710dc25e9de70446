//! What every request and background loop shares.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::time::Duration;

use pipeline_core::ids::Digest;
use tokio::sync::{Mutex, MutexGuard, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::access::passwords::Passwords;
use crate::access::{Actor, tokens};
use crate::blobs::Blobs;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::mirrors::Mirrors;
use crate::secrets::Keyring;
use crate::store::{Store, Subscription, Tx};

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
    pub sealing: Mutex<()>,
    pub metrics: crate::metrics::Metrics,
    /// Where people reach the server.
    pub url: String,
    /// For calls to other services.
    pub client: OnceLock<reqwest::Client>,
    /// Turns to read a large webhook.
    pub large_hooks: Semaphore,
    pub stopping: CancellationToken,
}

impl App {
    /// For a change to secrets. The guard must outlive the commit, so that none is stored under a key that is being retired.
    pub async fn write_secrets(&self) -> Result<(MutexGuard<'_, ()>, Tx)> {
        Ok((self.sealing.lock().await, self.store.write_alone().await?))
    }

    /// Made at the first use, since reading the system's certificates takes time and memory.
    pub fn client(&self) -> reqwest::Result<reqwest::Client> {
        if let Some(client) = self.client.get() {
            return Ok(client.clone());
        }
        crate::choose_tls_provider();
        // A redirect would take the token along.
        let client =
            reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).timeout(Duration::from_secs(30));
        let client = client.user_agent(concat!("pipeline/", env!("CARGO_PKG_VERSION"))).build()?;
        Ok(self.client.get_or_init(|| client).clone())
    }

    /// Holds a request until there is news (`true`) or the time is up (`false`).
    pub async fn wait(&self, news: &mut Subscription, at_most: Duration) -> Result<bool> {
        tokio::select! {
            () = news.next() => Ok(true),
            () = tokio::time::sleep(at_most) => Ok(false),
            () = self.stopping.cancelled() => Err(Error::Stopping),
        }
    }
}
