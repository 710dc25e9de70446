//! Webhooks, their deliveries, and commit statuses.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::formats::webhooks::{Forge, Hint};
use crate::ids::RunName;
use crate::secret::Secret;
use crate::time::Timestamp;

/// With neither, the secret stays as it is, and is made if there is none.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SetHook {
    pub rotate: bool,
    /// For a forge that makes the secret itself.
    pub secret: Option<Secret>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Hook {
    pub secret: Secret,
    /// For each forge, the path on the server that it is to call.
    pub paths: BTreeMap<String, String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Delivery {
    pub id: i64,
    pub received_at: Timestamp,
    /// The pipeline whose hook was called.
    pub pipeline: String,
    pub forge: Forge,
    pub forge_id: String,
    pub hints: Vec<Hint>,
    /// Null until the repository has been looked at.
    pub outcomes: Option<Vec<DeliveryOutcome>>,
}

/// What one pipeline did about one ref.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DeliveryOutcome {
    pub pipeline: String,
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub run: Option<RunName>,
    /// Why it started nothing.
    pub reason: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Deliveries {
    /// Newest first.
    pub deliveries: Vec<Delivery>,
    /// Pass this as `?before=` for the next page.
    pub next: Option<i64>,
}

/// Where a pipeline's commit statuses go. What is left out is taken from its source's address.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SetForge {
    pub kind: Forge,
    pub token: Secret,
    pub api: Option<String>,
    /// `team/shop`
    pub repository: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ForgeState {
    pub kind: Forge,
    pub api: String,
    pub repository: String,
    /// Statuses that have not been delivered yet.
    pub pending: usize,
    /// Of the latest that met with trouble and is undelivered.
    pub last_error: Option<String>,
}
