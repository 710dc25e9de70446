//! Keeps runners of version 0.1.0 working, and from passing a stage that they would get wrong.

use pipeline_core::definition::built_in::{BuiltIn, IDENTITY_KEYS, Kind};
use pipeline_core::definition::{Action, ArtifactOptions, Definition, Stage, Step, StepOptions, When};
use pipeline_core::names::{OUTPUT_VARIABLE, WORKSPACE_VARIABLE};
use pipeline_core::protocol::{Assignment, Claim};
use pipeline_core::text::patterns::is_exclusion;
use pipeline_core::text::quoting::in_shell;
use pipeline_core::variables::has_placeholder;
use pipeline_store::Tx;

use crate::error::Result;

#[derive(Debug, thiserror::Error)]
#[error("runner `{runner}` is too old to {task}; upgrade it")]
pub struct RunnerTooOld {
    runner: String,
    task: String,
}

/// Whether the runner can run the stage.
pub fn check(claim: &Claim, definition: &Definition, stage: &Stage) -> Result<(), RunnerTooOld> {
    if claim.revision > 0 {
        return Ok(());
    }
    let too_old = |task: String| Err(RunnerTooOld { runner: claim.runner.name.clone(), task });
    if !stage.checkout.paths.is_empty() || stage.checkout.lfs {
        return too_old("check out with `paths` or `lfs`".into());
    }
    if let Some(key) = first_new_key(definition, stage) {
        return too_old(format!("run a stage with {key}"));
    }
    let caches = stage.caches.iter().flat_map(|cache| [&cache.paths, &cache.key]);
    let lists = stage.artifacts.values().chain(caches).chain([&stage.reports.junit, &stage.reports.access_log]);
    if let Some(path) = lists.flatten().find(|path| is_exclusion(path)) {
        return too_old(format!("leave out `{path}`"));
    }
    let makes_or_applies = |step: &BuiltIn| matches!(step.kind, Kind::Provision | Kind::PuppetApply);
    for step in stage.steps.iter().filter_map(Step::built_in) {
        let new_keys: &[&str] = match step.kind {
            Kind::PuppetCompile | Kind::PuppetDiff => return too_old(format!("run `{}`", step.kind.key())),
            Kind::Migrate => &["tool", "placeholders", "lock_timeout"],
            Kind::PuppetApply => &["environment", "eyaml_key", "include_ignored", "install"],
            Kind::Provision => &["init"],
            _ => &[],
        };
        if let Some(key) = new_keys.iter().find(|key| step.arguments.get(key).is_some()) {
            return too_old(format!("{} with `{key}`", step.kind.key()));
        }
        let provisions = definition.stages.iter().flat_map(|stage| stage.built_in_steps(Kind::Provision));
        let provisions = provisions.filter(|provision| makes_or_applies(step) && provision.fleet() == step.fleet());
        let mut groups = provisions.filter_map(|provision| provision.arguments["hosts"].as_array()).flatten();
        if let Some(key) = groups.find_map(|group| IDENTITY_KEYS.into_iter().find(|key| group.get(key).is_some())) {
            return too_old(format!("give hosts their `{key}`"));
        }
    }
    Ok(())
}

/// The first part of the language that the stage uses, and that such a runner would pass over.
fn first_new_key(definition: &Definition, stage: &Stage) -> Option<&'static str> {
    let any_step = |holds: fn(&StepOptions) -> bool| stage.steps.iter().any(|step| holds(&step.options));
    let has_expansions = !definition.expansions.is_empty() || !stage.expansions.is_empty();
    let mut paths = stage.artifacts.values().chain(stage.caches.iter().map(|cache| &cache.key)).flatten();
    let is_set = [&definition.env, &definition.params, &stage.env].iter().any(|it| it.contains_key(WORKSPACE_VARIABLE));
    let changes_saving = |options: &ArtifactOptions| options.is_optional || options.when != When::Passed;
    let keys = [
        (has_expansions || any_step(|step| !step.expansions.is_empty()), "`expand`"),
        (stage.dir.is_some() || any_step(|step| step.dir.is_some()), "`dir`"),
        (any_step(|step| step.when != When::Passed), "`when` on a step"),
        (any_step(|step| step.timeout.is_some()), "`timeout` on a step"),
        (any_step(|step| step.container.is_some()), "`image` on a step"),
        (!stage.secret_variables.is_empty(), "a secret under another name or as a file"),
        (stage.artifact_options.values().any(changes_saving), "`when` or `optional` on an artifact"),
        (paths.any(|path| has_placeholder(path)), "a variable in an artifact's path or a cache's key"),
        (!definition.repositories.is_empty() && stage.checkout.is_wanted, "`repositories`"),
        (!is_set && stage.steps.iter().any(|step| step.mentions(WORKSPACE_VARIABLE)), "`PIPELINE_WORKSPACE`"),
    ];
    keys.into_iter().find(|(is_used, _)| *is_used).map(|(_, key)| key)
}

pub async fn adapt(tx: &mut Tx, claim: &Claim, assignment: &mut Assignment) -> Result<()> {
    if claim.revision > 0 {
        return Ok(());
    }
    // Such a runner gives every script to `sh`.
    for step in &mut assignment.steps {
        if let Action::Run(script) = &step.action
            && let Some(interpreter) = step.interpreter()
        {
            let words = Vec::from_iter(interpreter.command_without_file(script).iter().map(|word| in_shell(word)));
            step.name = Some(step.title());
            step.action = Action::Run(format!("exec {}", words.join(" ")));
        }
    }
    let warnings = [
        (Kind::Migrate, "misreads the scripts of some migration tools, and may run an undo"),
        (Kind::PuppetApply, "applies only `site.pp`, always in Puppet's environment `production`"),
    ];
    for (kind, warning) in warnings {
        if assignment.steps.iter().filter_map(Step::built_in).any(|step| step.kind == kind) {
            assignment.notes.push(format!("Warning: this runner {warning}. Upgrade it"));
        }
    }
    if assignment.steps.iter().rev().skip(1).any(|step| step.mentions(OUTPUT_VARIABLE)) {
        assignment
            .notes
            .push("Warning: this runner gives no step the outputs of the steps before it. Upgrade it".into());
    }
    if !assignment.caches.is_empty() {
        let warning =
            "Warning: this runner restores caches as newer than the sources, so `make` may skip work. Upgrade it";
        assignment.notes.push(warning.into());
        tx.forbid_reuse(assignment.id).await?;
    }
    Ok(())
}
