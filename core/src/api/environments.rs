//! Environments, gates and settings.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Run;
use crate::Variables;
use crate::definition::{Approval, Labels, Rollback};
use crate::environments::{Environment, Rules};
use crate::git::{Change, ObjectId};
use crate::ids::RunName;
use crate::run::{Artifact, Status};
use crate::settings::Explained;
use crate::text::quoting::in_url;
use crate::time::Timestamp;

pub fn environment_path(environment: &str) -> String {
    format!("/environments/{}", in_url(environment))
}

/// What is left out stays as it is.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SetEnvironment {
    pub pipelines: Option<BTreeSet<String>>,
    /// Pipelines to add to those.
    pub allow: BTreeSet<String>,
    pub branches: Option<Vec<String>>,
    pub tags: Option<Vec<String>>,
    pub approval: Option<bool>,
    pub approvers: Option<BTreeSet<String>>,
    pub not_author: Option<bool>,
    pub runs_on: Option<Labels>,
}

impl SetEnvironment {
    pub fn applied_to(self, mut rules: Rules) -> Rules {
        // No approval means no gate at all.
        if self.approval == Some(false) {
            (rules.approvers, rules.not_author) = Default::default();
        }
        let rules = Rules {
            pipelines: &self.pipelines.unwrap_or(rules.pipelines) | &self.allow,
            branches: self.branches.unwrap_or(rules.branches),
            tags: self.tags.unwrap_or(rules.tags),
            approval: self.approval.unwrap_or(rules.approval),
            approvers: self.approvers.unwrap_or(rules.approvers),
            not_author: self.not_author.unwrap_or(rules.not_author),
            runs_on: self.runs_on.unwrap_or(rules.runs_on),
        };
        Rules { approval: rules.has_gate(), ..rules }
    }
}

/// With what of it the caller may see.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct EnvironmentState {
    #[serde(flatten)]
    pub environment: Environment,
    pub locked_by: Option<RunName>,
    /// For each pipeline, its last deployment that passed.
    pub current: Vec<Deployment>,
    /// Later ones that did not pass, and may have left parts of themselves.
    pub failed_since: Vec<Deployment>,
    pub waiting: Vec<Waiting>,
    pub schemas: Vec<SchemaState>,
    /// Newest first. Empty in a list of environments.
    pub history: Vec<Deployment>,
    /// Pass this as `?before=` for the next page of the history.
    pub next: Option<i64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Environments {
    pub environments: Vec<EnvironmentState>,
    /// With `?limit=`: pass this as `?after=` for the next page.
    pub next: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Deployment {
    pub id: i64,
    pub environment: String,
    pub pipeline: String,
    pub number: i64,
    pub status: Status,
    /// The run that it deployed again, if it is a rollback.
    pub rollback_to: Option<i64>,
    pub commit: Option<ObjectId>,
    pub subject: Option<String>,
    pub author: Option<String>,
    /// The inputs of its stages.
    pub artifacts: Vec<Artifact>,
    pub triggered_by: String,
    pub approval: Option<Approval>,
    pub started_at: Timestamp,
    pub finished_at: Option<Timestamp>,
}

impl Deployment {
    pub fn run(&self) -> RunName {
        RunName { pipeline: self.pipeline.clone(), number: self.number }
    }

    /// The run that built what it deployed.
    pub fn origin(&self) -> i64 {
        self.rollback_to.unwrap_or(self.number)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Waiting {
    pub run: RunName,
    pub stage: String,
    pub status: Status,
    pub reason: String,
    pub awaits_approval: bool,
}

/// A database, as the last `migrate` step in the environment left it.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct SchemaState {
    pub pipeline: String,
    pub path: String,
    /// The name of its last numbered script.
    pub at: Option<String>,
    /// The scripts that it has and the current deployment lacks.
    pub ahead: Vec<String>,
    pub half_applied: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Reason {
    pub reason: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AskRollback {
    /// Needed if several have deployed there.
    pub pipeline: Option<String>,
    /// A run's number. By default the one that was there before.
    pub to: Option<i64>,
    pub undo_migrations: bool,
    /// Go through a freeze.
    pub force: bool,
    pub reason: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RolledBack {
    pub run: Run,
    /// The scripts that the databases have and the earlier run lacks.
    pub schema_ahead: Vec<String>,
}

/// What an approval would let out.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Review {
    pub stage: String,
    pub environment: Option<String>,
    /// What the pipeline has there now.
    pub replaces: Option<Deployment>,
    /// Newest first, and at most 100.
    pub commits: Vec<Change>,
    /// Those that are there now, and would be gone.
    pub removed_commits: Vec<Change>,
    pub artifacts: Vec<Artifact>,
    pub params: Variables,
    pub migrations: Vec<PendingMigrations>,
    #[serde(default)]
    pub catalog_diffs: Vec<ReviewedDiff>,
    pub rollback: Option<Rollback>,
}

/// What a `puppet_diff` step of the run has found.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct ReviewedDiff {
    pub stage: String,
    /// Another run has been deployed since the comparison was made.
    pub is_outdated: bool,
    #[serde(flatten)]
    pub diff: crate::reports::catalog_diff::Diff,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct PendingMigrations {
    pub path: String,
    /// `None` if the folder is neither in the commit nor known from an earlier stage.
    pub scripts: Option<Vec<String>>,
    /// Whether a `migrate` step has seen this database. If not, some of the scripts may be there already.
    pub is_database_known: bool,
    /// What the pending scripts would do that needs a look.
    #[serde(default, flatten)]
    pub hazards: crate::migrations::Hazards,
    /// Why a script could not be checked for that, or would be refused.
    #[serde(default)]
    pub problems: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ExplainedSettings {
    pub settings: Vec<Explained>,
}
