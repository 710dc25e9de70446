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
    /// How many artifacts of other runs are past their `keep`, and have been removed or would be.
    #[serde(default)]
    pub expired_artifacts: usize,
    /// The policies of the pipelines that have their own.
    #[serde(default)]
    pub pipelines: std::collections::BTreeMap<String, Policy>,
    pub freed_bytes: u64,
    /// Of the logs and artifacts that stay.
    pub kept_bytes: u64,
}

/// How long a pipeline's logs and artifacts are kept.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PipelineRetention {
    pub retention: Policy,
    /// `false` if the pipeline follows the server's policy.
    pub is_own: bool,
}
