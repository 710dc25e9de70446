//! What a forge is told about a commit.

use serde::{Deserialize, Serialize};

use crate::definition::{Definition, TriggerEvent, When};
use crate::git::{ObjectId, Pin};
use crate::ids::RunName;
use crate::run::{RunRecord, Status};
use crate::text::wording::cut;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CommitStatus {
    /// `None` for a commit that is not built.
    pub run: Option<RunName>,
    pub commit: ObjectId,
    pub git_ref: Option<String>,
    pub status: Status,
    pub description: String,
    /// It says whether the line is stopped, under a name of its own.
    #[serde(default)]
    pub is_about_line: bool,
    #[serde(flatten)]
    pub details: Details,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Details {
    /// The stage that the status is about.
    pub stage: Option<String>,
    pub is_branch_apart: bool,
    /// The repository's own branch or tag that has the commit, if that is known.
    pub branch: Option<String>,
    pub is_from_fork: bool,
    /// The run may be one of many on this commit, so only a change of the result is worth a status.
    pub is_repeat: bool,
    /// It has passed only because its failure is allowed.
    pub is_warning: bool,
}

impl CommitStatus {
    pub fn of_commit(pin: &Pin, head_branch: Option<&str>, status: Status, description: &str) -> Self {
        let git_ref = pin.git_ref.as_deref().unwrap_or_default();
        let branch = git_ref.strip_prefix("refs/heads/").or(git_ref.strip_prefix("refs/tags/")).or(head_branch);
        Self {
            run: None,
            commit: pin.head().clone(),
            git_ref: pin.git_ref.clone(),
            status,
            description: cut(description, 300),
            is_about_line: false,
            details: Details { branch: branch.map(String::from), is_from_fork: pin.is_untrusted, ..Details::default() },
        }
    }

    /// `None` if the run reports to no forge.
    pub fn about(run: &RunRecord, status: Status, description: &str) -> Option<Self> {
        let cause = &run.identity.cause;
        let reporting = run.reporting?;
        let mut about = Self::of_commit(run.identity.pin.as_ref()?, cause.head_branch.as_deref(), status, description);
        about.run = Some(run.identity.name.clone());
        about.details.is_branch_apart = reporting.is_branch_apart;
        about.details.is_repeat = matches!(cause.event, TriggerEvent::Schedule | TriggerEvent::Upstream);
        Some(about)
    }

    pub fn of_run(run: &RunRecord) -> Option<Self> {
        run.reporting?;
        let status = run.state.status();
        let mut stages = run.plan.definition.stages.iter().zip(&run.state.stages);
        let cause = stages.find_map(|(stage, state)| {
            let is_cause = state.status == status && !state.details.is_allowed_failure;
            Some(format!(" at {}: {}", stage.name, state.reason.as_ref().filter(|_| is_cause)?))
        });
        let allowed = Some(run.allowed_failures()).filter(|names| status == Status::Passed && !names.is_empty());
        let cause = allowed.map(|names| format!(" with a warning: allowed failure of {}", names.join(", "))).or(cause);
        Self::about(run, status, &format!("{} {status}{}", run.identity.name, cause.unwrap_or_default()))
    }

    /// A forge takes a skipped check for a good one, so a stage that a failure has kept from running is `cancelled`.
    pub fn of_stage(run: &RunRecord, position: usize) -> Option<Self> {
        run.reporting.filter(|reporting| reporting.stages)?;
        let stage = run.plan.stage(position);
        let state = &run.state.stages[position];
        let reason = state.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
        let (status, words) = match state.status {
            Status::Waiting | Status::Queued => (Status::Queued, "waiting".into()),
            Status::Running => (Status::Running, "running".into()),
            Status::Failed if state.details.is_allowed_failure => (Status::Passed, format!("failed (allowed){reason}")),
            Status::Skipped if state.details.skip.is_none() && stage.when != When::Failed => {
                (Status::Cancelled, format!("skipped{reason}"))
            }
            status => (status, format!("{status}{reason}")),
        };
        let mut about = Self::about(run, status, &format!("{} {words}", run.identity.name))?;
        about.details.stage = Some(stage.name.clone());
        about.details.is_warning = state.details.is_allowed_failure;
        Some(about)
    }

    /// The same result for each stage, for a commit that is not built.
    pub fn for_each_stage(&self, definition: &Definition) -> impl Iterator<Item = Self> {
        let details = |name: &String| Details { stage: Some(name.clone()), ..self.details.clone() };
        definition.stages.iter().map(move |stage| Self { details: details(&stage.name), ..self.clone() })
    }

    /// The name under which a forge can require it.
    pub fn name(&self, pipeline: &str) -> String {
        let kind = match self.is_about_line {
            true => "/line",
            false if self.details.is_branch_apart => "/branch",
            false => "",
        };
        let stage = self.details.stage.as_ref().map(|stage| format!(": {stage}")).unwrap_or_default();
        format!("pipeline/{pipeline}{kind}{stage}")
    }
}
