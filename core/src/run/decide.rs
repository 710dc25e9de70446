//! What each event does to a run.

use std::collections::BTreeSet;

use super::{Answer, Gate, Outcome, Products, RunState, StageState, Status};
use crate::dag::Plan;
use crate::definition::{Approval, Preset, When};
use crate::time::Timestamp;

/// How often an errored attempt is repeated unasked, unless `retries` allows more.
pub const MAX_REPEATS: u32 = 2;

const HELD: &str = "its commit comes from a fork, and waits for an approval";

#[derive(Debug, Clone, PartialEq)]
pub enum Event {
    /// A runner takes a queued stage, which starts its next attempt.
    Claimed {
        stage: usize,
    },
    /// An attempt ended, by its runner's word or because its lease ran out.
    Finished {
        stage: usize,
        attempt: u32,
        outcome: Outcome,
    },
    /// The stage that was queued at `queued_at` has no runner, or lacks a secret.
    CannotStart {
        stage: usize,
        queued_at: Timestamp,
        reason: String,
    },
    /// With `force`, `when: always` stages are cancelled too.
    Cancel {
        by: String,
        force: bool,
    },
    /// A newer run of the same ref has started. It is a cancel, unless a stage with side effects has begun.
    Superseded {
        by: String,
    },
    /// A person's word on a gate, or on the whole run of a fork. Without a stage there must be one gate.
    Approval {
        stage: Option<usize>,
        approval: Approval,
    },
    /// An environment's word on a stage that has asked to enter it.
    Answered {
        stage: usize,
        answer: Answer,
    },
    Retry {
        stage: usize,
    },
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
}

/// What lies before a stage.
#[derive(Clone, Copy, Default)]
struct Ancestors {
    /// Some ancestor has not finished. A cancel ends stages out of order, so needs alone do not tell.
    open: bool,
    /// An ancestor that failed or errored.
    red: Option<usize>,
    cancelled: Option<usize>,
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
        }?;
        decision.advance();
        Ok(decision.changed)
    }
}

fn is_for_whole_matrix(plan: &Plan, target: usize) -> bool {
    plan.stage(target).cell.as_ref().is_some_and(|cell| cell.is_aimed_at)
}

/// The target, and all that it needs.
pub fn wanted(plan: &Plan, target: usize) -> BTreeSet<usize> {
    let targets = if is_for_whole_matrix(plan, target) { plan.cells_with(target) } else { vec![target] };
    targets.into_iter().flat_map(|target| plan.dag.ancestors(target).chain([target])).collect()
}

/// The target as it was asked for.
pub fn target_name(plan: &Plan, target: usize) -> &str {
    let name = &plan.stage(target).name;
    if is_for_whole_matrix(plan, target) { crate::definition::matrix::group_of(name) } else { name }
}

