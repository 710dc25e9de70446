//! What a stage is handed: its variables and its inputs.

use std::collections::HashSet;

use super::{Artifact, RunState};
use crate::Variables;
use crate::dag::Plan;
use crate::definition::Definition;
use crate::git::Pin;
use crate::ids::RunName;
use crate::names::{self, Unusable};
use crate::upstream::Upstream;

/// What was pinned when the run was created.
#[derive(Debug, Clone)]
pub struct Identity {
    pub name: RunName,
    pub pin: Option<Pin>,
    pub params: Variables,
    pub upstream: Upstream,
}

/// The pipeline's parameters, with `given` in place of their defaults.
pub fn params_with(definition: &Definition, given: Variables) -> Result<Variables, Unusable> {
    let mut params = definition.params.clone();
    for (name, value) in given {
        let Some(param) = params.get_mut(&name) else {
            return Err(Unusable {
                problem: format!("`{}` has no parameter `{}`", definition.name, names::shortened(&name)),
                help: names::suggest(&name, "`params` in its file", definition.params.keys().map(String::as_str)),
            });
        };
        names::check_value(&format!("the value of `{name}`"), &value)?;
        *param = value;
    }
    Ok(params)
}

impl RunState {
    /// Later ones win: the pipeline's `env`, parameters, outputs of ancestors, the stage's `env`.
    pub fn variables(&self, plan: &Plan, identity: &Identity, stage: usize) -> Variables {
        let mut variables = Variables::from([("CI".into(), "true".into())]);
        variables.extend(plan.definition.env.clone());
        variables.extend(identity.params.clone());
        let ancestors: HashSet<usize> = plan.dag.ancestors(stage).collect();
        for &ancestor in plan.order().iter().filter(|other| ancestors.contains(other)) {
            variables.extend(self.stages[ancestor].products.outputs.clone());
        }
        variables.extend(plan.stage(stage).env.clone());

        let pin = identity.pin.as_ref();
        let built_in = [
            ("PIPELINE_NAME", identity.name.pipeline.clone()),
            ("PIPELINE_RUN", identity.name.number.to_string()),
            ("PIPELINE_STAGE", plan.stage(stage).name.clone()),
            ("PIPELINE_ATTEMPT", self.stages[stage].attempt.to_string()),
            ("PIPELINE_COMMIT", pin.map(|pin| pin.root.commit.to_string()).unwrap_or_default()),
            ("PIPELINE_REF", pin.and_then(|pin| pin.git_ref.clone()).unwrap_or_default()),
        ];
        variables.extend(built_in.map(|(name, value)| (name.into(), value)));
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
