//! What a stage is handed: its variables and its inputs.

use std::collections::HashSet;

use super::conditions::RunFacts;
use super::upstream::Upstream;
use super::{Artifact, RunState};
use crate::Variables;
use crate::dag::Plan;
use crate::definition::{Cause, Definition, Stage};
use crate::formats::webhooks::pull_request_number;
use crate::git::{ObjectId, Pin};
use crate::ids::RunName;
use crate::names::{self, Unusable};
use crate::settings::Secrets;
use crate::text::wording::{shortened, suggest};
use crate::variables::Scope;

/// What was pinned when the run was created.
#[derive(Debug, Clone)]
pub struct Identity {
    pub name: RunName,
    pub pin: Option<Pin>,
    pub params: Variables,
    pub upstream: Upstream,
    pub cause: Cause,
}

impl Identity {
    pub fn facts(&self) -> RunFacts<'_> {
        RunFacts::new(&self.cause, self.pin.as_ref(), &self.params)
    }
}

impl<'a> RunFacts<'a> {
    pub fn new(cause: &'a Cause, pin: Option<&'a Pin>, params: &'a Variables) -> Self {
        let git_ref = pin.and_then(|pin| pin.git_ref.as_deref());
        Self { cause, git_ref, commit: pin.map(|pin| &pin.root.commit), params }
    }

    /// Each is empty where it does not apply.
    pub(super) fn variables(self) -> Variables {
        let git_ref = self.git_ref.unwrap_or_default();
        let values = [
            ("PIPELINE_EVENT", Some(self.cause.event.as_str())),
            ("PIPELINE_BRANCH", git_ref.strip_prefix("refs/heads/")),
            ("PIPELINE_TAG", git_ref.strip_prefix("refs/tags/")),
            ("PIPELINE_COMMIT_SHORT", self.commit.map(ObjectId::short)),
            ("PIPELINE_PULL_REQUEST", pull_request_number(git_ref)),
            ("PIPELINE_BASE_BRANCH", self.cause.base_branch.as_deref()),
            ("PIPELINE_BASE_COMMIT", self.cause.base_commit.as_ref().map(ObjectId::as_str)),
            ("PIPELINE_SHARD", Some("1")),
            ("PIPELINE_SHARDS", Some("1")),
        ];
        values.into_iter().map(|(name, value)| (name.into(), value.unwrap_or_default().into())).collect()
    }
}

/// Whether a condition on the variable need not wait for the outputs of other stages.
pub(super) fn is_known_at_start(name: &str) -> bool {
    names::BUILT_IN_VARIABLES.contains(&name) || names::RUN_VARIABLES.contains(&name)
}

/// The layers below the outputs, without those that describe the run. Later ones win: the pipeline's `env`,
/// parameters, settings.
fn declared_scope(definition: &Definition, params: &Variables, stage: &Stage, secrets: Secrets<'_>) -> Scope {
    let mut scope = Scope { plain: [("CI".into(), "true".into())].into(), ..Scope::default() };
    scope.add_layer(&definition.env, &definition.expansions);
    // The others are settings, and come with those.
    let is_declared = |name: &String| definition.settings.is_none() || definition.params.contains_key(name);
    scope.set(params.clone().into_iter().filter(|(name, _)| is_declared(name)).collect());
    scope.set(stage.settings.iter().flat_map(|settings| settings.on(None, secrets).variables()).collect());
    scope
}

/// Adds the variables that describe the run and the stage, as far as they are known before the run has a number.
fn add_facts(scope: &mut Scope, definition: &Definition, facts: RunFacts<'_>, stage: &Stage) {
    for (name, value) in facts.variables() {
        scope.plain.entry(name).or_insert(value);
    }
    let built_in = [
        ("PIPELINE_NAME", Some(definition.name.clone())),
        ("PIPELINE_STAGE", Some(stage.name.clone())),
        ("PIPELINE_COMMIT", Some(facts.commit.map(ObjectId::to_string).unwrap_or_default())),
        ("PIPELINE_REF", Some(facts.git_ref.unwrap_or_default().into())),
        ("PIPELINE_ENVIRONMENT", stage.environment.clone()),
        ("PIPELINE_ROLLBACK", definition.rollback.as_ref().map(|_| "true".into())),
    ];
    scope.set(built_in.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect());
}

