//! What each event does to a run.

use std::collections::BTreeSet;

use super::skips::{Ancestors, NotRun};
use super::{Answer, Artifact, Outcome, RunState, StageState, Status};
use crate::dag::Plan;
use crate::definition::{Approval, When};
use crate::time::Timestamp;

/// How often an errored attempt is repeated unasked, unless `retries` allows more.
pub const MAX_REPEATS: u32 = 2;

const HELD: &str = "its commit comes from a fork, and waits for an approval";

#[derive(Debug, Clone, PartialEq)]
pub enum Event {
    /// A runner takes a queued stage, which starts its next attempt.
    Claimed { stage: usize },
    /// An attempt ended, by its runner's word or because its lease ran out.
    Finished { stage: usize, attempt: u32, outcome: Outcome },
    /// The stage that was queued at `queued_at` has no runner, or lacks a secret.
    CannotStart { stage: usize, queued_at: Timestamp, reason: String },
    /// With `force`, `when: always` stages are cancelled too.
    Cancel { by: String, force: bool },
    /// A newer run of the same ref has started. It is a cancel, unless a stage with side effects has begun.
    Superseded { by: String },
    /// A person's word on a gate, or on the whole run of a fork. Without a stage there must be one gate.
    Approval { stage: Option<usize>, approval: Approval },
    /// An environment's word on a stage that has asked to enter it.
    Answered { stage: usize, answer: Answer },
    /// For a manual stage that has not run, it is the same as `Start`.
    Retry { stage: usize },
    /// A person starts a manual stage.
    Start { stage: usize },
    /// An attempt that is about to end without passing has saved these.
    SavedOnFailure { stage: usize, attempt: u32, artifacts: Vec<Artifact> },
    /// Retention has removed an artifact whose `keep` is over.
    ArtifactExpired { stage: usize, name: String },
}

/// An event that does not fit the run as it stands. Nothing has changed.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("the stage has moved on")]
    Stale,
    #[error("the run has already ended: {0}")]
    Ended(Status),
    #[error("only `when: always` stages are left, and they outlast a cancel; use --force to stop them too")]
    OnlyAlwaysLeft,
    #[error("`{stage}` is {status}; it can be retried once it has ended")]
    NotFinished { stage: String, status: Status },
    #[error("`{stage}` cannot run: {reason}")]
    CannotRun { stage: String, reason: String },
    #[error(
        "`{builder}` built its artifacts with the outputs of `{stage}`, which could now differ; retry from `{builder}` on, or trigger a new run"
    )]
    OutputsBuiltIn { stage: String, builder: String },
    #[error("nothing here waits for an approval; the run has not reached a gate yet, or is past it")]
    NotBlocked,
    #[error("{0} wait for approvals; name one")]
    SeveralGates(String),
    #[error("`{0}` follows this stage and is running; wait for it, or cancel the run first")]
    FollowerRunning(String),
    #[error("`{0}` is not a manual stage that waits to be started; use `retry` to run a stage again")]
    NotManual(String),
    #[error("`{stage}` needs the artifact `{artifact}`, which has expired; trigger a new run")]
    InputExpired { stage: String, artifact: String },
}

impl RunState {
    /// A new run, with the stages that need nothing already queued.
    pub fn start(plan: &Plan, target: Option<usize>, unapproved: bool, now: Timestamp) -> Self {
        let mut run = Self { target, unapproved, stages: vec![StageState::default(); plan.order().len()] };
        let mut decision = Decision { plan, run: &mut run, now, changed: BTreeSet::new() };
        if let Some(target) = target {
            let wanted = wanted(plan, target);
            for stage in (0..plan.order().len()).filter(|stage| !wanted.contains(stage)) {
                decision.end(stage, Status::Skipped, Some(not_needed(plan, target)));
            }
        }
        decision.advance();
        run
    }

    /// Applies the event, and returns the positions of the stages that changed.
    pub fn apply(&mut self, plan: &Plan, event: Event, now: Timestamp) -> Result<BTreeSet<usize>, Refusal> {
        let mut decision = Decision { plan, run: self, now, changed: BTreeSet::new() };
        match event {
            Event::Claimed { stage } => decision.claim(stage),
            Event::Finished { stage, attempt, outcome } => decision.finish(stage, attempt, outcome),
            Event::CannotStart { stage, queued_at, reason } => decision.give_up(stage, queued_at, reason),
            Event::Cancel { by, force } => decision.cancel(&by, force),
            Event::Superseded { by } => decision.supersede(&by),
            Event::Approval { stage, approval } => decision.take_approval(stage, approval),
            Event::Answered { stage, answer } => decision.take_answer(stage, answer),
            Event::Retry { stage } => decision.retry(stage),
            Event::Start { stage } => decision.start_manual(stage),
            Event::SavedOnFailure { stage, attempt, artifacts } => decision
                .check_running(stage, attempt)
                .map(|()| decision.edit(stage).details.failure_artifacts = artifacts),
            Event::ArtifactExpired { stage, name } => {
                decision.edit(stage).details.expired_artifacts.insert(name);
                Ok(())
            }
        }?;
        decision.advance();
        Ok(decision.changed)
    }
}

