//! ERB templates, and YAML and JSON data.

use pipeline_core::reports::Finding;

use super::files::Files;
use super::{error, in_batches};
use crate::{Result, tool};

/// Puppet reads ERB and YAML with Ruby's own libraries, so those are asked.
const CHECKER: &str = include_str!("check.rb");

pub async fn check(files: &Files) -> Result<Vec<Finding>> {
    let run = async |batch: &[String]| {
        let mut command = tool::RUBY.command()?;
        let ran =
            tool::run(command.current_dir(&files.root).args(["-W0", "-E", "UTF-8", "-e", CHECKER, "--"]).args(batch))
                .await?;
        let problems = serde_json::from_str::<Vec<(String, usize, Option<usize>, String, String)>>(&ran.stdout);
        let finding = |(file, line, column, message, check): (String, _, _, String, String)| {
            error(&file, line, column, &message, &check)
        };
        Ok(problems.map(|problems| problems.into_iter().map(finding).collect()).map_err(|_| ran.complaint()))
    };
    let mut findings = in_batches(&files.erb_and_yaml, "ruby", &run).await?;
    // Ruby's JSON parser names no line.
    for file in &files.json {
        if let Err(problem) = serde_json::from_slice::<serde::de::IgnoredAny>(&std::fs::read(files.root.join(file))?) {
            let message = problem.to_string();
            let message = message.rsplit_once(" at line ").map_or(message.as_str(), |(what, _)| what);
            let is_start = (problem.line(), problem.column()) == (1, 1);
            let hint = if is_start { "; Puppet reads JSON as UTF-8 without a byte-order mark" } else { "" };
            findings.push(error(file, problem.line(), Some(problem.column()), &format!("{message}{hint}"), "json"));
        }
    }
    Ok(findings)
}
