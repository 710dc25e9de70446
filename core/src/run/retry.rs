//! A person runs a stage again, or starts a manual stage.

use std::collections::BTreeSet;

use super::decide::{Decision, not_needed};
use super::skips::{Ancestors, NotRun};
use super::{Details, Gate, Products, Refusal, Skip, StageState, Status, wanted};
use crate::definition::When;

impl Decision<'_> {
    pub fn retry(&mut self, stage: usize) -> Result<(), Refusal> {
        if self.run.stages[stage].details.skip == Some(Skip::Manual) {
            return self.start_manual(stage);
        }
        if !self.status(stage).is_finished() {
            return Err(Refusal::NotFinished { stage: self.name(stage), status: self.status(stage) });
        }
        let cells = self.with_cells_cut_short(stage).into_iter();
        let again = cells.flat_map(|cell| self.plan.dag.descendants(cell).chain([cell])).collect();
        self.run_again(stage, again)
    }

    /// Of the stages that follow, those that were skipped or that clean up run again. The others did not wait for it.
    pub fn start_manual(&mut self, stage: usize) -> Result<(), Refusal> {
        if self.plan.stage(stage).is_manual && self.status(stage) == Status::Waiting {
            let reason = format!("it {}", self.run.waits_for(self.plan, stage));
            return Err(Refusal::CannotRun { stage: self.name(stage), reason });
        }
        if self.run.stages[stage].details.skip != Some(Skip::Manual) {
            if self.plan.stage(stage).is_manual && self.status(stage) == Status::Skipped {
                self.check_can_run(stage)?;
            }
            return Err(Refusal::NotManual(self.name(stage)));
        }
        let mut again = BTreeSet::from([stage]);
        for &other in self.plan.order() {
            let runs_again = self.status(other) == Status::Skipped || self.plan.stage(other).when != When::Passed;
            if runs_again && self.plan.dag.needs(other).any(|need| again.contains(&need)) {
                again.insert(other);
            }
        }
        self.run_again(stage, again)
    }

    fn run_again(&mut self, stage: usize, mut again: BTreeSet<usize>) -> Result<(), Refusal> {
        if let Some(target) = self.run.target {
            again = &again & &wanted(self.plan, target);
            if !again.contains(&stage) {
                return Err(Refusal::CannotRun { stage: self.name(stage), reason: not_needed(self.plan, target) });
            }
        }
        self.check_can_run(stage)?;
        self.check_can_reset(&again)?;
        self.reset_gates(stage, &again);
        for follower in again {
            let is_requested = follower == stage && self.plan.stage(stage).is_manual;
            let state = self.edit(follower);
            // What follows may now be handed other outputs than those that were approved.
            let approval = state.gate.approval.take().filter(|approval| approval.is_given && follower == stage);
            // Outputs may describe the artifacts, so the two are kept or dropped together.
            let products =
                if state.products.artifacts.is_empty() { Products::default() } else { state.products.clone() };
            let gate = Gate { approval, ..Gate::default() };
            let mut expired_artifacts = std::mem::take(&mut state.details.expired_artifacts);
            expired_artifacts.retain(|name| products.artifacts.iter().any(|artifact| artifact.name == *name));
            let details = Details { is_requested, expired_artifacts, ..Details::default() };
            *state = StageState { attempt: state.attempt, products, gate, details, ..StageState::default() };
        }
        Ok(())
    }

    fn check_can_run(&self, stage: usize) -> Result<(), Refusal> {
        let mut ancestors = vec![Ancestors::default(); self.run.stages.len()];
        for &position in self.plan.order() {
            ancestors[position] = self.ancestors(position, &ancestors);
        }
        let reason = match self.why_not_run(stage, ancestors[stage]) {
            _ if ancestors[stage].open => format!("it {}", self.run.waits_for(self.plan, stage)),
            None | Some(NotRun { skip: Some(Skip::Manual), .. }) => return Ok(()),
            Some(not_run) => not_run.reason,
        };
        Err(Refusal::CannotRun { stage: self.name(stage), reason })
    }

    fn check_can_reset(&self, again: &BTreeSet<usize>) -> Result<(), Refusal> {
        if let Some(&running) = again.iter().find(|&&follower| self.status(follower) == Status::Running) {
            return Err(Refusal::FollowerRunning(self.name(running)));
        }
        let has_built = |stage: &usize| !self.run.stages[*stage].products.artifacts.is_empty();
        let has_outputs = |stage: &usize| !self.run.stages[*stage].products.outputs.is_empty();
        for &source in again.iter().filter(|&stage| !has_built(stage) && has_outputs(stage)) {
            if let Some(builder) = self.plan.dag.descendants(source).find(has_built) {
                return Err(Refusal::OutputsBuiltIn { stage: self.name(source), builder: self.name(builder) });
            }
        }
        let is_saved_anew = |input: &str| {
            self.run.is_from_failure(input) && self.plan.builder_of(input).is_some_and(|it| again.contains(&it))
        };
        for &stage in again {
            let mut inputs = self.plan.stage(stage).inputs.iter();
            if let Some(input) = inputs.find(|input| self.run.has_expired(input) && !is_saved_anew(input)) {
                return Err(Refusal::InputExpired { stage: self.name(stage), artifact: input.clone() });
            }
        }
        Ok(())
    }
}
