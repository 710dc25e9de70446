//! puppet-lint.

use std::path::Path;

use futures_util::future::try_join_all;
use pipeline_core::reports::{Finding, Severity};
use serde::Deserialize;

use super::{error, in_batches};
use crate::{Context, Result, tool};

/// Fewer files than this are not worth a Ruby of their own.
const MIN_SHARE: usize = 25;

#[derive(Deserialize)]
struct Problem {
    kind: String,
    path: String,
    line: usize,
    column: usize,
    message: String,
    check: String,
}

pub async fn lint(context: &Context, root: &Path, files: &[String], fix: bool) -> Result<Vec<Finding>> {
    let scratch = context.scratch()?;
    let settings = scratch.path().join("settings");
    std::fs::write(&settings, team_settings(root))?;
    // A module that is checked out under another name, as in a workspace, still has its layout.
    let is_module = root.join("metadata.json").exists() || root.join("manifests/init.pp").exists();

    let run = async |batch: &[String]| {
        let mut command = tool::PUPPET_LINT.command()?;
        command.current_dir(root).args(["--no-config", "--json", "--config"]).arg(&settings);
        command.args(is_module.then_some("--relative")).args(fix.then_some("--fix")).arg("--").args(batch);
        let ran = tool::run(&mut command).await?;
        // It may say something, such as that a plug-in is old, before the JSON.
        let json = ran.stdout.find("[\n").or(ran.stdout.find("[]")).map_or("", |start| &ran.stdout[start..]);
        let problems = serde_json::from_str::<Vec<Vec<Problem>>>(json);
        Ok(problems.map(findings).map_err(|_| format!("puppet-lint gave up: {}", ran.complaint())))
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let shares = files.chunks(files.len().div_ceil(cores).max(MIN_SHARE));
    Ok(try_join_all(shares.map(|share| in_batches(share, "puppet-lint", &run))).await?.concat())
}

/// The nearest `.puppet-lint.rc`, less what would edit files or change the form of the output.
fn team_settings(root: &Path) -> String {
    let mut places = root
        .ancestors()
        .take(root.ancestors().position(|folder| folder.join(".git").exists()).map_or(1, |top| top + 1));
    let bytes = places.find_map(|folder| std::fs::read(folder.join(".puppet-lint.rc")).ok()).unwrap_or_default();
    let is_kept = |line: &&str| {
        let option = line.split(['=', ' ']).next().unwrap_or_default();
        let switches_a_check = option.starts_with("--no-") && option.ends_with("-check");
        switches_a_check
            || ["--only-checks", "--error-level", "--ignore-paths", "--relative", "--load", "--load-from-puppet"]
                .contains(&option)
    };
    let text = pipeline_core::text::decode(&bytes).unwrap_or_else(|bad| bad.text);
    text.lines().map(str::trim).filter(is_kept).map(|line| format!("{line}\n")).collect()
}

fn findings(problems: Vec<Vec<Problem>>) -> Vec<Finding> {
    let finding = |problem: Problem| {
        let severity = match problem.kind.as_str() {
            "error" => Severity::Error,
            "warning" => Severity::Warning,
            "fixed" => {
                tell!("Fixed {}:{}: {}", problem.path, problem.line, problem.message);
                return None;
            }
            _ => return None,
        };
        Some(Finding {
            severity,
            ..error(&problem.path, problem.line, Some(problem.column), &problem.message, &problem.check)
        })
    };
    problems.into_iter().flatten().filter_map(finding).collect()
}
