//! The scenarios in a tool's JUnit XML.

use std::path::{Path, PathBuf};

use pipeline_core::formats::junit::{self, Outcome};
use pipeline_core::reports::{FailedScenario, Features};

use crate::error::{Error, Result};

pub fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(folder).sort_by_file_name().into_iter().flatten();
    entries
        .map(|entry| entry.into_path())
        .filter(|path| path.is_file() && path.extension().is_some_and(|end| end == "xml"))
        .collect()
}

pub fn add(file: &Path, report: &mut Features) -> Result {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let unreadable = |error| Error::Failed(format!("cannot read {name}:{error}"));
    for case in junit::read(&std::fs::read(file)?).map_err(unreadable)? {
        match case.outcome {
            Outcome::Passed => report.passed += 1,
            Outcome::Skipped => report.skipped += 1,
            Outcome::Failed | Outcome::Errored => {
                let message = if case.output.trim().is_empty() { &case.message } else { case.output.trim() };
                let name = case.name.chars().take(300).collect();
                let message = message.chars().take(4000).collect();
                report.failures.push(FailedScenario { name, message });
            }
        }
    }
    Ok(())
}