fn is_for_whole_matrix(plan: &Plan, target: usize) -> bool {
    plan.stage(target).cell.as_ref().is_some_and(|cell| cell.is_aimed_at)
}

/// The stages that `--to` names.
pub(super) fn targets(plan: &Plan, target: usize) -> Vec<usize> {
    if is_for_whole_matrix(plan, target) { plan.cells_with(target) } else { vec![target] }
}

/// The target, and all that it needs.
pub fn wanted(plan: &Plan, target: usize) -> BTreeSet<usize> {
    targets(plan, target).into_iter().flat_map(|target| plan.dag.ancestors(target).chain([target])).collect()
}

/// The target as it was asked for.
pub fn target_name(plan: &Plan, target: usize) -> &str {
    let name = &plan.stage(target).name;
    if is_for_whole_matrix(plan, target) { crate::definition::matrix::group_of(name) } else { name }
}

pub(super) fn not_needed(plan: &Plan, target: usize) -> String {
    format!("not needed for `{}`", target_name(plan, target))
}

pub(super) struct Decision<'a> {
    pub plan: &'a Plan,
    pub run: &'a mut RunState,
    now: Timestamp,
    changed: BTreeSet<usize>,
}

impl Decision<'_> {
    pub fn status(&self, stage: usize) -> Status {
        self.run.stages[stage].status
    }

    pub fn name(&self, stage: usize) -> String {
        self.plan.stage(stage).name.clone()
    }

    pub fn edit(&mut self, stage: usize) -> &mut StageState {
        self.changed.insert(stage);
        &mut self.run.stages[stage]
    }

    pub fn queue(&mut self, stage: usize, reason: Option<String>) {
        let now = self.now;
        let state = self.edit(stage);
        state.status = Status::Queued;
        state.reason = reason;
        state.queued_at = Some(now);
        state.started_at = None;
        state.gate.leave();
    }

    pub fn end(&mut self, stage: usize, status: Status, reason: Option<String>) {
        let now = self.now;
        let is_allowed_failure = status == Status::Failed && self.plan.stage(stage).allows_failure;
        let state = self.edit(stage);
        state.status = status;
        state.reason = reason;
        state.details.is_allowed_failure = is_allowed_failure;
        state.details.is_cancel_forced = false;
        state.cancelled_by = None;
        state.finished_at = Some(now);
        state.gate.leave();
    }

    fn claim(&mut self, stage: usize) -> Result<(), Refusal> {
        if self.status(stage) != Status::Queued {
            return Err(Refusal::Stale);
        }
        let now = self.now;
        let state = self.edit(stage);
        state.status = Status::Running;
        state.reason = None;
        state.started_at = Some(now);
        state.attempt += 1;
        state.details.failure_artifacts.clear();
        state.details.expired_artifacts.retain(|name| state.products.artifacts.iter().any(|it| it.name == *name));
        Ok(())
    }

    fn check_running(&self, stage: usize, attempt: u32) -> Result<(), Refusal> {
        let is_running = self.status(stage) == Status::Running && self.run.stages[stage].attempt == attempt;
        if is_running { Ok(()) } else { Err(Refusal::Stale) }
    }

    fn finish(&mut self, stage: usize, attempt: u32, outcome: Outcome) -> Result<(), Refusal> {
        self.check_running(stage, attempt)?;
        let declared = self.plan.stage(stage);
        let builds_on_failure =
            !declared.has_side_effects() && declared.inputs.iter().any(|input| self.run.is_from_failure(input));
        let retries = declared.retries.unwrap_or(0);
        let status = outcome.status();
        let state = self.edit(stage);
        let (reason, again) = match (outcome, state.cancelled_by.take()) {
            (Outcome::Passed(mut products), _) => {
                // What is built from a failed attempt's artifact must reach no deployment either.
                state.details.failure_artifacts =
                    if builds_on_failure { std::mem::take(&mut products.artifacts) } else { Vec::new() };
                // Built once: a stage that is retried after it passed keeps what it first made.
                if state.products.artifacts.is_empty() {
                    state.products = products;
                }
                self.end(stage, Status::Passed, None);
                return Ok(());
            }
            (_, Some(by)) => {
                let (status, reason) = Self::status_of_stopped(&by);
                self.end(stage, status, Some(reason));
                return Ok(());
            }
            (Outcome::Cancelled, None) => ("stopped by its runner".into(), false),
            (Outcome::Failed(reason), None) => {
                state.failures += 1;
                (reason, state.failures <= retries)
            }
            (Outcome::ErroredPermanently(reason), None) => (reason, false),
            (Outcome::Errored(reason), None) if declared.has_side_effects() => {
                (format!("{reason}; it may have had effects, so it runs again only if you retry it"), false)
            }
            (Outcome::Errored(reason), None) => {
                state.errors += 1;
                (reason, state.errors <= retries.max(MAX_REPEATS))
            }
        };
        if again {
            self.queue(stage, Some(format!("attempt {attempt} {status}: {reason}")));
        } else {
            self.end(stage, status, Some(reason));
            self.fail_fast(stage);
        }
        Ok(())
    }

    fn give_up(&mut self, stage: usize, queued_at: Timestamp, reason: String) -> Result<(), Refusal> {
        if self.status(stage) != Status::Queued || self.run.stages[stage].queued_at != Some(queued_at) {
            return Err(Refusal::Stale);
        }
        self.end(stage, Status::Errored, Some(reason));
        Ok(())
    }

    pub fn cancel(&mut self, by: &str, force: bool) -> Result<(), Refusal> {
        if self.run.status().is_finished() {
            return Err(Refusal::Ended(self.run.status()));
        }
        // Nothing of it has run, so there is nothing to clean up, and nobody has vouched for the code that would.
        let force = force || self.run.unapproved;
        let affected = |&stage: &usize| {
            !self.status(stage).is_finished() && (force || self.plan.stage(stage).when != When::Always)
        };
        let affected: Vec<usize> = (0..self.run.stages.len()).filter(affected).collect();
        if affected.is_empty() && self.run.stages.iter().all(|stage| stage.status != Status::Cancelled) {
            return Err(Refusal::OnlyAlwaysLeft);
        }
        for stage in affected {
            if self.status(stage) != Status::Running {
                self.end(stage, Status::Cancelled, Some(format!("cancelled by {by}")));
            } else if self.run.stages[stage].cancelled_by.as_deref().is_none_or(|by| by == super::cells::FAIL_FAST) {
                // It stays running until its runner says that its processes are gone.
                self.edit(stage).cancelled_by = Some(by.into());
            }
            if force && self.status(stage) == Status::Running {
                self.edit(stage).details.is_cancel_forced = true;
            }
        }
        Ok(())
    }

    fn supersede(&mut self, by: &str) -> Result<(), Refusal> {
        let has_begun =
            |(stage, state): (usize, &StageState)| state.attempt > 0 && self.plan.stage(stage).has_side_effects();
        if self.run.stages.iter().enumerate().any(has_begun) { Err(Refusal::Stale) } else { self.cancel(by, false) }
    }

    pub fn hold(&mut self, stage: usize, status: Status, reason: Option<String>) {
        let state = self.edit(stage);
        state.status = status;
        state.reason = reason;
    }

    /// Queues or skips each waiting stage whose ancestors have all finished.
    fn advance(&mut self) {
        let mut turns = Vec::new();
        let mut ancestors = vec![Ancestors::default(); self.run.stages.len()];
        for &stage in self.plan.order() {
            ancestors[stage] = self.ancestors(stage, &ancestors);
            if self.status(stage) == Status::Waiting
                && !ancestors[stage].open
                && !self.run.stages[stage].gate.awaits_admission
            {
                match self.why_not_run(stage, ancestors[stage]) {
                    // Even one that would be skipped, or a fork could pass by having every stage skipped.
                    _ if self.run.unapproved => self.hold(stage, Status::Blocked, Some(HELD.into())),
                    None if self.plan.stage(stage).cell.as_ref().is_some_and(|cell| cell.max_parallel.is_some()) => {
                        turns.push(stage)
                    }
                    None => self.let_go(stage),
                    Some(NotRun { status, reason, skip }) => {
                        self.end(stage, status, Some(reason));
                        self.edit(stage).details.skip = skip;
                    }
                }
            }
        }
        self.release_cells(turns);
    }
}