/// The stage's variables before any stage has run.
pub(super) fn run_scope(definition: &Definition, facts: RunFacts<'_>, stage: &Stage, secrets: Secrets<'_>) -> Scope {
    let mut scope = declared_scope(definition, facts.params, stage, secrets);
    scope.add_layer(&stage.env, &stage.expansions);
    add_facts(&mut scope, definition, facts, stage);
    scope
}

/// The pipeline's parameters, with `given` in place of their defaults. One may also name a setting.
pub fn params_with(definition: &Definition, given: Variables) -> Result<Variables, Unusable> {
    let mut params = definition.params.clone();
    for (name, value) in given {
        let is_setting = || definition.stages.iter().flat_map(|stage| &stage.settings).any(|it| it.has(&name));
        if !params.contains_key(&name) && !is_setting() {
            let what = if definition.settings.is_some() { "parameter or setting" } else { "parameter" };
            return Err(Unusable {
                problem: format!("`{}` has no {what} `{}`", definition.name, shortened(&name)),
                help: suggest(&name, "`params` in its file", definition.params.keys().map(String::as_str)),
            });
        }
        names::check_value(&format!("the value of `{name}`"), &value)?;
        params.insert(name, value);
    }
    Ok(params)
}

impl RunState {
    /// A stage's outputs win over those of its own ancestors.
    pub(super) fn outputs_before(&self, plan: &Plan, stage: usize) -> Variables {
        let ancestors: HashSet<usize> = plan.dag.ancestors(stage).collect();
        let in_order = plan.order().iter().filter(|other| ancestors.contains(other));
        in_order.flat_map(|&ancestor| self.stages[ancestor].products.outputs.clone()).collect()
    }

    /// What the pipeline itself gives the stage: the declared layers, the outputs of ancestors, and its own `env`.
    pub(super) fn own_scope(&self, plan: &Plan, identity: &Identity, position: usize, secrets: Secrets<'_>) -> Scope {
        let stage = plan.stage(position);
        let mut scope = declared_scope(&plan.definition, &identity.params, stage, secrets);
        scope.set(self.outputs_before(plan, position));
        scope.add_layer(&stage.env, &stage.expansions);
        scope
    }

    /// All the stage's variables, apart from its secrets and those that only the server or the runner knows.
    pub fn scope(&self, plan: &Plan, identity: &Identity, stage: usize, secrets: Secrets<'_>) -> Scope {
        let mut scope = self.own_scope(plan, identity, stage, secrets);
        add_facts(&mut scope, &plan.definition, identity.facts(), plan.stage(stage));
        let number = plan.definition.rollback.as_ref().map_or(identity.name.number, |rollback| rollback.to);
        let built_in = [
            ("PIPELINE_NAME", identity.name.pipeline.clone()),
            ("PIPELINE_RUN", number.to_string()),
            ("PIPELINE_ATTEMPT", self.stages[stage].attempt.to_string()),
        ];
        scope.set(built_in.into_iter().map(|(name, value)| (name.into(), value)).collect());
        scope
    }

    pub fn artifact(&self, name: &str) -> Option<&Artifact> {
        self.stages.iter().flat_map(|stage| &stage.products.artifacts).find(|artifact| artifact.name == name)
    }

    /// An artifact of a failed attempt, unless the stage has started again since.
    pub fn failure_artifact(&self, name: &str) -> Option<&Artifact> {
        self.stages.iter().flat_map(|stage| &stage.details.failure_artifacts).find(|artifact| artifact.name == name)
    }

    /// An input from this run. A stage with side effects, such as a deployment, gets none from a failed attempt.
    pub(super) fn own_input(&self, stage: &Stage, name: &str) -> Option<&Artifact> {
        self.artifact(name).or_else(|| self.failure_artifact(name).filter(|_| !stage.has_side_effects()))
    }

    /// The stage's inputs that have been built.
    pub fn inputs(&self, plan: &Plan, identity: &Identity, position: usize) -> Vec<Artifact> {
        let stage = plan.stage(position);
        let find = |name: &String| {
            self.own_input(stage, name).or(identity.upstream.artifacts.iter().find(|artifact| artifact.name == *name))
        };
        stage.inputs.iter().filter_map(find).cloned().collect()
    }

    /// Whether the input exists only as an artifact of a failed attempt.
    pub fn is_from_failure(&self, input: &str) -> bool {
        self.failure_artifact(input).is_some() && self.artifact(input).is_none()
    }

    /// Whether the time that `keep` gives the artifact is over, and retention has removed it.
    pub fn has_expired(&self, artifact: &str) -> bool {
        self.stages.iter().any(|stage| stage.details.expired_artifacts.contains(artifact))
    }
}
