//! Which run may enter which environment now.
//!
//! A run takes at once all the locks that it needs before it can give the first back. So a holder
//! never waits for a lock, and there can be no deadlock.

use std::collections::{BTreeMap, BTreeSet};

use super::Environment;
use crate::dag::Plan;
use crate::definition::When;
use crate::ids::RunName;
use crate::run::{AWAITS_APPROVAL, Answer, Identity, RunState, Status};

/// The run that holds each environment.
pub type Locks = BTreeMap<String, RunName>;

/// A run that holds a lock or asks for one, and what the server knows of it in each environment.
pub struct Candidate<'a> {
    pub plan: &'a Plan,
    pub identity: &'a Identity,
    pub state: &'a RunState,
    /// The newer run that has been there.
    pub overtaken_by: BTreeMap<String, RunName>,
    /// Why some stage could not start there, such as a secret that is not set.
    pub lacks: BTreeMap<String, String>,
    /// Why the line is stopped for this run.
    pub stopped: Option<String>,
    /// Its stages that have an open break. The way to them stays open, or no fix could be seen to work.
    pub broken: Vec<usize>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Change {
    Release { environment: String, run: RunName },
    Lock { environment: String, run: RunName },
    Answer { run: RunName, stage: usize, answer: Answer },
}

/// The next changes, or none if all is as it should be. `candidates` come oldest first.
///
/// Releases come alone, because they change which runs have been overtaken.
pub fn decide(
    environments: &BTreeMap<String, Environment>,
    locks: &Locks,
    candidates: &[Candidate<'_>],
) -> Vec<Change> {
    let mut admission = Admission { environments, locks: locks.clone() };
    let mut changes = Vec::new();
    for candidate in candidates {
        let run = &candidate.identity.name;
        let needed = admission.needed_by(candidate);
        let spare = locks.iter().filter(|(name, holder)| *holder == run && !needed.contains(name.as_str()));
        changes.extend(spare.map(|(name, _)| Change::Release { environment: name.clone(), run: run.clone() }));
    }
    if !changes.is_empty() {
        return changes;
    }
    let (rollbacks, others): (Vec<_>, Vec<_>) = candidates.iter().partition(|it| it.plan.definition.rollback.is_some());
    for candidate in rollbacks.into_iter().chain(others) {
        let run = &candidate.identity.name;
        for (stage, state) in candidate.state.stages.iter().enumerate() {
            let Some(name) = candidate.plan.stage(stage).environment.as_deref() else { continue };
            if !state.gate.awaits_admission && (state.status != Status::Queued || admission.is_inside(candidate, name))
            {
                continue;
            }
            let answer = admission.answer(candidate, stage, name);
            let is_known = match &answer {
                Answer::Enter(labels) => state.status == Status::Queued && state.gate.labels == *labels,
                Answer::Wait(why) | Answer::AwaitApproval(why) | Answer::Held(why) => {
                    state.reason.as_ref() == Some(why)
                }
                Answer::Skip(_) | Answer::Refuse(_) => false,
            };
            for name in admission.all_for(candidate, name).into_iter().filter(|_| matches!(answer, Answer::Enter(_))) {
                if admission.locks.insert(name.into(), run.clone()).is_none() {
                    changes.push(Change::Lock { environment: name.into(), run: run.clone() });
                }
            }
            changes.extend((!is_known).then(|| Change::Answer { run: run.clone(), stage, answer }));
        }
    }
    changes
}

struct Admission<'a> {
    environments: &'a BTreeMap<String, Environment>,
    locks: Locks,
}

