//! A rollback is a new run of an earlier one's stages for one environment, with all else handed to it.

use crate::definition::built_in::Kind;
use crate::definition::{Action, Definition, Preset, Rollback, Stage};
use crate::run::upstream::Upstream;
use crate::run::{Products, RunRecord};

impl Rollback {
    /// What the new run is made of. It builds nothing: every artifact comes as from upstream.
    ///
    /// `earlier` is what each stage had made when it was deployed. A retry may have changed that since.
    pub fn of(self, run: &RunRecord, earlier: &[Products]) -> (Definition, Upstream) {
        let RunRecord { plan, identity, state, .. } = run;
        let is_there = |stage: &usize| plan.stage(*stage).environment.as_ref() == Some(&self.environment);
        let again = |position: usize| {
            let mut stage =
                Stage { needs_approval: false, artifacts: Default::default(), ..plan.stage(position).clone() };
            let before: Vec<usize> = plan.dag.ancestors(position).filter(is_there).collect();
            let is_nearest =
                |&&need: &&usize| !before.iter().any(|&other| plan.dag.ancestors(other).any(|it| it == need));
            stage.needs = before.iter().filter(is_nearest).map(|&need| plan.stage(need).name.clone()).collect();
            // The same stages run as in that deployment, without another look at their conditions.
            let never_ran = state.stages[position].attempt == 0;
            if never_ran && (stage.is_manual || state.stages[position].details.skip.is_some()) {
                stage.preset = Some(Preset::Excluded(format!("it did not run in {}", identity.name)));
            }
            stage.optional_needs = stage.needs.clone();
            stage.is_manual = false;
            if !never_ran {
                stage.only.clear();
                stage.except.clear();
            }
            // A stage that runs again makes its outputs again, unless they describe its artifacts.
            let mut outputs = crate::Variables::new();
            for &other in plan.order().iter().filter(|&&other| plan.dag.ancestors(position).any(|it| it == other)) {
                let products = &earlier[other];
                match is_there(&other) && products.artifacts.is_empty() {
                    true => outputs.retain(|name, _| !products.outputs.contains_key(name)),
                    false => outputs.extend(products.outputs.clone()),
                }
            }
            stage.condition_defaults.extend(outputs.clone());
            stage.env = outputs.into_iter().chain(stage.env).collect();
            for step in &mut stage.steps {
                if let Action::BuiltIn(step) = &mut step.action
                    && step.kind == Kind::Migrate
                {
                    step.arguments["undo_missing"] = self.undoes_migrations.into();
                }
            }
            stage
        };
        let stages = plan.stages_in(&self.environment).map(again).collect();
        let mut upstream = identity.upstream.clone();
        upstream.artifacts.extend(earlier.iter().flat_map(|products| products.artifacts.clone()));
        (Definition { stages, rollback: Some(self), ..plan.definition.clone() }, upstream)
    }
}
