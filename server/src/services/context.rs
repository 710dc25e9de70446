//! The settings and adapters of a running server, for the services that need several of them.
//!
//! A function that needs only one takes that one. A service's own state is not here: it is passed to the service.

use std::time::Duration;

use pipeline_store::{Store, Subscription, Tx};
use tokio::sync::{Mutex, MutexGuard};
use tokio_util::sync::CancellationToken;

use crate::adapters::blobs::Blobs;
use crate::adapters::http_client::HttpClient;
use crate::adapters::keyring::Keyring;
use crate::adapters::metrics::Metrics;
use crate::adapters::mirrors::Mirrors;
use crate::config::Config;
use crate::error::{Error, Result};

pub struct Context {
    pub config: Config,
    /// Where people reach the server.
    pub url: String,
    pub store: Store,
    pub blobs: Blobs,
    pub mirrors: Mirrors,
    pub keyring: Keyring,
    /// See [`Self::write_secrets`].
    pub secrets_lock: Mutex<()>,
    pub http: HttpClient,
    pub metrics: Metrics,
    pub stopping: CancellationToken,
}

impl Context {
    /// For a change to secrets.
    /// The guard must outlive the commit, so that none is stored under a key that is being retired.
    pub async fn write_secrets(&self) -> Result<(MutexGuard<'_, ()>, Tx)> {
        Ok((self.secrets_lock.lock().await, self.store.write_alone().await?))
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
