//! The whole server at a glance: the radiator, the queue and value streams.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::git::Change;
use crate::ids::RunName;
use crate::run::Status;
use crate::time::Timestamp;

/// The worst comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Light {
    /// It has an open break.
    Red,
    /// It cannot run, cannot reach its source, is over its budget, or has an allowed failure.
    Amber,
    Green,
    /// Nothing of it has passed or failed.
    Unknown,
}

impl Light {
    pub fn word(self) -> &'static str {
        ["red", "amber", "green", "unknown"][self as usize]
    }

    /// For its mark and colour.
    pub fn status(self) -> Status {
        [Status::Failed, Status::Errored, Status::Passed, Status::Skipped][self as usize]
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Tile {
    pub pipeline: String,
    pub group: Option<String>,
    pub light: Light,
    /// The broken stages, or why it is amber.
    pub what: Option<String>,
    /// The owner, the culprit or the suspects.
    pub who: Option<String>,
    /// When it turned red, or else when its last run was triggered.
    pub since: Option<Timestamp>,
    pub run: Option<i64>,
    pub building: bool,
    pub paused: bool,
    pub line_stopped: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Radiator {
    /// Red first.
    pub tiles: Vec<Tile>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct QueueEntry {
    pub run: RunName,
    pub stage: String,
    pub status: Status,
    pub since: Timestamp,
    pub reason: Option<String>,
    pub runner: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Queue {
    /// What runs, what is queued, oldest first, and what is held back.
    pub stages: Vec<QueueEntry>,
    /// More runs have such stages than are listed.
    pub is_cut: bool,
    /// Of the pipelines that have a priority or a limit.
    pub shares: std::collections::BTreeMap<String, crate::run::Share>,
}

/// What an autoscaler goes by.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Demand {
    /// Those for which some stage is queued.
    pub label_sets: Vec<LabelDemand>,
    pub running: u32,
    /// Those that take work, and their slots.
    pub runners: u32,
    pub slots: u32,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct LabelDemand {
    pub labels: crate::definition::Labels,
    /// The stages have an `image`.
    pub needs_engine: bool,
    /// Stages that a runner could start now.
    pub queued: u32,
    /// Further ones, which their pipeline's limit holds back.
    pub held: u32,
    pub oldest_seconds: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "StationKind")]
pub enum StreamNodeKind {
    Commit,
    Run,
    Environment,
}

/// A box of a value stream map.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Station")]
pub struct StreamNode {
    pub kind: StreamNodeKind,
    /// A commit's id, a run's or pipeline's name, or an environment's.
    pub name: String,
    pub status: Status,
    /// It is a run in which a stage has failed with `allow_failure`.
    #[serde(default)]
    pub has_allowed_failure: bool,
    pub note: String,
    pub at: Option<Timestamp>,
    /// Its page.
    pub path: String,
    /// The places in the list of those that lead to it.
    pub from: Vec<usize>,
    /// Of a run that is traced back: the commits that it brought.
    pub changes: Vec<Change>,
}

impl StreamNode {
    pub fn appearance(&self) -> super::Appearance {
        super::Appearance::of_run(self.status, self.has_allowed_failure)
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ValueStream {
    pub title: String,
    pub stations: Vec<StreamNode>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct ArtifactFile {
    pub path: String,
    pub size: u64,
    /// Where it leads, if it is a link.
    pub link: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ArtifactFiles {
    pub files: Vec<ArtifactFile>,
    /// It has more than are listed.
    pub is_cut: bool,
}
