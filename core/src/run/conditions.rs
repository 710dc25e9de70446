//! Settles which stages a run skips or fails: by `only` and `except`, its upstream runs, and whether it is a fork's.

use std::collections::{BTreeMap, HashSet};

use super::handover::{is_known_at_start, run_scope};
use super::upstream::Upstream;
use super::{RunState, Status};
use crate::Variables;
use crate::dag::Plan;
use crate::definition::{Cause, Condition, Definition, Preset, Stage, UNTRUSTED, When, is_among_refs};
use crate::git::ObjectId;
use crate::text::patterns::{Patterns, in_words, split_sign};
use crate::text::wording::shortened;

/// What is known of a run before any of its stages has run.
#[derive(Clone, Copy)]
pub struct RunFacts<'a> {
    pub cause: &'a Cause,
    pub git_ref: Option<&'a str>,
    pub commit: Option<&'a ObjectId>,
    pub params: &'a Variables,
}

/// The files that a stage's `paths` are matched against.
#[derive(Debug, Clone)]
pub struct ChangedPaths {
    /// Such as "since it passed in shop/41".
    pub since: String,
    pub paths: std::sync::Arc<Vec<String>>,
}

/// By the names of the stages. A stage that is not listed has nothing to compare with.
pub type ChangesByStage = BTreeMap<String, ChangedPaths>;

/// What is known of one condition.
enum Verdict {
    /// With the reason why `only` would skip the stage.
    Fails(String),
    /// With the reason why `except` would skip the stage, and the part that is left to decide.
    HoldsSoFar(Vec<String>, Condition),
}

impl Condition {
    /// Decides the parts that do not depend on variables. For `paths`, `only` needs one changed file to match and
    /// `except` needs all of them to, so that a change which a stage should see is never skipped.
    fn judge_run(&self, facts: RunFacts<'_>, changed: Option<&ChangedPaths>, is_only: bool) -> Verdict {
        let mut reasons = Vec::new();
        if self.names_refs() {
            let refs = match self.tags.is_empty() || self.branches.is_empty() {
                true => format!("for {}", in_words(self.branches.iter().chain(&self.tags))),
                false => {
                    format!("for branch {} and tag {}", in_words(self.branches.iter()), in_words(self.tags.iter()))
                }
            };
            if !is_among_refs(facts.git_ref.unwrap_or_default(), &self.branches, &self.tags) {
                return Verdict::Fails(refs);
            }
            reasons.push(refs);
        }
        if !self.events.is_empty() {
            let event = facts.cause.event;
            if !self.events.contains(&event) {
                let wanted = Vec::from_iter(self.events.iter().map(|event| format!("`{event}`"))).join(" or ");
                return Verdict::Fails(format!("on {wanted}, and this run's event is `{event}`"));
            }
            reasons.push(format!("on `{event}`"));
        }
        if !self.paths.is_empty() {
            let patterns = Patterns::of_paths(&self.paths);
            let wanted = format!("for changes to {}", in_words(self.paths.iter()));
            let matches = |path: &String| patterns.matches(path);
            match changed {
                None if is_only => {}
                Some(changed) if is_only && changed.paths.iter().any(matches) => {}
                Some(changed) if is_only => {
                    return Verdict::Fails(format!("{wanted}, and there are none {}", changed.since));
                }
                Some(changed) if !changed.paths.is_empty() && changed.paths.iter().all(matches) => {
                    reasons.push(format!("{wanted}, and there are no others {}", changed.since));
                }
                _ => return Verdict::Fails(wanted),
            }
        }
        Verdict::HoldsSoFar(reasons, Self { variables: self.variables.clone(), ..Self::default() })
    }
}

impl Verdict {
    /// Decides the variables for which `value` gives one.
    fn judge_variables(self, value: &dyn Fn(&str) -> Option<String>) -> Self {
        let Self::HoldsSoFar(mut reasons, open) = self else { return self };
        let mut rest = Condition::default();
        for (name, patterns) in open.variables {
            match value(&name) {
                // A pattern such as `**` asks for a value, so only `""` matches an empty variable.
                Some(value)
                    if Patterns::of_names(&patterns).matches(&value)
                        && (!value.is_empty() || !patterns.iter().any(|it| it.starts_with('*'))) =>
                {
                    reasons.push(format!("if `{name}` is {}", described(&value)));
                }
                Some(value) => {
                    let wanted = wanted_values(&patterns);
                    return Self::Fails(format!("if `{name}` is {wanted}, and it is {}", described(&value)));
                }
                None => drop(rest.variables.insert(name, patterns)),
            }
        }
        Self::HoldsSoFar(reasons, rest)
    }
}

