//! The built-in steps as a runner starts them, and `puppet` and `features` as people do.

use std::path::Path;

use pipeline_core::built_in::Kind;
use pipeline_core::language;
use pipeline_steps::puppet::{apply, check};
use pipeline_steps::{Context, features};
use serde::de::DeserializeOwned;

use super::pipelines::PipelineFile;
use crate::arguments::{self, Puppet};
use crate::failure::Result;
use crate::saved_login::state_folder;
use crate::signals::Interrupts;
use crate::terminal::say_json;

/// The first signal asks the step to clean up. A second ends the process.
pub fn context() -> Result<Context> {
    Ok(Context::from_environment(state_folder().ok(), Interrupts::listen()?.into_stop()))
}

/// The arguments of a step, from a YAML file of their own.
pub fn arguments_from<T: DeserializeOwned>(path: &Path, kind: Kind) -> Result<T> {
    let file = PipelineFile::read(path)?;
    Ok(pipeline_steps::arguments(&language::parse_step(&file.shown, kind, &file.bytes)?)?)
}

pub async fn in_stage(step: &str) -> Result {
    Ok(pipeline_steps::run(&context()?, &serde_json::from_str(step)?).await?)
}

pub async fn puppet(command: Puppet) -> Result {
    match command {
        Puppet::Check { path, ignore, no_lint, fail_on_warnings, fix, format } => {
            let options = check::Options { path, ignore, lint: !no_lint, fail_on_warnings, fix };
            let report = check::check(&context()?, &options).await?;
            match format.json {
                true => say_json(&report)?,
                false => report.findings.iter().for_each(|finding| say!("{finding}")),
            }
            Ok(check::verdict(&options, &report)?)
        }
        Puppet::Apply(arguments) => apply(arguments).await,
    }
}

async fn apply(given: arguments::Apply) -> Result {
    let file: apply::Options =
        given.file.map(|file| arguments_from(&file, Kind::PuppetApply)).transpose()?.unwrap_or_default();
    let options = apply::Options {
        fleet: given.fleet,
        path: given.path.or(file.path),
        manifest: given.manifest.or(file.manifest),
        roles: if given.roles.is_empty() { file.roles } else { given.roles },
        batch: given.batch.map(usize::from).or(file.batch),
        noop: given.noop || file.noop,
        idempotent: given.idempotent || file.idempotent,
        inputs: given.inputs,
        ..file
    };
    let report = apply::apply(&context()?, &options).await?;
    if given.format.json {
        say_json(&report)?;
    }
    Ok(apply::verdict(&report)?)
}

pub async fn features(
    arguments::Features { path, fleet, tool, command, junit, arguments }: arguments::Features,
) -> Result {
    Ok(features::run(&context()?, &features::Options { fleet, path, tool, arguments, command, junit }).await?)
}
