//! What a stage is handed: its variables and its inputs.

use std::collections::HashSet;

use super::upstream::Upstream;
use super::{Artifact, RunState};
use crate::Variables;
use crate::dag::Plan;
use crate::definition::Definition;
use crate::git::Pin;
use crate::ids::RunName;
use crate::names::{self, Unusable};
use crate::settings::Secrets;
use crate::text::wording::{shortened, suggest};

/// What was pinned when the run was created.
#[derive(Debug, Clone)]
pub struct Identity {
    pub name: RunName,
    pub pin: Option<Pin>,
    pub params: Variables,
    pub upstream: Upstream,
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
    /// Later ones win: the pipeline's `env`, parameters, settings, outputs of ancestors, the stage's `env`.
    pub fn variables(&self, plan: &Plan, identity: &Identity, stage: usize, secrets: Secrets<'_>) -> Variables {
        let mut variables = Variables::from([("CI".into(), "true".into())]);
        variables.extend(plan.definition.env.clone());
        // The others are settings, and come with those.
        let is_declared =
            |name: &String| plan.definition.settings.is_none() || plan.definition.params.contains_key(name);
        variables.extend(identity.params.clone().into_iter().filter(|(name, _)| is_declared(name)));
        variables.extend(plan.stage(stage).settings.iter().flat_map(|settings| settings.on(None, secrets).variables()));
        let ancestors: HashSet<usize> = plan.dag.ancestors(stage).collect();
        for &ancestor in plan.order().iter().filter(|other| ancestors.contains(other)) {
            variables.extend(self.stages[ancestor].products.outputs.clone());
        }
        variables.extend(plan.stage(stage).env.clone());

        let pin = identity.pin.as_ref();
        let rollback = plan.definition.rollback.as_ref();
        let built_in = [
            ("PIPELINE_NAME", identity.name.pipeline.clone()),
            ("PIPELINE_RUN", rollback.map_or(identity.name.number, |rollback| rollback.to).to_string()),
            ("PIPELINE_STAGE", plan.stage(stage).name.clone()),
            ("PIPELINE_ATTEMPT", self.stages[stage].attempt.to_string()),
            ("PIPELINE_COMMIT", pin.map(|pin| pin.root.commit.to_string()).unwrap_or_default()),
            ("PIPELINE_REF", pin.and_then(|pin| pin.git_ref.clone()).unwrap_or_default()),
        ];
        variables.extend(built_in.map(|(name, value)| (name.into(), value)));
        variables.extend(plan.stage(stage).environment.clone().map(|name| ("PIPELINE_ENVIRONMENT".into(), name)));
        variables.extend(rollback.map(|_| ("PIPELINE_ROLLBACK".into(), "true".into())));
        variables
    }

    pub fn artifact(&self, name: &str) -> Option<&Artifact> {
        self.stages.iter().flat_map(|stage| &stage.products.artifacts).find(|artifact| artifact.name == name)
    }

    /// The stage's inputs that have been built. Only a stage that runs after a failure can lack some.
    pub fn inputs(&self, plan: &Plan, identity: &Identity, stage: usize) -> Vec<Artifact> {
        let find = |name: &String| {
            self.artifact(name).or(identity.upstream.artifacts.iter().find(|artifact| artifact.name == *name))
        };
        plan.stage(stage).inputs.iter().filter_map(find).cloned().collect()
    }
}