/// `` `a` or `b` but not `c` ``
fn wanted_values(patterns: &[String]) -> String {
    let (excluded, included): (Vec<_>, Vec<_>) =
        patterns.iter().map(|it| split_sign(it)).partition(|(sign, _)| !sign.is_empty());
    let any_of =
        |values: &[(&str, &str)]| Vec::from_iter(values.iter().map(|(_, value)| described(value))).join(" or ");
    match (included.is_empty(), excluded.is_empty()) {
        (true, _) => format!("not {}", any_of(&excluded)),
        (_, true) => any_of(&included),
        _ => format!("{} but not {}", any_of(&included), any_of(&excluded)),
    }
}

fn described(value: &str) -> String {
    if value.is_empty() { "empty or not set".into() } else { format!("`{}`", shortened(value)) }
}

/// What is left to decide of `only` and `except`.
#[derive(Default)]
struct Undecided {
    only: Vec<Condition>,
    except: Vec<Condition>,
}

/// Why a condition skips a stage.
struct Excluded(String);

/// `judge` is also told whether the condition is one of `only`.
fn settle(stage: &Stage, judge: impl Fn(&Condition, bool) -> Verdict) -> Result<Undecided, Excluded> {
    let mut undecided = Undecided::default();
    let mut failures = Vec::new();
    for condition in &stage.only {
        match judge(condition, true) {
            Verdict::Fails(reason) if failures.contains(&reason) => {}
            Verdict::Fails(reason) => failures.push(reason),
            Verdict::HoldsSoFar(_, rest) => undecided.only.push(rest),
        }
    }
    if undecided.only.is_empty() && !failures.is_empty() {
        return Err(Excluded(format!("only {}", failures.join("; or "))));
    }
    if undecided.only.iter().any(|rest| rest.variables.is_empty()) {
        undecided.only.clear();
    }
    for condition in &stage.except {
        match judge(condition, false) {
            Verdict::Fails(_) => {}
            Verdict::HoldsSoFar(reasons, rest) if rest.variables.is_empty() => {
                return Err(Excluded(format!("`except` leaves it out {}", reasons.join(" and "))));
            }
            Verdict::HoldsSoFar(_, rest) => undecided.except.push(rest),
        }
    }
    Ok(undecided)
}

/// `below_outputs` are the stage's variables, unless an ancestor's outputs replace them.
fn settle_at_start(
    stage: &Stage,
    facts: RunFacts<'_>,
    changed: Option<&ChangedPaths>,
    below_outputs: &Variables,
) -> Result<Undecided, Excluded> {
    let value = |name: &str| {
        let is_final = stage.needs.is_empty() || is_known_at_start(name);
        stage.env.get(name).cloned().or(is_final.then(|| below_outputs.get(name).cloned().unwrap_or_default()))
    };
    settle(stage, |condition, is_only| condition.judge_run(facts, changed, is_only).judge_variables(&value))
}

impl Definition {
    /// The stages that must run, whatever their own `paths` say, because a stage whose `paths` have changed needs them.
    fn required_by_changes(&self, facts: RunFacts<'_>, changes: &ChangesByStage) -> HashSet<String> {
        let has_changes = |stage: &&Stage| {
            stage.only.iter().any(|condition| !condition.paths.is_empty()) && {
                let variables = run_scope(self, facts, stage, &|_| None).known_values();
                settle_at_start(stage, facts, changes.get(&stage.name), &variables).is_ok()
            }
        };
        let mut open = Vec::from_iter(self.stages.iter().filter(|_| !changes.is_empty()).filter(has_changes));
        let by_name: BTreeMap<&str, &Stage> = self.stages.iter().map(|stage| (stage.name.as_str(), stage)).collect();
        let mut required = HashSet::new();
        while let Some(stage) = open.pop() {
            for need in stage.needs.iter().filter(|need| !stage.optional_needs.contains(need)) {
                if required.insert(need.clone()) {
                    open.extend(by_name.get(need.as_str()));
                }
            }
        }
        required
    }

