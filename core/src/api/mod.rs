//! The JSON of the public API, under `/api/v1`. Fields may be added, never changed or removed.

mod access;
mod breaks;
mod environments;
mod operations;
mod overview;
mod topologies;
mod triggers;

use std::collections::BTreeMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::access::*;
pub use self::breaks::*;
pub use self::environments::*;
pub use self::operations::*;
pub use self::overview::*;
pub use self::topologies::*;
pub use self::triggers::*;
use crate::Variables;
use crate::definition::Labels;
use crate::diagnostic::Diagnostic;
use crate::environments::Rollback;
use crate::fleet::Fleet;
use crate::git::{Change, GitUrl, ObjectId};
use crate::ids::RunName;
use crate::names::in_url;
use crate::reports::StepReport;
use crate::run::{Approval, Artifact, Status};
use crate::secret::Secret;
use crate::time::Timestamp;

pub const PREFIX: &str = "/api/v1";

/// On a trigger: all that carry the same value make one run.
pub const IDEMPOTENCY_HEADER: &str = "idempotency-key";

/// On every answer. One that the request has is kept.
pub const REQUEST_ID_HEADER: &str = "x-request-id";

/// On an answer with log records: the offset at which to ask for more.
pub const NEXT_OFFSET_HEADER: &str = "pipeline-next-offset";
/// On an answer with log records: present once the attempt has ended and nothing follows.
pub const LOG_END_HEADER: &str = "pipeline-log-end";

/// The path of a pipeline, the same in the dashboard and under [`PREFIX`].
pub fn pipeline_path(pipeline: &str) -> String {
    format!("/pipelines/{}", in_url(pipeline))
}

pub fn run_path(run: &RunName) -> String {
    format!("{}/runs/{}", pipeline_path(&run.pipeline), run.number)
}

pub fn stage_path(run: &RunName, stage: &str) -> String {
    format!("{}/stages/{}", run_path(run), in_url(stage))
}

pub fn artifact_path(run: &RunName, artifact: &str) -> String {
    format!("{}/artifacts/{}", run_path(run), in_url(artifact))
}

/// The body of every answer that is not a success.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct ErrorBody {
    pub error: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub diagnostics: Vec<Diagnostic>,
    /// Finds the request in the server's log.
    #[serde(default)]
    pub request_id: String,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Approve {
    pub stage: Option<String>,
    pub reason: Option<String>,
}

/// Give `text`, or `repo`.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AddPipeline {
    /// The content of a pipeline file.
    pub text: Option<String>,
    /// With `text`: the files that it includes, and its libraries, by their paths from the top of its repository.
    pub files: BTreeMap<String, String>,
    /// A repository that holds the pipeline file, which is then read at each run's commit.
    pub repo: Option<GitUrl>,
    /// With `repo`, the file's path in it. With `text`, where the file came from: it gives the
    /// default name, and a relative `source.git` starts from its folder.
    pub file: Option<String>,
    /// With `repo`: take the name, with its runs and secrets, even from a pipeline of another source.
    pub replace: bool,
    /// A private key with which to fetch over SSH, and the `known_hosts` lines to check the host by.
    pub ssh_key: Option<Secret>,
    pub known_hosts: Option<String>,
    /// A token with which to fetch over HTTP.
    pub token: Option<Secret>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Pipeline {
    pub name: String,
    pub group: Option<String>,
    pub source: Option<String>,
    /// Set if the definition is read from this file of the source at each commit.
    pub file: Option<String>,
    pub params: Variables,
    pub stages: Vec<String>,
    pub last_run: Option<Run>,
    pub paused_by: Option<String>,
    /// Why the last look at the source failed.
    pub trouble: Option<String>,
    pub upstream: Vec<String>,
    pub next_scheduled: Option<Timestamp>,
    pub forge: Option<ForgeState>,
    /// What its ladder names and the server will not deliver to.
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Pipelines {
    pub pipelines: Vec<Pipeline>,
    /// With `?limit=`: pass this as `?after=` for the next page.
    pub next: Option<String>,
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
    pub started_at: Timestamp,
    /// Of its steps. Before and after them the runner moves the checkout and the artifacts.
    pub work_started_at: Option<Timestamp>,
    pub work_finished_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Runner {
    pub id: crate::ids::Digest,
    /// Set while the server gives it no work.
    pub drained_by: Option<String>,
    pub name: String,
    pub labels: Labels,
    pub slots: u32,
    /// Slots in use.
    pub busy: u32,
    /// Whether it is asking for work, or would be if it had a free slot.
    pub online: bool,
    pub last_seen: Timestamp,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Runners {
    pub runners: Vec<Runner>,
    /// With `?limit=`: pass this as `?after=` for the next page.
    pub next: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Reports {
    pub reports: Vec<StepReport>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct FleetEntry {
    #[serde(flatten)]
    pub fleet: Fleet,
    pub pipeline: String,
    /// The number of the run that made it.
    pub run: i64,
    /// That run. It is of `NAME~commands` if a topology's commands made the fleet.
    pub made_by: RunName,
    /// The latest run that the server has started to destroy it.
    pub cleanup: Option<RunName>,
}

impl FleetEntry {
    /// `shop/42/trial`, or for a kept fleet `shop/staging`.
    pub fn full_name(&self) -> String {
        let run = if self.fleet.kept { String::new() } else { format!("/{}", self.run) };
        format!("{}{run}/{}", self.pipeline, self.fleet.name)
    }

    pub fn path(&self) -> String {
        format!("{}/fleets/{}", pipeline_path(&self.pipeline), in_url(&self.fleet.id))
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Fleets {
    pub fleets: Vec<FleetEntry>,
    /// With `?limit=`: pass this as `?after=` for the next page.
    pub next: Option<String>,
}
