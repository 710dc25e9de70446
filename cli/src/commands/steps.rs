//! The built-in steps as a runner starts them, and `puppet` and `features` as people do.

use std::path::{Path, PathBuf};

use pipeline_core::definition::built_in::{Kind, plain_data};
use pipeline_core::language;
use pipeline_core::secret::Secret;
use pipeline_steps::puppet::{Code, apply, check, compile, diff};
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
            let fail_on_warnings = fail_on_warnings.then_some(true);
            let options = check::Options { path, ignore, lint: !no_lint, fail_on_warnings, fix };
            let report = check::check(&context()?, &options).await?;
            match format.json {
                true => say_json(&report)?,
                false => report.findings.iter().for_each(|finding| say!("{finding}")),
            }
            Ok(check::verdict(&options, &report)?)
        }
        Puppet::Compile(given) => {
            let format = given.format;
            let report = compile::compile(&context()?, &compile_options(given, Kind::PuppetCompile)?).await?;
            match format.json {
                true => say_json(&report)?,
                false => compile::lines(&report).iter().for_each(|line| say!("{line}")),
            }
            Ok(compile::verdict(&report)?)
        }
        Puppet::Diff { compile: given, from } => {
            let context = context()?;
            let format = given.format;
            let compile = compile_options(given, Kind::PuppetDiff)?;
            let options = diff::Options { compile, from: Some(from), deployed_in: None };
            let (report, compiled) = diff::diff(&context, &options).await?;
            match format.json {
                true => say_json(&report)?,
                false => report.lines().iter().for_each(|line| say!("{line}")),
            }
            Ok(diff::verdict(&context, &report, &compiled)?)
        }
        Puppet::Apply(arguments) => apply(arguments).await,
    }
}

/// What the command line gives wins over the file.
fn merged_code(path: Option<PathBuf>, given: arguments::PuppetCode, file: Code) -> Code {
    Code {
        path: path.or(file.path),
        manifest: given.manifest.or(file.manifest),
        environment: given.environment.or(file.environment),
        eyaml_key: given.eyaml_key.map(Secret::from).or(file.eyaml_key),
        ..file
    }
}

fn given_or<T>(given: Vec<T>, from_file: Vec<T>) -> Vec<T> {
    if given.is_empty() { from_file } else { given }
}

/// As in Facter, `os.family` names a part of a structured fact.
fn set_fact(facts: &mut serde_json::Map<String, serde_json::Value>, name: &str, value: serde_json::Value) {
    let Some((first, rest)) = name.split_once('.') else { return drop(facts.insert(name.into(), value)) };
    let mut inner = facts.get(first).and_then(serde_json::Value::as_object).cloned().unwrap_or_default();
    set_fact(&mut inner, rest, value);
    facts.insert(first.into(), inner.into());
}

fn compile_options(given: arguments::Compile, kind: Kind) -> Result<compile::Options> {
    let mut file: compile::Options =
        given.code.file.as_ref().map(|file| arguments_from(file, kind)).transpose()?.unwrap_or_default();
    for (name, value) in given.facts {
        set_fact(&mut file.facts, &name, plain_data(&value));
    }
    file.trusted.extend(given.trusted);
    Ok(compile::Options {
        code: merged_code(Some(given.path), given.code, file.code),
        roles: given_or(given.roles, file.roles),
        nodes: given_or(given.nodes, file.nodes),
        os: given_or(given.os, file.os),
        facts_files: given_or(given.facts_files, file.facts_files),
        facts_from: given.facts_from.or(file.facts_from),
        ..file
    })
}

async fn apply(given: arguments::Apply) -> Result {
    let file: apply::Options =
        given.code.file.as_ref().map(|file| arguments_from(file, Kind::PuppetApply)).transpose()?.unwrap_or_default();
    let options = apply::Options {
        fleet: given.fleet,
        code: merged_code(given.path, given.code, file.code),
        roles: given_or(given.roles, file.roles),
        batch: given.batch.map(usize::from).or(file.batch),
        noop: (given.noop || given.no_noop).then_some(given.noop).or(file.noop),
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
