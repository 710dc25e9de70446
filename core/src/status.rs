use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::ids::Malformed;

/// Where a run, a stage or an attempt stands.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    /// For its needs.
    #[default]
    Waiting,
    /// For an approval.
    Blocked,
    /// For a runner.
    Queued,
    Running,
    Passed,
    /// The user's step failed.
    Failed,
    /// The machinery failed.
    Errored,
    Cancelled,
    Skipped,
}

impl Status {
    const ALL: [Self; 9] = [
        Self::Waiting,
        Self::Blocked,
        Self::Queued,
        Self::Running,
        Self::Passed,
        Self::Failed,
        Self::Errored,
        Self::Cancelled,
        Self::Skipped,
    ];

    pub fn is_finished(self) -> bool {
        !matches!(self, Self::Waiting | Self::Blocked | Self::Queued | Self::Running)
    }

    pub fn is_red(self) -> bool {
        matches!(self, Self::Failed | Self::Errored)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Blocked => "blocked",
            Self::Queued => "queued",
            Self::Running => "running",
            Self::Passed => "passed",
            Self::Failed => "failed",
            Self::Errored => "errored",
            Self::Cancelled => "cancelled",
            Self::Skipped => "skipped",
        }
    }

    /// Stands beside every use of the status's colour.
    pub fn mark(self) -> char {
        match self {
            Self::Waiting => '·',
            Self::Blocked => '‖',
            Self::Queued => '○',
            Self::Running => '●',
            Self::Passed => '✓',
            Self::Failed => '✗',
            Self::Errored => '!',
            Self::Cancelled => '⊘',
            Self::Skipped => '–',
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Status {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        Self::ALL.into_iter().find(|status| status.as_str() == text).ok_or_else(|| Malformed::new(text, "a status"))
    }
}
