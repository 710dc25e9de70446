//! Reads the reports that a stage names, and sends what is in them.

use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use pipeline_core::access_log::Tally;
use pipeline_core::junit::{self, Case, Counts};
use pipeline_core::protocol::{CASES_PER_BATCH, MAX_CASES};
use pipeline_core::reports::StepReport;

use crate::archive::{self, PackError};
use crate::attempt::Attempt;
use crate::desk::Desk;
use crate::halt::{Halt, blocking};
use crate::spool::{SharedMasker, Spool};

/// The cases of some files, and what stood in the way of more.
#[derive(Default)]
pub struct Found {
    pub cases: Vec<Case>,
    problems: Vec<String>,
}

impl Found {
    pub fn is_excused(&self, quarantined: &[String]) -> bool {
        let mut failures = self.cases.iter().filter(|case| case.outcome.is_red()).peekable();
        self.problems.is_empty() && failures.peek().is_some() && failures.all(|case| quarantined.contains(&case.id()))
    }
}

/// Only plain files, since a link may lead anywhere. Of a folder, those with this ending.
fn files(folder: &Path, patterns: &[String], ending: &str, problems: &mut Vec<String>) -> Vec<PathBuf> {
    let mut files = std::collections::BTreeSet::new();
    for pattern in patterns {
        let selected = archive::select(folder, std::slice::from_ref(pattern));
        let is_folder = folder.join(pattern).is_dir();
        let is_wanted = |path: &PathBuf| {
            folder.join(path).symlink_metadata().is_ok_and(|it| it.is_file())
                && (!is_folder || path.to_string_lossy().ends_with(ending))
        };
        match selected.map(|paths| paths.into_iter().filter(is_wanted).collect::<Vec<_>>()) {
            Ok(paths) if !paths.is_empty() => files.extend(paths),
            Ok(_) | Err(PackError::Missing(_)) => problems.push(format!("no file matches the report `{pattern}`")),
            Err(error) => {
                problems.push(format!("the report `{pattern}` {}", error.to_string().replace("saved", "read")))
            }
        }
    }
    files.into_iter().collect()
}

/// With `since`, only the files that have been written since then.
pub async fn junit_cases(
    folder: PathBuf,
    patterns: Vec<String>,
    since: Option<SystemTime>,
    masker: &SharedMasker,
) -> Result<Found, Halt> {
    let masker = masker.lock().anew();
    blocking(move || {
        let mut found = Found::default();
        for file in files(&folder, &patterns, ".xml", &mut found.problems) {
            let read = || {
                let about = folder.join(&file).metadata().map_err(|error| format!(": {error}"))?;
                if since.is_some_and(|since| about.modified().is_ok_and(|written| written < since)) {
                    return Ok(Vec::new());
                } else if about.len() > junit::MAX_FILE_SIZE {
                    return Err(format!(" is larger than the limit of {} MiB", junit::MAX_FILE_SIZE >> 20));
                }
                let bytes = std::fs::read(folder.join(&file)).map_err(|error| format!(": {error}"))?;
                junit::read(&bytes).map_err(|(line, problem)| format!(":{line}: {problem}"))
            };
            match read() {
                Ok(cases) => found.cases.extend(cases.into_iter().map(|case| case.tidied(&|text| masker.text(text)))),
                Err(problem) => found.problems.push(format!("{}{problem}", file.display())),
            }
        }
        Ok(found)
    })
    .await
}

/// Whether the step that began at `since` failed only in tests that are quarantined.
pub async fn is_excused(attempt: &Attempt<'_>, since: SystemTime, log: &Spool) -> Result<bool, Halt> {
    let (assignment, workspace) = (attempt.assignment, attempt.folder.workspace());
    if assignment.quarantined.is_empty() {
        return Ok(false);
    }
    let mut found = junit_cases(workspace, assignment.reports.junit.clone(), Some(since), &log.masker()).await?;
    // A later step may be about to write those.
    found.problems.retain(|problem| !problem.starts_with("no file matches"));
    Ok(found.is_excused(&assignment.quarantined))
}

/// A report that cannot be read is pointed out, and changes no verdict.
pub async fn hand_in(attempt: &Attempt<'_>, desk: &Desk<'_>, log: &mut Spool) -> Result<(), Halt> {
    let (declared, workspace, tenure) = (&attempt.assignment.reports, attempt.folder.workspace(), attempt.tenure);
    let mut found = Found::default();
    if !declared.junit.is_empty() {
        found = junit_cases(workspace.clone(), declared.junit.clone(), None, &log.masker()).await?;
    }
    let Found { mut cases, mut problems } = found;
    cases.append(&mut desk.take_cases());
    if !cases.is_empty() {
        log.note(&format!("Tests: {}", Counts::of(cases.iter().map(|case| case.outcome))))?;
    }
    cases.sort_by_key(|case| case.outcome);
    if cases.len() > MAX_CASES {
        problems.push(format!("only {MAX_CASES} of {} cases are kept", cases.len()));
        cases.truncate(MAX_CASES);
    }
    for (position, batch) in cases.chunks(CASES_PER_BATCH).enumerate() {
        if let Err(error) = tenure.persist(|| tenure.calls.put_tests(tenure.attempt, position, batch)).await {
            problems.push(format!("the server did not take all the tests: {error}"));
            break;
        }
    }
    let mut reports = Vec::new();
    if !declared.access_log.is_empty() {
        let logs = files(&workspace, &declared.access_log, ".log", &mut problems);
        reports.extend(blocking(move || Ok(traffic(&workspace, &logs))).await?);
    }
    reports.extend(problems.into_iter().map(|problem| StepReport::Unread { problem }));
    for report in reports.into_iter().take(20) {
        if let StepReport::Unread { problem } = &report {
            log.note(&format!("Warning: {problem}"))?;
        }
        desk.send(report).await.map_err(Halt::cannot("deliver a report"))?;
    }
    Ok(())
}

fn traffic(workspace: &Path, logs: &[PathBuf]) -> Option<StepReport> {
    let (mut tally, first) = (Tally::default(), logs.first()?);
    for log in logs {
        if let Err(error) = File::open(workspace.join(log)).and_then(|file| tally.read(BufReader::new(file))) {
            return Some(StepReport::Unread { problem: format!("{}: {error}", log.display()) });
        }
    }
    Some(match tally.finish() {
        traffic if traffic.hits == 0 && traffic.unread > 0 => StepReport::Unread {
            problem: format!("{}: no line is in the common or the combined format", first.display()),
        },
        traffic => StepReport::Traffic(traffic),
    })
}
