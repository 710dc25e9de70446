//! `puppet parser validate` and `puppet epp validate`.

use std::collections::BTreeMap;
use std::path::Path;

use pipeline_core::reports::{Finding, Severity};
use serde::Deserialize;

use super::GaveUp;
use super::files::Files;
use super::{Outcome, error, in_batches, last_line};
use crate::error::Result;
use crate::tool;

/// What the parser says of a file that it gave up on.
#[derive(Deserialize)]
struct Refusal {
    message: String,
    line: Option<usize>,
    pos: Option<usize>,
}

pub async fn manifests(files: &Files) -> Result<Vec<Finding>> {
    validate(files, &files.manifests, "parser", &["--render-as", "json"]).await
}

pub async fn plans(files: &Files) -> Result<Vec<Finding>> {
    validate(files, &files.plans, "parser", &["--render-as", "json", "--tasks"]).await
}

pub async fn templates(files: &Files) -> Result<Vec<Finding>> {
    validate(files, &files.epp, "epp", &["--continue_on_error"]).await
}

async fn validate(files: &Files, which: &[String], face: &str, options: &[&str]) -> Result<Vec<Finding>> {
    let run = async |batch: &[String]| {
        let mut command = tool::PUPPET.command()?;
        // By default Puppet tells only the first ten of each in a file.
        command.args([face, "validate", "--color=false", "--max_errors=10000", "--max_warnings=10000"]).args(options);
        let ran = tool::run(command.args(batch.iter().map(|file| files.root.join(file)))).await?;
        Ok(match (read(&files.root, face, &ran), batch) {
            (Err(GaveUp(complaint)), [file]) => {
                Ok(vec![error(file, line_without_a_place(&files.root.join(file), &complaint), None, &complaint, face)])
            }
            (outcome, _) => outcome,
        })
    };
    in_batches(which, face, &run).await
}

fn read(root: &Path, face: &str, ran: &tool::Ran) -> Outcome {
    let mut findings = Vec::new();
    let mut unplaced = None;
    for line in ran.stderr.lines() {
        match placed(root, face, line) {
            Some(finding) => findings.push(finding),
            None if is_summary(line) => {}
            None => unplaced = unplaced.or(line.strip_prefix("Error: ")),
        }
    }
    let refusals: BTreeMap<String, Refusal> = serde_json::from_str(&ran.stdout).unwrap_or_default();
    for (path, refusal) in refusals {
        let file = Path::new(&path).strip_prefix(root).unwrap_or(Path::new(&path)).to_string_lossy();
        let is_told = findings.iter().any(|finding| finding.file == file && finding.severity == Severity::Error);
        if !(is_told && is_summary(&refusal.message)) {
            let line = refusal.line.unwrap_or_else(|| line_without_a_place(Path::new(&path), &refusal.message));
            findings.push(error(&file, line, refusal.pos, &refusal.message, face));
        }
    }
    let has_errors = findings.iter().any(|finding| finding.severity == Severity::Error);
    match unplaced {
        Some(complaint) => Err(GaveUp(complaint.into())),
        None if ran.code != Some(0) && !has_errors => Err(GaveUp(ran.complaint())),
        None => Ok(findings),
    }
}

fn is_summary(line: &str) -> bool {
    ["Language validation logged", "Errors while validating epp", "Try 'puppet help"]
        .iter()
        .any(|words| line.contains(words))
}

fn line_without_a_place(path: &Path, message: &str) -> usize {
    let undecodable = || pipeline_core::text::decode(&std::fs::read(path).ok()?).err();
    if message.contains("end of") { last_line(path) } else { undecodable().map_or(1, |bad| bad.line()) }
}

/// `Error: Syntax error at 'mode' (file: /x/bad.pp, line: 3, column: 3)`
fn placed(root: &Path, face: &str, line: &str) -> Option<Finding> {
    let (severity, rest) = line.split_once(": ")?;
    let severity =
        [("Error", Severity::Error), ("Warning", Severity::Warning)].into_iter().find(|(word, _)| *word == severity)?.1;
    let (message, place) = rest.rsplit_once(" (file: ")?;
    let mut place = place.strip_suffix(')')?;
    let mut number = |label: &str| {
        let (before, number) = place.rsplit_once(label)?;
        number.parse().ok().inspect(|_| place = before)
    };
    let column = number(", column: ");
    let line = number(", line: ");
    let line = line.unwrap_or_else(|| line_without_a_place(Path::new(place), message));
    let file = Path::new(place).strip_prefix(root).ok()?.to_str()?;
    Some(Finding { severity, ..error(file, line, column, message, face) })
}