impl Admission<'_> {
    /// It holds the lock, and has run something there.
    fn is_inside(&self, candidate: &Candidate<'_>, name: &str) -> bool {
        self.locks.get(name) == Some(&candidate.identity.name)
            && candidate
                .state
                .stages_in(candidate.plan, name)
                .any(|state| !state.gate.is_past && (state.started_at.is_some() || state.failures > 0))
    }

    fn other_holder(&self, candidate: &Candidate<'_>, name: &str) -> Option<&RunName> {
        self.locks.get(name).filter(|holder| **holder != candidate.identity.name)
    }

    /// The environment, and each in which the run must do something before it can finish in that one.
    fn all_for<'v>(&self, candidate: &Candidate<'v>, name: &'v str) -> BTreeSet<&'v str> {
        let is_open = |stage: &usize| !candidate.state.stages[*stage].status.is_finished();
        let mut all = BTreeSet::from([name]);
        let mut unseen = vec![name];
        while let Some(name) = unseen.pop() {
            let before = candidate.plan.stages_in(name).filter(is_open).flat_map(|it| candidate.plan.dag.ancestors(it));
            let others = before.filter(is_open).filter_map(|stage| candidate.plan.stage(stage).environment.as_deref());
            unseen.extend(others.filter(|other| self.permission(candidate, other).is_ok() && all.insert(other)));
        }
        all
    }

    fn needed_by<'v>(&self, candidate: &Candidate<'v>) -> BTreeSet<&'v str> {
        let mut needed = BTreeSet::new();
        for name in candidate.plan.environments() {
            let any =
                |holds: fn(Status) -> bool| candidate.state.stages_in(candidate.plan, name).any(|it| holds(it.status));
            let all = self.all_for(candidate, name);
            // A retry can make a holder need another lock after all. Then it steps out, and asks for both.
            let is_stuck = all.iter().any(|other| self.other_holder(candidate, other).is_some());
            if any(|status| matches!(status, Status::Queued | Status::Running))
                || (any(|status| !status.is_finished()) && self.is_inside(candidate, name) && !is_stuck)
            {
                needed.extend(all);
            }
        }
        needed
    }

    fn permission(&self, candidate: &Candidate<'_>, name: &str) -> Result<&Environment, Answer> {
        let pipeline = crate::names::deployer(&candidate.identity.name.pipeline);
        let refuse = |problem: String| {
            Answer::Refuse(format!(
                "{problem}; an admin can run `pipeline env create {name} --pipeline {pipeline}`, then retry"
            ))
        };
        let environment =
            self.environments.get(name).ok_or_else(|| refuse(format!("there is no environment `{name}`")))?;
        if !environment.rules.pipelines.contains(pipeline) {
            return Err(refuse(format!("`{pipeline}` may not deploy to `{name}`")));
        }
        if !environment.rules.admits(candidate.identity.pin.as_ref().and_then(|pin| pin.git_ref.as_deref())) {
            let is_bare = candidate.identity.pin.as_ref().is_none_or(|pin| pin.git_ref.is_none());
            let more = if is_bare { ", and this run is of no branch or tag" } else { "" };
            return Err(Answer::Skip(format!("`{name}` takes only {}{more}", environment.rules.refs())));
        }
        Ok(environment)
    }

    fn answer<'v>(&self, candidate: &Candidate<'v>, stage: usize, name: &'v str) -> Answer {
        let Environment { rules, frozen, .. } = match self.permission(candidate, name) {
            Ok(environment) => environment,
            Err(answer) => return answer,
        };
        let plan = candidate.plan;
        let declared = candidate.plan.stage(stage);
        let own = || candidate.state.stages_in(plan, name);
        if !self.is_inside(candidate, name) {
            if let Some(newer) = candidate.overtaken_by.get(name) {
                return Answer::Skip(format!("a newer run, {newer}, has been deployed to `{name}`"));
            }
            let follows_own =
                plan.dag.ancestors(stage).any(|other| plan.stage(other).environment == declared.environment);
            let is_called_off = own().any(|state| state.status == Status::Cancelled);
            if declared.when != When::Passed && (follows_own || is_called_off) && own().all(|state| state.attempt == 0)
            {
                return Answer::Skip(format!("this run has done nothing in `{name}`"));
            }
            if let Some(lack) = candidate.lacks.get(name) {
                return Answer::Refuse(lack.clone());
            }
        }
        // Any of the run's approvals there opens the environment's gate. A stage's own needs its own.
        let is_approved = own().any(|state| state.gate.is_approved())
            || plan.definition.rollback.as_ref().is_some_and(|rollback| rollback.approval.is_some())
            || self.is_inside(candidate, name);
        if (declared.needs_approval && !candidate.state.stages[stage].gate.is_approved())
            || (rules.has_gate() && !is_approved)
        {
            return Answer::AwaitApproval(format!("{AWAITS_APPROVAL} {}", rules.approvers_in_words()));
        }
        if let Some(freeze) =
            frozen.as_ref().filter(|freeze| !self.is_inside(candidate, name) && !is_exempt(plan, freeze))
        {
            return Answer::Held(format!("`{name}` is {freeze}"));
        }
        let leads_to_fix =
            || candidate.broken.iter().any(|&it| it == stage || plan.dag.ancestors(it).any(|other| other == stage));
        if let Some(why) = candidate.stopped.as_ref().filter(|_| !self.is_inside(candidate, name) && !leads_to_fix()) {
            return Answer::Held(why.clone());
        }
        match self
            .all_for(candidate, name)
            .into_iter()
            .find_map(|name| Some((name, self.other_holder(candidate, name)?)))
        {
            Some((name, holder)) => Answer::Wait(format!("waits for `{name}`, which {holder} holds")),
            None => Answer::Enter(rules.runs_on.clone()),
        }
    }
}

/// A rollback can be let through the freeze that stood when it was asked for.
fn is_exempt(plan: &Plan, freeze: &super::Freeze) -> bool {
    plan.definition.rollback.as_ref().is_some_and(|rollback| rollback.despite == Some(freeze.at))
}
