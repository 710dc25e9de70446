//! puppet-lint.

use super::GaveUp;
use std::path::Path;

use futures_util::future::try_join_all;
use pipeline_core::reports::{Finding, Severity};
use serde::Deserialize;

use super::lint_settings::LintSettings;
use super::{error, in_batches};
use crate::context::Context;
use crate::error::Result;
use crate::tool;

/// Fewer files than this are not worth a Ruby of their own.
const MIN_SHARE: usize = 25;

/// How puppet-lint is run.
#[derive(Clone, Copy)]
pub struct Linter<'a> {
    pub folder: &'a Path,
    pub options: &'a [String],
    pub fix: bool,
}

#[derive(Deserialize)]
struct Problem {
    kind: String,
    path: String,
    line: usize,
    column: usize,
    message: String,
    check: String,
}

/// The options for the checks that puppet-lint has here.
pub async fn options(settings: &LintSettings) -> Result<Vec<String>> {
    let mut command = tool::PUPPET_LINT.command()?;
    let installed = tool::succeed(command.args(["--no-config", "--list-checks"]), "run puppet-lint").await?;
    Ok(settings.as_options(&installed.lines().collect()))
}

/// `files` are named from `root`, which lies in the settings' folder.
pub async fn lint(context: &Context, root: &Path, files: &[String], linter: &Linter<'_>) -> Result<Vec<Finding>> {
    let Linter { folder, options, fix } = *linter;
    let scratch = context.scratch()?;
    let settings = scratch.path().join("settings");
    std::fs::write(&settings, options.join("\n"))?;
    // A module that is checked out under another name, as in a workspace, still has its layout.
    let is_module = |folder: &Path| folder.join("metadata.json").exists() || folder.join("manifests/init.pp").exists();
    let is_module = root.ancestors().take_while(|above| above.starts_with(folder)).any(is_module);
    let within = root.strip_prefix(folder).unwrap_or(Path::new(""));

    let run = async |batch: &[String]| {
        let mut command = tool::PUPPET_LINT.command()?;
        command.current_dir(folder).args(["--no-config", "--json", "--config"]).arg(&settings);
        command.args(is_module.then_some("--relative")).args(fix.then_some("--fix")).arg("--");
        command.args(batch.iter().map(|file| within.join(file)));
        let ran = tool::run(&mut command).await?;
        // It may say something, such as that a plug-in is old, before the JSON.
        let json = ran.stdout.find("[\n").or(ran.stdout.find("[]")).map_or("", |start| &ran.stdout[start..]);
        let problems = serde_json::from_str::<Vec<Vec<Problem>>>(json);
        Ok(problems
            .map(|problems| findings(problems, within))
            .map_err(|_| GaveUp(format!("puppet-lint gave up: {}", ran.complaint()))))
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let shares = files.chunks(files.len().div_ceil(cores).max(MIN_SHARE));
    Ok(try_join_all(shares.map(|share| in_batches(share, "puppet-lint", &run))).await?.concat())
}

fn findings(problems: Vec<Vec<Problem>>, within: &Path) -> Vec<Finding> {
    let finding = |problem: Problem| {
        let file =
            Path::new(&problem.path).strip_prefix(within).map_or(problem.path.clone(), |it| it.display().to_string());
        let severity = match problem.kind.as_str() {
            "error" => Severity::Error,
            "warning" => Severity::Warning,
            "fixed" => {
                tell!("Fixed {file}:{}: {}", problem.line, problem.message);
                return None;
            }
            _ => return None,
        };
        Some(Finding { severity, ..error(&file, problem.line, Some(problem.column), &problem.message, &problem.check) })
    };
    problems.into_iter().flatten().filter_map(finding).collect()
}
