//! The places that stages deploy to: their rules, their locks, and going back.

mod admission;
mod rollback;

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::admission::{Candidate, Change, Locks, decide};
use crate::dag::Plan;
use crate::definition::{Labels, Preset, UNTRUSTED, When, is_among_refs};
use crate::names::{self, Unusable};
use crate::run::{RunState, StageState, Status};
use crate::text::wording::shortened;
use crate::time::Timestamp;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Environment {
    pub name: String,
    #[serde(flatten)]
    pub rules: Rules,
    pub frozen: Option<Freeze>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Rules {
    pub pipelines: BTreeSet<String>,
    /// Names and patterns. With neither of the two, any ref may deploy.
    pub branches: Vec<String>,
    pub tags: Vec<String>,
    pub approval: bool,
    /// Users and tokens. Empty means any operator of the pipeline.
    pub approvers: BTreeSet<String>,
    pub not_author: bool,
    /// What a runner must offer.
    pub runs_on: Labels,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Freeze {
    pub by: String,
    pub at: Timestamp,
    pub reason: Option<String>,
}

impl std::fmt::Display for Freeze {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "frozen by {}", self.by)?;
        self.reason.iter().try_for_each(|reason| write!(f, ": {reason}"))
    }
}

impl Rules {
    pub fn check(&self) -> Result<(), Unusable> {
        for pattern in self.branches.iter().chain(&self.tags) {
            crate::text::patterns::check(pattern).map_err(|problem| Unusable {
                problem: format!("`{}` is not a pattern: {problem}", shortened(pattern)),
                help: "write it like `release/*`".into(),
            })?;
        }
        if self.runs_on.contains(UNTRUSTED) {
            return Err(Unusable {
                problem: "runners that take forks must not deploy".into(),
                help: "choose another label".into(),
            });
        }
        self.pipelines.iter().try_for_each(|name| names::check_name("a pipeline", name))?;
        self.approvers.iter().try_for_each(|name| names::check_identity("an approver", name))?;
        self.runs_on.iter().try_for_each(|label| names::check_label(label))
    }

    pub fn has_gate(&self) -> bool {
        self.approval || self.not_author || !self.approvers.is_empty()
    }

    pub fn is_approver(&self, name: &str) -> bool {
        self.approvers.is_empty() || self.approvers.contains(name)
    }

    pub fn admits(&self, git_ref: Option<&str>) -> bool {
        (self.branches.is_empty() && self.tags.is_empty())
            || is_among_refs(git_ref.unwrap_or_default(), &self.branches, &self.tags)
    }

    /// `main and release/*`, as a message quotes them.
    pub fn refs(&self) -> String {
        crate::text::patterns::in_words(self.branches.iter().chain(&self.tags))
    }

    /// `by ann or bob`, for people.
    pub fn approvers_in_words(&self) -> String {
        let who = if self.approvers.is_empty() {
            "any operator".into()
        } else {
            Vec::from_iter(self.approvers.iter().cloned()).join(" or ")
        };
        format!("by {who}{}", if self.not_author { ", but no author" } else { "" })
    }
}

impl Plan {
    /// In the order of the graph.
    pub fn stages_in<'a>(&'a self, environment: &'a str) -> impl Iterator<Item = usize> + 'a {
        self.order().iter().copied().filter(move |&stage| self.stage(stage).environment.as_deref() == Some(environment))
    }

    pub fn environments(&self) -> BTreeSet<&str> {
        self.definition.stages.iter().filter_map(|stage| stage.environment.as_deref()).collect()
    }
}

impl RunState {
    pub fn stages_in<'a>(&'a self, plan: &'a Plan, environment: &'a str) -> impl Iterator<Item = &'a StageState> {
        plan.stages_in(environment).map(|stage| &self.stages[stage])
    }

    /// How the run's stages for one environment have done, taken together.
    pub fn deployment(&self, plan: &Plan, environment: &str) -> Status {
        let any = |holds: fn(Status) -> bool| self.stages_in(plan, environment).any(|state| holds(state.status));
        let is_owed = |&stage: &usize| {
            plan.stage(stage).when == When::Passed
                && !matches!(plan.stage(stage).preset, Some(Preset::Skipped(_)))
                && self.stages[stage].details.skip.is_none()
        };
        let is_whole =
            plan.stages_in(environment).filter(is_owed).all(|stage| self.stages[stage].status == Status::Passed);
        // Such as one that undoes the deployment after a failed smoke test.
        let follows_failure = |stage: usize| plan.dag.ancestors(stage).any(|other| self.stages[other].is_red());
        if any(|status| !status.is_finished()) {
            Status::Running
        } else if any(Status::is_red) || plan.stages_in(environment).any(follows_failure) {
            Status::Failed
        } else if is_whole {
            Status::Passed
        } else {
            Status::Cancelled
        }
    }
}
