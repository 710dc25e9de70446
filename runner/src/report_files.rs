//! Finds and reads JUnit files and access logs in a workspace.

use crate::archive::{LeftOut, Workspace};
use crate::halt::{Halt, blocking};
use crate::spool::SharedMasker;
use pipeline_core::formats::access_log::Tally;
use pipeline_core::formats::junit::{self, Case};
use pipeline_core::reports::StepReport;
use pipeline_core::text::patterns::inclusions;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("no file matches the report `{0}`")]
    NoMatch(String),
    #[error("{0}")]
    Unusable(String),
}

/// The cases of some files, and what stood in the way of more.
#[derive(Default)]
pub struct Found {
    pub cases: Vec<Case>,
    pub problems: Vec<Problem>,
    /// What the search could not look into, or found to be no file.
    pub left_out: BTreeMap<PathBuf, LeftOut>,
}

impl Found {
    pub fn is_excused(&self, quarantined: &[String]) -> bool {
        let mut failures = self.cases.iter().filter(|case| case.outcome.is_red()).peekable();
        self.problems.is_empty() && failures.peek().is_some() && failures.all(|case| quarantined.contains(&case.id()))
    }
}

/// Of a folder, the files whose names fit. A link counts only if it leads to a file in the workspace.
pub fn matching_files(
    workspace: &Workspace,
    patterns: &[String],
    fits: fn(&str) -> bool,
    found: &mut Found,
) -> Vec<PathBuf> {
    let top = workspace.folder.canonicalize().unwrap_or(workspace.folder.clone());
    let mut files = BTreeSet::new();
    for pattern in inclusions(patterns) {
        let selection = match workspace.select_one(pattern, patterns) {
            Ok(selection) => selection,
            Err(error) => {
                found.problems.push(Problem::Unusable(format!(
                    "the report `{pattern}` {}",
                    error.describe("read", "artifact_size")
                )));
                continue;
            }
        };
        let is_folder = top.join(pattern).is_dir();
        let is_wanted = |path: &Path| !is_folder || fits(&path.to_string_lossy());
        let mut has_matched = false;
        for (path, _) in selection.entries.iter().filter(|(path, _)| is_wanted(path) && top.join(path).is_file()) {
            has_matched = true;
            match top.join(path).canonicalize().ok().and_then(|real| Some(real.strip_prefix(&top).ok()?.to_owned())) {
                Some(real) => drop(files.insert(real)),
                None => found.problems.push(Problem::Unusable(format!(
                    "{}: it is a link that leads out of the workspace",
                    path.display()
                ))),
            }
        }
        for (path, why) in selection.left_out {
            if why == LeftOut::Unreadable && is_wanted(&path) && top.join(&path).is_file() {
                has_matched = true;
                found
                    .problems
                    .push(Problem::Unusable(format!("{}: the runner's user may not read it", path.display())));
            } else {
                found.left_out.insert(path, why);
            }
        }
        if !has_matched {
            found.problems.push(Problem::NoMatch(pattern.to_string()));
        }
    }
    files.into_iter().collect()
}

/// With `since`, only the files that have been written since then.
pub async fn junit_cases(
    workspace: Workspace,
    patterns: Vec<String>,
    since: Option<SystemTime>,
    masker: &SharedMasker,
) -> Result<Found, Halt> {
    let masker = masker.lock().fork();
    blocking(move || {
        let mut found = Found::default();
        let folder = &workspace.folder;
        for file in matching_files(&workspace, &patterns, |name| name.ends_with(".xml"), &mut found) {
            let read = || {
                let about = folder.join(&file).metadata().map_err(|error| format!(": {error}"))?;
                if since.is_some_and(|since| about.modified().is_ok_and(|written| written < since)) {
                    return Ok(Vec::new());
                } else if about.len() > junit::MAX_FILE_SIZE {
                    return Err(format!(" is larger than the limit of {} MiB", junit::MAX_FILE_SIZE >> 20));
                }
                let bytes = std::fs::read(folder.join(&file)).map_err(|error| format!(": {error}"))?;
                junit::read(&bytes).map_err(|error| format!(":{error}"))
            };
            match read() {
                Ok(cases) => found.cases.extend(cases.into_iter().map(|case| case.tidied(&|text| masker.text(text)))),
                Err(problem) => found.problems.push(Problem::Unusable(format!("{}{problem}", file.display()))),
            }
        }
        Ok(found)
    })
    .await
}

/// A log that cannot be read to its end counts as far as it could be read.
pub fn traffic(workspace: &Path, logs: &[PathBuf], problems: &mut Vec<Problem>) -> Option<StepReport> {
    let mut tally = Tally::default();
    let first = logs.first()?;
    let mut are_all_read = true;
    for log in logs {
        if let Err(error) = File::open(workspace.join(log)).and_then(|file| tally.read(BufReader::new(file))) {
            problems.push(Problem::Unusable(format!("{}: {error}", log.display())));
            are_all_read = false;
        }
    }
    match tally.finish() {
        traffic if traffic.hits == 0 && !are_all_read => None,
        traffic if traffic.hits == 0 && traffic.unread > 0 => {
            problems.push(Problem::Unusable(format!(
                "{}: no line is in the common or the combined format",
                first.display()
            )));
            None
        }
        traffic => Some(StepReport::Traffic(traffic)),
    }
}
