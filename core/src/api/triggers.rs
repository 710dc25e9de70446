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
    /// Give this or `app`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<Secret>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub app: Option<GithubApp>,
    pub api: Option<String>,
    /// `team/shop`
    pub repository: Option<String>,
    /// Whether to keep a comment on each pull request. By default as before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub comment: Option<bool>,
    /// Whether each stage has a status of its own. By default as before, and with `app` true.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stage_statuses: Option<bool>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct GithubApp {
    /// Its app id or client id.
    pub id: String,
    /// In PEM.
    pub private_key: Secret,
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
    /// Set if the pipeline reports as a GitHub App.
    #[serde(default)]
    pub app_id: Option<String>,
    #[serde(default)]
    pub comment: bool,
    #[serde(default)]
    pub stage_statuses: bool,
    /// Set from when the forge refuses the token or the App until it accepts a call again.
    #[serde(default)]
    pub token_problem: Option<String>,
}

impl ForgeState {
    /// The options of `pipeline forge` that give it new credentials of the same sort.
    pub fn options_to_replace(&self) -> String {
        let of_app = self.app_id.as_ref().map(|id| format!("--app-id {id} --app-key FILE"));
        of_app.unwrap_or_else(|| format!("--kind {}", self.kind.as_str()))
    }
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct CheckForge {
    /// Also create or update the forge's webhook.
    pub webhook: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ForgeCheck {
    /// Why no status can be posted, or why that is not known.
    pub status_problem: Option<String>,
    /// The forge has answered that the token is not good, or lacks the right.
    pub is_refused: bool,
    /// The address that the forge now calls, if a webhook was set up.
    pub webhook_url: Option<String>,
    pub webhook_problem: Option<String>,
}
