//! The state of a run, and the decisions that move it forward.
//!
//! [`RunState::apply`] is the only way to change a run. It takes an event and the time, and says
//! which stages changed; the server stores those in the transaction that recorded the event.

mod cells;
mod conditions;
mod decide;
mod filling;
mod forecast;
mod gates;
mod handover;
mod matrix;
mod queue;
mod record;
mod retry;
pub mod reuse;
mod shares;
mod skips;
mod timing;
pub mod upstream;

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::conditions::{ChangedPaths, ChangesByStage, RunFacts};
pub use self::decide::{Event, MAX_REPEATS, Refusal, target_name, wanted};
pub use self::filling::FilledKeys;
pub(crate) use self::gates::AWAITS_APPROVAL;
pub use self::gates::{Answer, Gate};
pub use self::handover::{Identity, params_with};
pub use self::queue::{can_take, why_unserved};
pub use self::record::{Expired, Reporting, RunRecord};
pub use self::shares::{Share, ShareUsage, allocate_slots};
use crate::Variables;
use crate::dag::Plan;
use crate::definition::Labels;
use crate::ids::Digest;
pub use crate::status::Status;
use crate::text::wording::listed;
use crate::time::Timestamp;

/// A stored file tree: a tar archive, known by its digest.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Artifact {
    pub name: String,
    pub digest: Digest,
    pub size: u64,
}

/// What a passed attempt hands to the stages after it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Products {
    pub artifacts: Vec<Artifact>,
    pub outputs: Variables,
}

/// How an attempt ended. The text says why.
#[derive(Debug, Clone, PartialEq)]
pub enum Outcome {
    Passed(Products),
    Failed(String),
    Errored(String),
    /// Errored in a way that another attempt would only repeat.
    ErroredPermanently(String),
    Cancelled,
}

impl Outcome {
    pub fn status(&self) -> Status {
        match self {
            Self::Passed(_) => Status::Passed,
            Self::Failed(_) => Status::Failed,
            Self::Errored(_) | Self::ErroredPermanently(_) => Status::Errored,
            Self::Cancelled => Status::Cancelled,
        }
    }

    pub fn reason(&self) -> Option<&str> {
        match self {
            Self::Failed(reason) | Self::Errored(reason) | Self::ErroredPermanently(reason) => Some(reason),
            Self::Passed(_) | Self::Cancelled => None,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct StageState {
    pub status: Status,
    pub reason: Option<String>,
    /// The number of the latest attempt; 0 before the first.
    pub attempt: u32,
    /// Failed and errored attempts since a person last asked for the stage.
    pub failures: u32,
    pub errors: u32,
    /// Set while a running attempt is being stopped.
    pub cancelled_by: Option<String>,
    pub products: Products,
    pub gate: Gate,
    pub details: Details,
    pub queued_at: Option<Timestamp>,
    pub started_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
}

/// The parts of a stage's state that most stages do not have. They are stored as JSON.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Details {
    /// It has failed, and has `allow_failure`.
    pub is_allowed_failure: bool,
    /// Set if it was skipped although nothing went wrong.
    pub skip: Option<Skip>,
    /// Someone has started this manual stage.
    pub is_requested: bool,
    /// The cancel that is stopping it also stops the steps that clean up.
    pub is_cancel_forced: bool,
    /// What its latest attempt has saved, if that attempt did not pass or had such artifacts as inputs.
    pub failure_artifacts: Vec<Artifact>,
    /// The names of its artifacts that retention has removed before the run.
    pub expired_artifacts: BTreeSet<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Skip {
    /// By a condition of its own, or because it needs a stage that was skipped in one of these two ways.
    Excluded,
    /// It is manual, and can be started now.
    Manual,
}

impl StageState {
    /// Whether it has failed or errored, and that counts against the run.
    pub fn is_red(&self) -> bool {
        self.status.is_red() && !self.details.is_allowed_failure
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct RunState {
    /// The run goes no further than this stage and what it needs.
    pub target: Option<usize>,
    /// No stage of it is queued until someone has approved it.
    pub unapproved: bool,
    /// By position.
    pub stages: Vec<StageState>,
}

impl RunState {
    pub fn status(&self) -> Status {
        let any = |status| self.stages.iter().any(|stage| stage.status == status && !stage.details.is_allowed_failure);
        if self.stages.iter().all(|stage| stage.status.is_finished()) {
            [Status::Cancelled, Status::Failed, Status::Errored]
                .into_iter()
                .find(|&status| any(status))
                .unwrap_or(Status::Passed)
        } else if any(Status::Blocked) && !any(Status::Queued) && !any(Status::Running) {
            Status::Blocked
        } else if self.stages.iter().any(|stage| stage.attempt > 0) {
            Status::Running
        } else {
            Status::Queued
        }
    }

    /// The positions of the stages that have failed with `allow_failure`.
    pub fn allowed_failures(&self) -> impl Iterator<Item = usize> {
        (0..self.stages.len()).filter(|&stage| self.stages[stage].details.is_allowed_failure)
    }

    /// What a runner must offer to take the stage.
    pub fn runs_on(&self, plan: &Plan, stage: usize) -> Labels {
        let mut labels = &plan.stage(stage).runs_on | &self.stages[stage].gate.labels;
        labels.extend(plan.stage(stage).runs_in_containers().then(|| crate::definition::container::HAS_IMAGE.into()));
        labels
    }

    pub fn finished_at(&self) -> Option<Timestamp> {
        self.stages.iter().filter_map(|stage| stage.finished_at).max().filter(|_| self.status().is_finished())
    }

    /// Why a waiting stage has not been queued.
    pub fn waits_for(&self, plan: &Plan, stage: usize) -> String {
        if self.stages[stage].gate.awaits_admission {
            let environment = plan.stage(stage).environment.as_deref().unwrap_or_default();
            return self.stages[stage].reason.clone().unwrap_or_else(|| format!("waits for `{environment}`"));
        }
        let open = |&other: &usize| !self.stages[other].status.is_finished();
        let mut awaited: Vec<usize> = plan.dag.needs(stage).filter(open).collect();
        if awaited.is_empty() {
            awaited = plan.dag.ancestors(stage).filter(open).collect();
        }
        if awaited.is_empty() && self.is_matrix_full(plan, stage) {
            return "waits for its turn among the cells".into();
        }
        format!("waits for {}", listed(awaited.into_iter().map(|other| &plan.stage(other).name)))
    }
}
