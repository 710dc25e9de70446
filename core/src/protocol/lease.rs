//! The timing of a lease. Server and runner derive every interval from its one length.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How long an attempt stays its runner's after the server last heard of it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Lease(
    #[serde(with = "crate::time::as_text")]
    #[schemars(with = "String")]
    pub Duration,
);

impl Default for Lease {
    fn default() -> Self {
        Self(Duration::from_secs(120))
    }
}

impl Lease {
    /// How long the server holds a heartbeat or a claim for which it has no news. Proxies give up after a minute.
    pub fn heartbeat(self) -> Duration {
        (self.0 / 12).min(Duration::from_secs(45))
    }

    /// The longest pause between two tries to reach the server.
    pub fn max_backoff(self) -> Duration {
        self.0 / 48
    }

    /// A runner stops an attempt this long after it sent the last heartbeat that was answered.
    pub fn stop_after(self) -> Duration {
        self.0 - self.0 / 6
    }

    /// The time from TERM to KILL when a runner stops for that reason. It ends before the lease does.
    pub fn stop_grace(self) -> Duration {
        self.0 / 12
    }

    /// A runner that has not called for this long is offline.
    pub fn online_window(self) -> Duration {
        self.0 / 4
    }
}
