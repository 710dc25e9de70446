//! What must follow, elsewhere, from a change to a run.
//!
//! The server applies these effects in the transaction that stores the change, so that none can be lost.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::breaks::{Break, Kind, StageEnding};
use crate::commit_status::CommitStatus;
use crate::definition::{Approval, Budget, Definition};
use crate::names;
use crate::run::{RunRecord, Status};
use crate::time::{Timestamp, exact, rounded};

#[derive(Debug, Clone, PartialEq)]
pub enum Effect {
    /// Opens, extends or closes the breaks of a stage. An empty name stands for the whole run.
    UpdateBreaks {
        stage: String,
        results: Vec<BreakResult>,
    },
    /// The run is the newest of its ref; see [`close_if_stage_is_gone`].
    CloseBreaksOfRemovedStages,
    StartDeployment {
        environment: String,
        approval: Option<Approval>,
    },
    FinishDeployment {
        environment: String,
        status: Status,
    },
    SendCommitStatus(CommitStatus),
    /// Brings the comment on the run's pull request up to date.
    UpdateComment,
    /// Pipelines that this one feeds may start now.
    WakeDownstreamPipelines,
    /// The run was a trial, so its bisect can go on.
    WakeBisect,
}

/// What one result says about one kind of break.
#[derive(Debug, Clone, PartialEq)]
pub struct BreakResult {
    pub kind: Kind,
    pub is_red: bool,
    pub stage_ending: StageEnding,
}

pub fn of_new_run(run: &RunRecord, now: Timestamp) -> Vec<Effect> {
    let all_stages = (0..run.state.stages.len()).collect();
    let mut effects = of_change(run, &all_stages, true, now);
    if run.is_watched && !run.plan.definition.is_broken() {
        effects.push(Effect::CloseBreaksOfRemovedStages);
    }
    effects
}

/// `run` is the run after the change.
pub fn of_change(
    run: &RunRecord,
    changed_stages: &BTreeSet<usize>,
    has_new_status: bool,
    now: Timestamp,
) -> Vec<Effect> {
    let mut effects = Vec::from_iter(changed_stages.iter().filter_map(|&position| breaks_of_stage(run, position, now)));
    let environments = changed_stages.iter().filter_map(|&position| run.plan.stage(position).environment.as_deref());
    effects
        .extend(BTreeSet::from_iter(environments).into_iter().filter_map(|environment| deployment(run, environment)));
    let statuses = changed_stages.iter().filter_map(|&position| CommitStatus::of_stage(run, position));
    effects.extend(statuses.map(Effect::SendCommitStatus));
    if has_new_status {
        effects.extend(of_status(run, now));
    }
    effects
}

fn of_status(run: &RunRecord, now: Timestamp) -> Vec<Effect> {
    let status = run.state.status();
    let mut effects = Vec::new();
    if run.feeds && status == Status::Passed {
        effects.push(Effect::WakeDownstreamPipelines);
    }
    if run.is_watched && status == Status::Passed && run.state.target.is_none() {
        let (_, used) = run.state.critical_path(&run.plan, now);
        let result = budget_result(run.plan.definition.budget, used, stage_ending(run, 0, None, now));
        effects.push(Effect::UpdateBreaks { stage: String::new(), results: vec![result] });
    }
    if status.is_finished() && names::is_trials(&run.identity.name.pipeline) {
        effects.push(Effect::WakeBisect);
    }
    effects.extend(CommitStatus::of_run(run).map(Effect::SendCommitStatus));
    effects.extend(run.reporting.filter(|reporting| reporting.comment).map(|_| Effect::UpdateComment));
    effects
}

fn deployment(run: &RunRecord, environment: &str) -> Option<Effect> {
    if names::is_internal(&run.identity.name.pipeline) {
        return None;
    }
    let status = run.state.deployment(&run.plan, environment);
    if status.is_finished() {
        return Some(Effect::FinishDeployment { environment: environment.into(), status });
    }
    let stages = || run.state.stages_in(&run.plan, environment);
    let approval = stages().find_map(|stage| stage.gate.approval.as_ref());
    let approval = approval.or_else(|| run.plan.definition.rollback.as_ref()?.approval.as_ref());
    stages()
        .any(|stage| stage.status == Status::Running)
        .then(|| Effect::StartDeployment { environment: environment.into(), approval: approval.cloned() })
}

/// Only a stage of a watched run that has just ended has an effect on breaks.
fn breaks_of_stage(run: &RunRecord, position: usize, now: Timestamp) -> Option<Effect> {
    let state = &run.state.stages[position];
    if !run.is_watched || state.finished_at != Some(now) || state.gate.is_past {
        return None;
    }
    let stage = run.plan.stage(position);
    let seen = stage_ending(run, state.attempt, state.reason.clone(), now);
    let red = |kind| BreakResult { kind, is_red: true, stage_ending: seen.clone() };
    let green = |kind| BreakResult { kind, is_red: false, stage_ending: seen.clone() };
    let mut results = match state.status {
        Status::Passed => vec![green(Kind::Failure), green(Kind::Error)],
        Status::Failed if state.details.is_allowed_failure => vec![green(Kind::Error)],
        Status::Failed => vec![red(Kind::Failure), green(Kind::Error)],
        Status::Errored => vec![red(Kind::Error)],
        _ => return None,
    };
    // A reused stage takes no time, which says nothing of its budget.
    if state.status == Status::Passed && state.started_at != state.finished_at {
        results.push(budget_result(stage.budget, run.state.work_time(position, now), seen));
    }
    Some(Effect::UpdateBreaks { stage: stage.name.clone(), results })
}

fn budget_result(budget: Option<Budget>, used: Duration, seen: StageEnding) -> BreakResult {
    let exceeded = budget.filter(|budget| budget.opens_break && used > budget.limit);
    let reason = exceeded.map(|budget| format!("it took {}, and its budget is {}", rounded(used), exact(budget.limit)));
    BreakResult { kind: Kind::Budget, is_red: exceeded.is_some(), stage_ending: StageEnding { reason, ..seen } }
}

fn stage_ending(run: &RunRecord, attempt: u32, reason: Option<String>, at: Timestamp) -> StageEnding {
    let commit = run.identity.pin.as_ref().map(|pin| pin.root.commit.clone());
    let params = run.plan.definition.unusual(&run.identity.params);
    StageEnding { run: run.identity.name.number, attempt, commit, at, reason, params }
}

/// Closes the break if the new run of its ref has no such stage, or allows it to fail.
/// Returns whether the break has changed.
pub fn close_if_stage_is_gone(open: &mut Break, run: &RunRecord, now: Timestamp) -> bool {
    let stage = run.plan.dag.position(&open.stage).map(|position| run.plan.stage(position));
    if open.stage.is_empty() || stage.is_some_and(|stage| !stage.allows_failure || open.kind != Kind::Failure) {
        return false;
    }
    if stage.is_some() {
        open.close(now, format!("{} allows `{}` to fail", run.identity.name, open.stage));
    } else if Definition::BROKEN_STAGES.contains(&open.stage.as_str()) {
        // The break was about an unreadable pipeline file, and this run has read its file.
        open.take_pass(StageEnding { params: Default::default(), ..stage_ending(run, 0, None, now) }, now);
    } else {
        open.close(now, format!("{} has no stage `{}`", run.identity.name, open.stage));
    }
    true
}
