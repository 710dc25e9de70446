//! Keeps runners of version 0.1.0 working, and from passing a stage that they would get wrong.

use pipeline_core::built_in::Kind;
use pipeline_core::definition::{Action, Stage};
use pipeline_core::patterns::is_exclusion;
use pipeline_core::protocol::{Assignment, Claim};
use pipeline_core::quoting::in_shell;
use pipeline_core::shebang::Interpreter;

use crate::error::Result;
use crate::store::Tx;

/// The error says why the runner cannot run the stage.
pub fn check(claim: &Claim, stage: &Stage) -> Result<(), String> {
    if claim.revision > 0 {
        return Ok(());
    }
    let too_old = |what: String| Err(format!("runner `{}` is too old to {what}; upgrade it", claim.runner.name));
    let caches = stage.caches.iter().flat_map(|cache| [&cache.paths, &cache.key]);
    let lists = stage.artifacts.values().chain(caches).chain([&stage.reports.junit, &stage.reports.access_log]);
    if let Some(path) = lists.flatten().find(|path| is_exclusion(path)) {
        return too_old(format!("leave out `{path}`"));
    }
    let is_used = |key: &&str| stage.built_in_steps(Kind::Migrate).any(|step| step.arguments.get(key).is_some());
    match ["tool", "placeholders", "lock_timeout"].into_iter().find(is_used) {
        Some(key) => too_old(format!("migrate with `{key}`")),
        None => Ok(()),
    }
}

pub async fn adapt(tx: &mut Tx, claim: &Claim, assignment: &mut Assignment) -> Result<()> {
    if claim.revision > 0 {
        return Ok(());
    }
    // Such a runner gives every script to `sh`.
    for step in &mut assignment.steps {
        if let Action::Run(script) = &step.action
            && let Some(interpreter) = Interpreter::of(script)
        {
            let words = Vec::from_iter(interpreter.command_without_file(script).iter().map(|word| in_shell(word)));
            step.name = Some(step.title());
            step.action = Action::Run(format!("exec {}", words.join(" ")));
        }
    }
    if assignment.steps.iter().any(|step| matches!(&step.action, Action::BuiltIn(it) if it.kind == Kind::Migrate)) {
        let warning =
            "Warning: this runner misreads the scripts of some migration tools, and may run an undo. Upgrade it";
        assignment.notes.push(warning.into());
    }
    if !assignment.caches.is_empty() {
        let warning =
            "Warning: this runner restores caches as newer than the sources, so `make` may skip work. Upgrade it";
        assignment.notes.push(warning.into());
        tx.forbid_reuse(assignment.id).await?;
    }
    Ok(())
}
