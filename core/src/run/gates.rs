//! What stands between a stage whose needs have passed and the queue: an approval, and its environment.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::decide::Decision;
use super::{Refusal, RunState, Status};
use crate::dag::Plan;
use crate::definition::{Approval, Labels};
use crate::text::wording::listed;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Gate {
    /// It has asked to enter its environment, and has not been let in.
    #[serde(rename = "is_at_door")] // Its name in version 0.1.0.
    pub awaits_admission: bool,
    pub awaits_approval: bool,
    pub approval: Option<Approval>,
    /// It ran before a retry that has the run enter its environment anew.
    pub is_past: bool,
    /// What its environment asks of runners.
    pub labels: Labels,
}

impl Gate {
    pub(super) fn leave(&mut self) {
        self.awaits_admission = false;
        self.awaits_approval = false;
    }

    pub fn is_approved(&self) -> bool {
        self.approval.as_ref().is_some_and(|approval| approval.is_given)
    }
}

/// The text says why.
#[derive(Debug, Clone, PartialEq)]
pub enum Answer {
    Enter(Labels),
    /// For the lock.
    Wait(String),
    AwaitApproval(String),
    /// By a freeze, or a stopped line.
    Held(String),
    Skip(String),
    Refuse(String),
}

pub(crate) const AWAITS_APPROVAL: &str = "waits for an approval";

impl RunState {
    /// The stage that an approval is for: the named one, or the only one that waits for any.
    pub fn gate(&self, plan: &Plan, named: Option<usize>) -> Result<usize, Refusal> {
        let is_meant = |stage: &usize| self.stages[*stage].gate.awaits_approval && named.is_none_or(|it| it == *stage);
        let gates: Vec<usize> = (0..self.stages.len()).filter(is_meant).collect();
        let first = *gates.first().ok_or(Refusal::NotBlocked)?;
        match gates.iter().all(|&other| shares_gate(plan, first, other)) {
            true => Ok(first),
            false => Err(Refusal::SeveralGates(listed(gates.iter().map(|&stage| &plan.stage(stage).name)))),
        }
    }
}

/// An environment's gate is one for the whole run. A stage's own is for that stage.
fn shares_gate(plan: &Plan, stage: usize, other: usize) -> bool {
    let one = plan.stage(stage);
    let two = plan.stage(other);
    stage == other || (one.environment.is_some() && one.environment == two.environment && !two.needs_approval)
}

impl Decision<'_> {
    /// For a stage that nothing before it holds back.
    pub fn let_go(&mut self, stage: usize) {
        let declared = self.plan.stage(stage);
        let awaits_approval = declared.needs_approval && !self.run.stages[stage].gate.is_approved();
        match (awaits_approval, &declared.environment) {
            (false, None) => return self.queue(stage, None),
            (false, Some(_)) => self.hold(stage, Status::Waiting, None),
            (true, _) => self.hold(stage, Status::Blocked, Some(AWAITS_APPROVAL.into())),
        }
        let gate = &mut self.edit(stage).gate;
        gate.awaits_admission = declared.environment.is_some();
        gate.awaits_approval = awaits_approval;
    }

    /// For a retry of `stage` that is about to reset those in `again`. What a run has done in an
    /// environment does not admit the run when it comes again, and an approval is for what the approver saw.
    pub fn reset_gates(&mut self, stage: usize, again: &BTreeSet<usize>) {
        for name in self.plan.environments() {
            let is_finished = |other: usize| self.status(other).is_finished();
            let comes_from_outside = self.plan.stage(stage).environment.as_deref() != Some(name);
            let repeats_some = self.plan.stages_in(name).any(|other| again.contains(&other) && is_finished(other));
            if repeats_some && (comes_from_outside || self.plan.stages_in(name).all(is_finished)) {
                for other in self.plan.stages_in(name).filter(|&other| is_finished(other)).collect::<Vec<_>>() {
                    let gate = &mut self.edit(other).gate;
                    gate.is_past = true;
                    gate.approval.take_if(|_| comes_from_outside);
                }
            }
        }
    }

    pub fn take_approval(&mut self, named: Option<usize>, approval: Approval) -> Result<(), Refusal> {
        if self.run.unapproved {
            return self.approve_fork(named, &approval);
        }
        let gate = self.run.gate(self.plan, named)?;
        for stage in 0..self.run.stages.len() {
            if self.run.stages[stage].gate.awaits_approval && shares_gate(self.plan, gate, stage) {
                self.edit(stage).gate.approval = Some(approval.clone());
                match approval.is_given {
                    true => self.let_go(stage),
                    false => self.end(stage, Status::Cancelled, Some(approval.to_string())),
                }
            }
        }
        Ok(())
    }

    fn approve_fork(&mut self, named: Option<usize>, approval: &Approval) -> Result<(), Refusal> {
        let blocked: Vec<usize> =
            (0..self.run.stages.len()).filter(|&stage| self.status(stage) == Status::Blocked).collect();
        if blocked.is_empty() || named.is_some_and(|stage| !blocked.contains(&stage)) {
            return Err(Refusal::NotBlocked);
        }
        if !approval.is_given {
            return self.cancel(&approval.to_string().replacen("rejected by ", "", 1), true);
        }
        self.run.unapproved = false;
        blocked.into_iter().for_each(|stage| self.hold(stage, Status::Waiting, None));
        Ok(())
    }

    /// A stage that is queued can still be called back.
    pub fn take_answer(&mut self, stage: usize, answer: Answer) -> Result<(), Refusal> {
        if !self.run.stages[stage].gate.awaits_admission && self.status(stage) != Status::Queued {
            return Err(Refusal::Stale);
        }
        let (status, awaits_approval, reason) = match answer {
            Answer::Enter(labels) => {
                self.edit(stage).gate.labels = labels;
                self.queue(stage, None);
                return Ok(());
            }
            Answer::Wait(reason) => (Status::Waiting, false, reason),
            Answer::AwaitApproval(reason) => (Status::Blocked, true, reason),
            Answer::Held(reason) => (Status::Blocked, false, reason),
            Answer::Skip(reason) => (Status::Skipped, false, reason),
            Answer::Refuse(reason) => (Status::Errored, false, reason),
        };
        if status.is_finished() {
            self.end(stage, status, Some(reason));
        } else {
            self.hold(stage, status, Some(reason));
            let state = self.edit(stage);
            state.gate.awaits_admission = true;
            state.gate.awaits_approval = awaits_approval;
            state.queued_at = None;
        }
        Ok(())
    }
}
