//! ERB templates, Ruby, YAML and JSON data, `hiera.yaml`, `metadata.json` and the Puppetfile.

use super::GaveUp;
use pipeline_core::reports::{Finding, Severity};

use super::files::Files;
use super::{error, in_batches};
use crate::error::Result;
use crate::tool;

/// Puppet reads these with Ruby's own libraries, so those are asked.
const CHECKER: &str = concat!(include_str!("hiera.rb"), include_str!("metadata.rb"), include_str!("check.rb"));

/// A file, a line, a column, a message, the name of the check, and whether it is only a warning.
type Problem = (String, usize, Option<usize>, String, String, bool);

pub async fn check(files: &Files) -> Result<Vec<Finding>> {
    let run = async |batch: &[String]| {
        let mut command = tool::puppet_ruby()?;
        let ran =
            tool::run(command.current_dir(&files.root).args(["-W0", "-E", "UTF-8", "-e", CHECKER, "--"]).args(batch))
                .await?;
        let problems = serde_json::from_str::<Vec<Problem>>(&ran.stdout);
        let finding = |(file, line, column, message, check, is_warning): Problem| Finding {
            severity: if is_warning { Severity::Warning } else { Severity::Error },
            ..error(&file, line, column, &message, &check)
        };
        Ok(problems.map(|problems| problems.into_iter().map(finding).collect()).map_err(|_| GaveUp(ran.complaint())))
    };
    let mut findings = in_batches(&[&files.for_ruby[..], &files.json].concat(), "ruby", &run).await?;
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
