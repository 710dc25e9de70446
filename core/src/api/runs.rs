//! Runs, their stages and their attempts.

use std::collections::BTreeMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::BudgetUse;
use crate::Variables;
use crate::definition::{Approval, Labels, Rollback, TriggerEvent};
use crate::git::{Change, GitUrl, ObjectId, Pin, PinnedRepository};
use crate::ids::RunName;
use crate::reports::StepReport;
use crate::run::{Artifact, Status};
use crate::time::Timestamp;

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Approve {
    pub stage: Option<String>,
    pub reason: Option<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Trigger {
    /// A branch, tag or commit.
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    #[serde(deserialize_with = "scalars")]
    #[schemars(schema_with = "scalars_schema")]
    pub params: Variables,
    /// Run only this stage and what it needs.
    pub to: Option<String>,
    /// Run also the stages that could be reused.
    pub no_reuse: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Cancel {
    /// Cancel `when: always` stages too.
    pub force: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Run {
    pub pipeline: String,
    pub number: i64,
    pub status: Status,
    /// The stages that have failed with `allow_failure`. They do not keep the run from passing.
    #[serde(default)]
    pub allowed_failures: Vec<String>,
    /// What started it.
    #[serde(default)]
    pub event: TriggerEvent,
    /// Grows with every change; `?after=` waits for the next.
    pub revision: i64,
    pub commit: Option<ObjectId>,
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub subject: Option<String>,
    pub author: Option<String>,
    /// Where the forge shows the commit.
    pub commit_url: Option<String>,
    /// Since the run before on this ref, newest first, and at most 100.
    pub changes: Vec<Change>,
    /// Its further sources.
    #[serde(default)]
    pub repositories: Vec<RunRepository>,
    /// The commit comes from a fork.
    pub untrusted: bool,
    /// The run of each upstream pipeline.
    pub upstream: BTreeMap<String, i64>,
    pub params: Variables,
    pub to: Option<String>,
    pub rollback: Option<Rollback>,
    pub budget: Option<BudgetUse>,
    /// The chain of stages that has taken longest.
    pub critical_path: Vec<String>,
    pub triggered_by: String,
    pub created_at: Timestamp,
    pub finished_at: Option<Timestamp>,
    /// Set while it is kept whatever its age.
    pub pinned_by: Option<String>,
    /// When retention removed its logs, test cases and artifacts.
    pub expired_at: Option<Timestamp>,
    pub stages: Vec<Stage>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RunRepository {
    pub name: String,
    pub source: String,
    /// Where it is in the workspace.
    pub path: String,
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub commit: ObjectId,
    pub subject: String,
}

impl RunRepository {
    pub fn all_of(pin: Option<&Pin>) -> Vec<Self> {
        let described = |it: &PinnedRepository| Self {
            name: it.name.clone(),
            source: it.pin.root.url.to_string(),
            path: it.path.clone(),
            git_ref: it.pin.git_ref.clone(),
            commit: it.pin.root.commit.clone(),
            subject: it.pin.subject.clone(),
        };
        pin.iter().flat_map(|pin| &pin.repositories).map(described).collect()
    }
}

impl Run {
    pub fn name(&self) -> RunName {
        RunName { pipeline: self.pipeline.clone(), number: self.number }
    }

    pub fn duration(&self, now: Timestamp) -> Duration {
        self.finished_at.unwrap_or(now).since(self.created_at)
    }

    /// `main`, for `refs/heads/main`.
    pub fn short_ref(&self) -> Option<&str> {
        let full = self.git_ref.as_deref()?;
        full.strip_prefix("refs/heads/").or(full.strip_prefix("refs/tags/")).or(Some(full))
    }

    pub fn is_over_budget(&self) -> bool {
        self.budget.is_some_and(|budget| budget.over) || self.stages.iter().any(Stage::is_over_budget)
    }

    pub fn critical_stages(&self) -> impl Iterator<Item = &Stage> {
        self.critical_path.iter().filter_map(|name| self.stages.iter().find(|stage| stage.name == *name))
    }

    pub fn link_to(&self, change: &Change) -> Option<String> {
        if let Some(name) = &change.repository {
            let repository = self.repositories.iter().find(|repository| repository.name == *name)?;
            return GitUrl::new(&repository.source).commit_link(&change.commit);
        }
        Some(self.commit_url.as_ref()?.replace(self.commit.as_ref()?.as_str(), change.commit.as_str()))
    }

    pub fn artifacts(&self) -> impl Iterator<Item = &Artifact> {
        self.stages.iter().flat_map(|stage| &stage.artifacts)
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Runs {
    /// Newest first.
    pub runs: Vec<Run>,
    /// Pass this as `?before=` for the next page.
    pub next: Option<i64>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Stage {
    pub name: String,
    pub status: Status,
    /// It has failed with `allow_failure`, which is a warning.
    #[serde(default)]
    pub allowed_failure: bool,
    #[serde(default)]
    pub manual: bool,
    /// It is manual, and its status is `skipped` until someone starts it.
    #[serde(default)]
    pub can_be_started: bool,
    pub lock: Option<String>,
    /// Why it is not running, or why it did not pass.
    pub reason: Option<String>,
    pub needs: Vec<String>,
    pub runs_on: Labels,
    pub image: Option<String>,
    pub matrix: Option<MatrixCell>,
    pub environment: Option<String>,
    pub awaits_approval: bool,
    pub approval: Option<Approval>,
    pub budget: Option<BudgetUse>,
    /// The number of the latest attempt; 0 before the first.
    pub attempt: u32,
    /// The runner of the attempt that `status` speaks of.
    pub runner: Option<String>,
    pub queued_at: Option<Timestamp>,
    pub started_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
    pub inputs: Vec<Artifact>,
    pub artifacts: Vec<Artifact>,
    /// The names of its artifacts whose `keep` is over, and that retention has removed.
    #[serde(default)]
    pub expired_artifacts: Vec<String>,
    pub outputs: Variables,
    pub attempts: Vec<Attempt>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct MatrixCell {
    pub group: String,
    pub values: Variables,
}

impl Stage {
    pub fn reused_from(&self) -> Option<&RunName> {
        self.attempts.last().filter(|_| self.status == Status::Passed)?.reused_from.as_ref()
    }

    /// Why a stage with `reuse` has been run.
    pub fn not_reused(&self) -> Option<&str> {
        self.attempts.last().filter(|_| self.started_at.is_some())?.not_reused.as_deref()
    }

    pub fn is_over_budget(&self) -> bool {
        self.budget.is_some_and(|budget| budget.over)
    }

    /// From being queued until a runner took it.
    pub fn queue_time(&self, now: Timestamp) -> Option<Duration> {
        Some(self.started_at.or(self.finished_at).unwrap_or(now).since(self.queued_at?))
    }

    pub fn duration(&self, now: Timestamp) -> Option<Duration> {
        Some(self.finished_at.unwrap_or(now).since(self.started_at?))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Attempt {
    pub number: u32,
    pub status: Status,
    pub reason: Option<String>,
    pub exit_code: Option<i32>,
    pub runner: String,
    /// The run whose result it has, in place of running.
    pub reused_from: Option<RunName>,
    /// For a stage with `reuse`: what has changed, or why else it ran.
    pub not_reused: Option<String>,
    /// What it saved although it did not pass, or built from such artifacts. These belong to this attempt alone.
    #[serde(default)]
    pub artifacts: Vec<Artifact>,
    pub started_at: Timestamp,
    /// Of its steps. Before and after them the runner moves the checkout and the artifacts.
    pub work_started_at: Option<Timestamp>,
    pub work_finished_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Reports {
    pub reports: Vec<StepReport>,
}

fn scalars_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({ "type": ["object", "null"], "additionalProperties": { "type": ["string", "number", "boolean"] } })
}

/// Takes numbers and booleans for their text, as a pipeline file does.
fn scalars<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Variables, D::Error> {
    use serde_json::Value;
    let text = |(name, value)| match value {
        Value::String(text) => Ok((name, text)),
        Value::Number(_) | Value::Bool(_) => Ok((name, value.to_string())),
        _ => Err(serde::de::Error::custom(format!("parameter `{name}` must be text"))),
    };
    Option::<BTreeMap<String, Value>>::deserialize(deserializer)?.into_iter().flatten().map(text).collect()
}
