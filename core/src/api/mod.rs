//! The JSON of the public API, under `/api/v1`. Fields may be added, never changed or removed.

mod access;
mod appearance;
mod breaks;
mod environments;
mod matrix;
mod operations;
mod overview;
mod runs;
mod triggers;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::access::*;
pub use self::appearance::Appearance;
pub use self::breaks::*;
pub use self::environments::*;
pub use self::operations::*;
pub use self::overview::*;
pub use self::runs::*;
pub use self::triggers::*;
use crate::Variables;
use crate::definition::Labels;
use crate::diagnostic::Diagnostic;
use crate::fleet::Fleet;
use crate::git::GitUrl;
use crate::ids::RunName;
use crate::secret::Secret;
use crate::text::quoting::in_url;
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
    /// Where its commit statuses go. A GitHub App also fetches the source.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forge: Option<SetForge>,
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
