//! Puts together all that a runner needs for one attempt.

use std::collections::BTreeMap;

use pipeline_core::git::Pin;
use pipeline_core::ids::RunName;
use pipeline_core::names;
use pipeline_core::protocol::{Assignment, Claim};
use pipeline_core::run::{Artifact, RunRecord};
use pipeline_core::secret::Secret;
use pipeline_store::{AttemptRecord, Tx};

use super::old_runners;
use crate::clock::now;
use crate::error::Result;
use crate::services::context::Context;

/// An assignment as far as the run's own record gives it.
pub struct Draft {
    assignment: Assignment,
    builders: Vec<(RunName, String)>,
    has_tests: bool,
}

impl Draft {
    pub fn new(context: &Context, run: &RunRecord, attempt: &AttemptRecord, secrets: BTreeMap<String, Secret>) -> Self {
        let assignment = from_record(context, run, attempt, secrets);
        Self { builders: builders(run, &assignment), has_tests: run.plan.stage(attempt.stage).has_tests(), assignment }
    }

    /// Adds what other tables hold.
    pub async fn complete(self, tx: &mut Tx, claim: &Claim) -> Result<Assignment> {
        let mut assignment = self.assignment;
        if self.has_tests {
            let quarantines = tx.quarantines(names::owner(&assignment.run.pipeline), now()).await?;
            assignment.quarantined = quarantines.into_iter().map(|it| it.test).collect();
        }
        for (input, (run, name)) in assignment.inputs.iter().zip(self.builders) {
            let links = tx.hard_links(&run, &name).await?;
            assignment.hard_links.extend((!links.is_empty()).then(|| (input.name.clone(), links)));
        }
        old_runners::adapt(tx, claim, &mut assignment).await?;
        Ok(assignment)
    }
}

/// For each input, the run that has it as one of its own artifacts, and its name there.
fn builders(run: &RunRecord, assignment: &Assignment) -> Vec<(RunName, String)> {
    let own = &run.identity.name;
    let builder = |input: &Artifact| {
        let upstream = input.name.split_once('/').filter(|_| run.state.artifact(&input.name).is_none());
        match upstream.and_then(|(pipeline, name)| Some((pipeline, *run.identity.upstream.runs.get(pipeline)?, name))) {
            Some((pipeline, number, name)) => (RunName { pipeline: pipeline.into(), number }, name.into()),
            None => {
                let number = run.plan.definition.rollback.as_ref().map_or(own.number, |rollback| rollback.to);
                (RunName { number, ..own.clone() }, input.name.clone())
            }
        }
    };
    assignment.inputs.iter().map(builder).collect()
}

fn from_record(
    context: &Context,
    run: &RunRecord,
    attempt: &AttemptRecord,
    secrets: BTreeMap<String, Secret>,
) -> Assignment {
    let limits = &context.config.limits;
    let stage = run.plan.stage(attempt.stage);
    let inputs = run.state.inputs(&run.plan, &run.identity, attempt.stage);
    let unbuilt = stage.inputs.iter().filter(|name| inputs.iter().all(|input| input.name != **name));
    let mut notes: Vec<String> =
        unbuilt.map(|input| format!("Input `{input}` was not built, so this stage runs without it")).collect();
    let kept = &run.state.stages[attempt.stage].products.artifacts;
    notes.extend(
        kept.iter().map(|kept| format!("Artifact `{}` is built already; the run keeps {}", kept.name, kept.digest)),
    );
    notes.extend(attempt.not_reused.iter().map(|why| format!("Not reused: {why}")));
    Assignment {
        id: attempt.id,
        run: run.identity.name.clone(),
        stage: stage.name.clone(),
        attempt: attempt.number,
        pin: run.identity.pin.clone().filter(|_| stage.checkout.is_wanted).map(|pin| Pin {
            changes: Vec::new(),
            submodules: if stage.checkout.submodules { pin.submodules } else { Vec::new() },
            ..pin
        }),
        checkout: stage.checkout.clone(),
        steps: stage.template_checks().chain(stage.steps.clone()).collect(),
        variables: run
            .state
            .variables(&run.plan, &run.identity, attempt.stage, &|name| secrets.get(name).map(|it| it.expose().into())),
        settings: stage.settings.clone(),
        reports: stage.reports.clone(),
        quarantined: Vec::new(),
        secrets,
        timeout: stage.timeout,
        inputs,
        hard_links: BTreeMap::new(),
        artifacts: if kept.is_empty() { stage.artifacts.clone() } else { Default::default() },
        has_step_socket: !stage.fleets.is_empty() || stage.steps.iter().any(|step| step.built_in().is_some()),
        workspace_of: Some(run.plan.workspace_owner(attempt.stage))
            .filter(|owner| *owner != attempt.stage)
            .map(|owner| run.plan.stage(owner).name.clone()),
        folder: stage.folder.clone(),
        caches: stage.caches.clone(),
        max_cache_size: limits.cache_size.min(limits.artifact_size).0,
        container: stage.container.clone(),
        notes,
        max_log_size: limits.log_size.0,
        max_artifact_size: limits.artifact_size.0,
        wants_digest_first: !context.blobs.can_rename(),
    }
}