    /// Settles what depends on the run. The result is pinned, so a retry cannot undo it.
    pub fn apply_conditions(&mut self, facts: RunFacts<'_>, changes: &ChangesByStage) {
        let required = self.required_by_changes(facts, changes);
        for position in 0..self.stages.len() {
            let stage = &self.stages[position];
            if stage.conditions().next().is_none() {
                continue;
            }
            let below_outputs = run_scope(self, facts, stage, &|_| None).known_values();
            let changed = changes.get(&stage.name).filter(|_| !required.contains(&stage.name));
            let settled = settle_at_start(stage, facts, changed, &below_outputs);
            let stage = &mut self.stages[position];
            let undecided = settled.unwrap_or_else(|Excluded(reason)| {
                stage.preset = Some(Preset::Excluded(reason));
                Undecided::default()
            });
            stage.only = undecided.only;
            stage.except = undecided.except;
            let names = stage.conditions().flat_map(|condition| condition.variables.keys());
            stage.condition_defaults =
                names.filter_map(|name| Some((name.clone(), below_outputs.get(name)?.clone()))).collect();
        }
    }

    /// Fails the stages whose inputs the upstream runs lack.
    pub fn require_inputs(&mut self, upstream: &Upstream) {
        let built: HashSet<String> = self.stages.iter().flat_map(|stage| stage.artifacts.keys().cloned()).collect();
        let is_missing = |input: &&String| {
            input.contains('/')
                && !built.contains(*input)
                && upstream.artifacts.iter().all(|artifact| artifact.name != **input)
        };
        for stage in self.stages.iter_mut().filter(|stage| stage.preset.is_none()) {
            let missing = stage.inputs.iter().find(is_missing);
            stage.preset = missing.map(|input| Preset::Failed(format!("the upstream run has no artifact `{input}`")));
        }
    }

    pub fn skip_deployments(&mut self, reason: &str) {
        for stage in self.stages.iter_mut().filter(|stage| stage.environment.is_some()) {
            stage.preset = Some(Preset::Excluded(reason.into()));
        }
    }

    /// For a commit from a fork.
    pub fn restrict_to_untrusted(&mut self) {
        self.skip_deployments("a commit from a fork deploys nowhere");
        for stage in &mut self.stages {
            stage.secrets.clear();
            stage.runs_on.insert(UNTRUSTED.into());
        }
    }
}

impl RunState {
    /// Whether the stages that cannot do without this stage, or without its artifacts, have done their work.
    /// Until they have, a later run must not skip this stage for its `paths`, since that would skip them too.
    pub fn have_dependents_passed(&self, plan: &Plan, position: usize) -> bool {
        let mut dependents = HashSet::from([position]);
        for &other in plan.order() {
            let stage = plan.stage(other);
            let is_required =
                |need: usize| dependents.contains(&need) && !stage.optional_needs.contains(&plan.stage(need).name);
            let takes_artifact = stage.inputs.iter().any(|input| plan.builder_of(input) == Some(position));
            if stage.when == When::Passed && (takes_artifact || plan.dag.needs(other).any(is_required)) {
                dependents.insert(other);
            }
        }
        dependents.into_iter().map(|dependent| &self.stages[dependent]).all(|state| {
            state.status == Status::Passed || state.details.is_allowed_failure || state.details.skip.is_some()
        })
    }

    /// Why the conditions that waited for the outputs of the stage's ancestors skip it.
    pub(super) fn exclusion_by_outputs(&self, plan: &Plan, position: usize) -> Option<String> {
        let stage = plan.stage(position);
        stage.conditions().next()?;
        let mut values = stage.condition_defaults.clone();
        values.extend(self.outputs_before(plan, position));
        let value = |name: &str| Some(values.get(name).cloned().unwrap_or_default());
        let judge =
            |condition: &Condition, _| Verdict::HoldsSoFar(Vec::new(), condition.clone()).judge_variables(&value);
        settle(stage, judge).err().map(|Excluded(reason)| reason)
    }
}