fn not_needed(plan: &Plan, target: usize) -> String {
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

    fn name(&self, stage: usize) -> String {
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
        let state = self.edit(stage);
        state.status = status;
        state.reason = reason;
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
        Ok(())
    }

    fn finish(&mut self, stage: usize, attempt: u32, outcome: Outcome) -> Result<(), Refusal> {
        if self.status(stage) != Status::Running || self.run.stages[stage].attempt != attempt {
            return Err(Refusal::Stale);
        }
        let declared = self.plan.stage(stage);
        let retries = declared.retries.unwrap_or(0);
        let status = outcome.status();
        let state = self.edit(stage);
        let (reason, again) = match (outcome, state.cancelled_by.take()) {
            (Outcome::Passed(products), _) => {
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

    fn retry(&mut self, stage: usize) -> Result<(), Refusal> {
        let cannot_run = |reason| Refusal::CannotRun { stage: self.name(stage), reason };
        if !self.status(stage).is_finished() {
            return Err(Refusal::NotFinished { stage: self.name(stage), status: self.status(stage) });
        }
        let mut again: BTreeSet<usize> = self
            .with_cells_cut_short(stage)
            .into_iter()
            .flat_map(|it| self.plan.dag.descendants(it).chain([it]))
            .collect();
        if let Some(target) = self.run.target {
            again = &again & &wanted(self.plan, target);
            if !again.contains(&stage) {
                return Err(cannot_run(not_needed(self.plan, target)));
            }
        }
        let mut ancestors = vec![Ancestors::default(); self.run.stages.len()];
        for &position in self.plan.order() {
            ancestors[position] = self.ancestors(position, &ancestors);
        }
        if ancestors[stage].open {
            return Err(cannot_run(format!("it {}", self.run.waits_for(self.plan, stage))));
        }
        if let Some((_, reason)) = self.skipped_status(stage, ancestors[stage]) {
            return Err(cannot_run(reason));
        }
        if let Some(&running) = again.iter().find(|&&follower| self.status(follower) == Status::Running) {
            return Err(Refusal::FollowerRunning(self.name(running)));
        }
        let has_built = |stage: &usize| !self.run.stages[*stage].products.artifacts.is_empty();
        for &source in
            again.iter().filter(|&stage| !has_built(stage) && !self.run.stages[*stage].products.outputs.is_empty())
        {
            if let Some(builder) = self.plan.dag.descendants(source).find(has_built) {
                return Err(Refusal::OutputsBuiltIn { stage: self.name(source), builder: self.name(builder) });
            }
        }
        self.reset_gates(stage, &again);
        for follower in again {
            let state = self.edit(follower);
            // What follows may now be handed other outputs than those that were approved.
            let approval = state.gate.approval.take().filter(|approval| approval.is_given && follower == stage);
            // Outputs may describe the artifacts, so the two are kept or dropped together.
            let products =
                if state.products.artifacts.is_empty() { Products::default() } else { state.products.clone() };
            let gate = Gate { approval, ..Gate::default() };
            *state = StageState { attempt: state.attempt, products, gate, ..StageState::default() };
        }
        Ok(())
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
                match self.skipped_status(stage, ancestors[stage]) {
                    // Even one that would be skipped, or a fork could pass by having every stage skipped.
                    _ if self.run.unapproved => self.hold(stage, Status::Blocked, Some(HELD.into())),
                    None if self.plan.stage(stage).cell.as_ref().is_some_and(|cell| cell.max_parallel.is_some()) => {
                        turns.push(stage)
                    }
                    None => self.let_go(stage),
                    Some((status, reason)) => self.end(stage, status, Some(reason)),
                }
            }
        }
        self.release_cells(turns);
    }

    /// `known` must already hold the stage's needs.
    fn ancestors(&self, stage: usize, known: &[Ancestors]) -> Ancestors {
        self.plan.dag.needs(stage).fold(Ancestors::default(), |so_far, need| {
            let before = known[need];
            let status = self.status(need);
            Ancestors {
                open: so_far.open || before.open || !status.is_finished(),
                red: so_far.red.or(before.red).or(status.is_red().then_some(need)),
                cancelled: so_far.cancelled.or(before.cancelled).or((status == Status::Cancelled).then_some(need)),
            }
        })
    }

    /// How a stage whose ancestors have finished ends, if it does not get to run.
    fn skipped_status(&self, stage: usize, ancestors: Ancestors) -> Option<(Status, String)> {
        match (self.plan.stage(stage).preset.clone(), self.obstacle(stage, ancestors)) {
            (Some(Preset::Skipped(reason)), _) | (_, Some(reason)) => Some((Status::Skipped, reason)),
            (Some(Preset::Failed(reason)), None) => Some((Status::Failed, reason)),
            (None, None) => None,
        }
    }

    /// Why a stage whose ancestors have finished should not run.
    fn obstacle(&self, stage: usize, ancestors: Ancestors) -> Option<String> {
        match self.plan.stage(stage).when {
            When::Always => None,
            When::Failed => ancestors.red.is_none().then(|| "nothing before it failed".into()),
            When::Passed => {
                // A passing `when: always` stage in between does not hide a failure before it.
                let unmet = || self.plan.dag.needs(stage).find(|&need| self.status(need) != Status::Passed);
                let cause = ancestors.red.or(ancestors.cancelled).or_else(unmet)?;
                let was = if self.status(cause).is_red() { "" } else { "was " };
                Some(format!("`{}` {was}{}", self.name(cause), self.status(cause)))
            }
        }
    }
}
