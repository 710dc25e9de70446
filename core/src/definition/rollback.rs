//! What makes a run a rollback, and the approval that it may carry.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::time::Timestamp;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Rollback {
    pub environment: String,
    /// The number of the run whose artifacts and settings go out again.
    pub to: i64,
    pub undoes_migrations: bool,
    /// The scripts that the databases had and that run lacks, when it was asked for.
    pub schema_ahead: Vec<String>,
    pub reason: Option<String>,
    /// Asking for it counts as one, from someone who may approve.
    pub approval: Option<Approval>,
    /// The time of the freeze that does not hold it.
    pub despite: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Approval {
    /// `false` is a rejection.
    #[serde(rename = "approved")]
    pub is_given: bool,
    pub by: String,
    pub at: Timestamp,
    pub reason: Option<String>,
}

impl std::fmt::Display for Approval {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} by {}", if self.is_given { "approved" } else { "rejected" }, self.by)?;
        self.reason.iter().try_for_each(|reason| write!(f, ": {reason}"))
    }
}
