//! Puts together all that a runner needs for one attempt.

use std::collections::BTreeMap;

use pipeline_core::definition::When;
use pipeline_core::git::{Pin, PinnedRepository};
use pipeline_core::ids::RunName;
use pipeline_core::protocol::{Assignment, Claim};
use pipeline_core::run::{Artifact, FilledKeys, RunRecord};
use pipeline_core::secret::Secret;
use pipeline_core::{api, names};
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
    pub fn new(
        context: &Context,
        run: &RunRecord,
        attempt: &AttemptRecord,
        secrets: BTreeMap<String, Secret>,
        filled: FilledKeys,
    ) -> Self {
        let assignment = from_record(context, run, attempt, secrets, filled);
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
    filled: FilledKeys,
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
    let from_failure = inputs.iter().filter(|input| run.state.is_from_failure(&input.name));
    notes.extend(from_failure.map(|input| {
        format!("Input `{}` comes from a failed attempt, so nothing that this stage builds can be deployed", input.name)
    }));

    let secret = |name: &str| secrets.get(name).map(|it| it.expose().into());
    let mut scope = run.state.scope(&run.plan, &run.identity, attempt.stage, &secret);
    let url = format!("{}{}", context.url, api::run_path(&run.identity.name));
    scope.plain.entry(names::RUN_URL_VARIABLE.into()).or_insert(url);

    let mut artifacts = stage.artifacts.clone();
    let mut artifact_options = stage.artifact_options.clone();
    if !kept.is_empty() {
        // Only a failure can still save anything.
        artifacts.retain(|name, _| stage.options_of(name).when != When::Passed);
        artifact_options.values_mut().for_each(|options| options.when = When::Failed);
    }

    let pin = run.identity.pin.as_ref().filter(|_| stage.checkout.is_wanted);
    let for_runner = |pin: &Pin| Pin {
        changes: Vec::new(),
        repositories: Vec::new(),
        submodules: if stage.checkout.submodules { pin.submodules.clone() } else { Vec::new() },
        ..pin.clone()
    };
    let further = pin.iter().flat_map(|pin| pin.numbered_repositories());
    let further = further.filter(|(_, repository)| stage.checkout.takes_folder(&repository.path));
    Assignment {
        id: attempt.id,
        run: run.identity.name.clone(),
        stage: stage.name.clone(),
        attempt: attempt.number,
        pin: pin.map(for_runner),
        repositories: further
            .map(|(first, it)| (first, PinnedRepository { pin: for_runner(&it.pin), ..it.clone() }))
            .collect(),
        checkout: stage.checkout.clone(),
        steps: stage.template_checks().chain(stage.steps.clone()).collect(),
        variables: scope.plain,
        expansions: scope.expansions,
        stage_variables: stage.env.keys().chain(stage.expansions.keys()).cloned().collect(),
        settings: stage.settings.clone(),
        reports: filled.reports,
        quarantined: Vec::new(),
        secrets,
        withheld_secrets: stage.withheld_secrets.clone(),
        secret_variables: stage.secret_variables.clone(),
        timeout: stage.timeout,
        inputs,
        hard_links: BTreeMap::new(),
        artifacts,
        artifact_options,
        has_step_socket: !stage.fleets.is_empty() || stage.steps.iter().any(|step| step.built_in().is_some()),
        workspace_of: Some(run.plan.workspace_owner(attempt.stage))
            .filter(|owner| *owner != attempt.stage)
            .map(|owner| run.plan.stage(owner).name.clone()),
        folder: stage.folder.clone(),
        dir: stage.dir.clone(),
        caches: filled.caches,
        max_cache_size: limits.cache_size.min(limits.artifact_size).0,
        container: filled.container,
        notes,
        max_log_size: limits.log_size.0,
        max_artifact_size: limits.artifact_size.0,
        wants_digest_first: !context.blobs.can_rename(),
    }
}
