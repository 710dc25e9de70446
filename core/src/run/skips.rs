//! Why a stage whose ancestors have finished does not run.

use super::decide::{Decision, targets};
use super::{Skip, Status};
use crate::definition::{Preset, When};

/// What lies before a stage.
#[derive(Clone, Copy, Default)]
pub(super) struct Ancestors {
    /// Some ancestor has not finished. A cancel ends stages out of order, so needs alone do not tell.
    pub open: bool,
    /// An ancestor that errored, or failed without `allow_failure`.
    red: Option<usize>,
    cancelled: Option<usize>,
}

/// How a stage ends without being started.
pub(super) struct NotRun {
    pub status: Status,
    pub reason: String,
    pub skip: Option<Skip>,
}

impl NotRun {
    fn skipped(reason: String, skip: Option<Skip>) -> Option<Self> {
        Some(Self { status: Status::Skipped, reason, skip })
    }
}

impl Decision<'_> {
    /// `known` must already hold the stage's needs.
    pub fn ancestors(&self, stage: usize, known: &[Ancestors]) -> Ancestors {
        self.plan.dag.needs(stage).fold(Ancestors::default(), |so_far, need| {
            let before = known[need];
            let state = &self.run.stages[need];
            Ancestors {
                open: so_far.open || before.open || !state.status.is_finished(),
                red: so_far.red.or(before.red).or(state.is_red().then_some(need)),
                cancelled: so_far
                    .cancelled
                    .or(before.cancelled)
                    .or((state.status == Status::Cancelled).then_some(need)),
            }
        })
    }

    /// `None` if the stage gets to run.
    pub fn why_not_run(&self, stage: usize, ancestors: Ancestors) -> Option<NotRun> {
        let declared = self.plan.stage(stage);
        match &declared.preset {
            Some(Preset::Excluded(reason)) => return NotRun::skipped(reason.clone(), Some(Skip::Excluded)),
            Some(Preset::Skipped(reason)) => return NotRun::skipped(reason.clone(), None),
            _ => {}
        }
        if let Some(obstacle) = self.obstacle(stage, ancestors) {
            return Some(obstacle);
        }
        if let Some(reason) = self.run.exclusion_by_outputs(self.plan, stage) {
            return NotRun::skipped(reason, Some(Skip::Excluded));
        }
        let is_target = || self.run.target.is_some_and(|target| targets(self.plan, target).contains(&stage));
        if declared.is_manual && !self.run.stages[stage].details.is_requested && !is_target() {
            return NotRun::skipped("it is manual, and nobody has started it".into(), Some(Skip::Manual));
        }
        match &declared.preset {
            Some(Preset::Failed(reason)) => Some(NotRun { status: Status::Failed, reason: reason.clone(), skip: None }),
            _ => None,
        }
    }

    fn obstacle(&self, stage: usize, ancestors: Ancestors) -> Option<NotRun> {
        match self.plan.stage(stage).when {
            When::Always => None,
            When::Failed if ancestors.red.is_some() => None,
            When::Failed => NotRun::skipped("nothing before it failed".into(), None),
            When::Passed => {
                // A passing `when: always` stage in between does not hide a failure before it.
                let unmet = || self.unmet_need(stage);
                let Some(cause) = ancestors.red.or(ancestors.cancelled).or_else(unmet) else {
                    return self.missing_input(stage);
                };
                let was = if self.status(cause).is_red() { "" } else { "was " };
                let skip = self.run.stages[cause].details.skip;
                let reason = match skip {
                    Some(Skip::Manual) => format!("`{}` is manual, and nobody has started it", self.name(cause)),
                    _ => format!("`{}` {was}{}", self.name(cause), self.status(cause)),
                };
                NotRun::skipped(reason, skip.map(|_| Skip::Excluded))
            }
        }
    }

    /// A need that something went wrong with comes before one that a condition has skipped.
    fn unmet_need(&self, stage: usize) -> Option<usize> {
        let optional = &self.plan.stage(stage).optional_needs;
        let is_met = |need: usize| {
            let state = &self.run.stages[need];
            state.status == Status::Passed
                || state.details.is_allowed_failure
                || (state.details.skip.is_some() && optional.contains(&self.plan.stage(need).name))
        };
        let unmet = self.plan.dag.needs(stage).filter(|&need| !is_met(need));
        unmet.min_by_key(|&need| self.run.stages[need].details.skip.is_some())
    }

    /// After an allowed failure the stages go on, but not those that need what the failed stage should have built.
    fn missing_input(&self, stage: usize) -> Option<NotRun> {
        let declared = self.plan.stage(stage);
        if declared.inputs.is_empty() || self.run.allowed_failures().next().is_none() {
            return None;
        }
        let (input, builder) = declared.inputs.iter().find_map(|input| {
            let builder = self.plan.builder_of(input).filter(|_| self.run.own_input(declared, input).is_none())?;
            let is_owed = self.plan.stage(builder).required_artifacts().any(|name| name == input);
            (is_owed && self.run.stages[builder].details.skip.is_none()).then_some((input, builder))
        })?;
        let reason = match self.run.is_from_failure(input) {
            true => format!("its input `{input}` comes from a failed attempt, and this stage has side effects"),
            false => format!("its input `{input}` was not built, because `{}` did not pass", self.name(builder)),
        };
        NotRun::skipped(reason, None)
    }
}
