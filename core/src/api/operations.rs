//! Readiness and retention.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::ids::RunName;
use crate::retention::Policy;
use crate::time::Timestamp;

/// The answer of `/readyz`.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Ready {
    pub version: String,
    /// By the server's clock.
    pub now: Timestamp,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Prune {
    /// Any limit that is given here puts all the server's aside, for this once.
    #[serde(flatten)]
    pub retention: Policy,
    /// Only tell what would go.
    pub dry_run: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Pruned {
    pub retention: Policy,
    /// How many runs have expired, or would.
    pub expired: usize,
    /// The first 100 of them.
    pub runs: Vec<RunName>,
    pub freed_bytes: u64,
    /// Of the logs and artifacts that stay.
    pub kept_bytes: u64,
}
