//! What started a run.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::formats::webhooks::is_unmerged;
use crate::git::ObjectId;
use crate::ids::Malformed;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum TriggerEvent {
    Push,
    Tag,
    PullRequest,
    Schedule,
    Upstream,
    #[default]
    Manual,
    Try,
}

impl TriggerEvent {
    const ALL: [Self; 7] =
        [Self::Push, Self::Tag, Self::PullRequest, Self::Schedule, Self::Upstream, Self::Manual, Self::Try];
    pub const NAMES: [&str; 7] = ["push", "tag", "pull_request", "schedule", "upstream", "manual", "try"];

    pub fn as_str(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// The event of a push that moves this ref.
    pub fn of_push(git_ref: &str) -> Self {
        if git_ref.starts_with("refs/tags/") {
            Self::Tag
        } else if is_unmerged(git_ref) {
            Self::PullRequest
        } else {
            Self::Push
        }
    }
}

impl fmt::Display for TriggerEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for TriggerEvent {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        Self::ALL.into_iter().find(|event| event.as_str() == text).ok_or_else(|| Malformed::new(text, "an event"))
    }
}

/// Pinned when the run is created.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Cause {
    pub event: TriggerEvent,
    /// The branch that a pull request is to be merged into, such as `main`.
    pub base_branch: Option<String>,
    /// The merge base of the pull request and that branch.
    pub base_commit: Option<ObjectId>,
    /// The branch that a pull request comes from, if a webhook has named it and it is not a fork's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub head_branch: Option<String>,
}

impl Cause {
    /// For a run of version 0.1.0, which stored only who triggered it.
    pub fn inferred(triggered_by: &str, git_ref: Option<&str>) -> Self {
        let event = match triggered_by {
            "push" => TriggerEvent::of_push(git_ref.unwrap_or_default()),
            "schedule" => TriggerEvent::Schedule,
            "upstream" => TriggerEvent::Upstream,
            _ => TriggerEvent::Manual,
        };
        Self { event, ..Self::default() }
    }
}
