//! Reads the reports that a stage names, and sends what is in them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use pipeline_core::access_log::{Tally, is_log_name};
use pipeline_core::junit::{self, Case, Counts};
use pipeline_core::patterns::inclusions;
use pipeline_core::protocol::{CASES_PER_BATCH, MAX_CASES};
use pipeline_core::reports::StepReport;

use crate::archive::{LeftOut, Workspace};
use crate::attempt::Attempt;
use crate::desk::Desk;
use crate::halt::{Halt, blocking};
use crate::spool::{SharedMasker, Spool};

/// The cases of some files, and what stood in the way of more.
#[derive(Default)]
pub struct Found {
    pub cases: Vec<Case>,
    problems: Vec<String>,
    /// What the search could not look into, or found to be no file.
    left_out: BTreeMap<PathBuf, LeftOut>,
}

impl Found {
    pub fn is_excused(&self, quarantined: &[String]) -> bool {
        let mut failures = self.cases.iter().filter(|case| case.outcome.is_red()).peekable();
        self.problems.is_empty() && failures.peek().is_some() && failures.all(|case| quarantined.contains(&case.id()))
    }
}

/// Of a folder, the files whose names fit. A link counts only if it leads to a file in the workspace.
fn files(workspace: &Workspace, patterns: &[String], fits: fn(&str) -> bool, found: &mut Found) -> Vec<PathBuf> {
    let top = workspace.folder.canonicalize().unwrap_or(workspace.folder.clone());
    let mut files = BTreeSet::new();
    for pattern in inclusions(patterns) {
        let selection = match workspace.select_one(pattern, patterns) {
            Ok(selection) => selection,
            Err(error) => {
                found.problems.push(format!("the report `{pattern}` {}", error.to_string().replace("saved", "read")));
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
                None => {
                    found.problems.push(format!("{}: it is a link that leads out of the workspace", path.display()))
                }
            }
        }
        for (path, why) in selection.left_out {
            if why == LeftOut::Unreadable && is_wanted(&path) && top.join(&path).is_file() {
                has_matched = true;
                found.problems.push(format!("{}: the runner's user may not read it", path.display()));
            } else {
                found.left_out.insert(path, why);
            }
        }
        if !has_matched {
            found.problems.push(format!("no file matches the report `{pattern}`"));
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
    let masker = masker.lock().anew();
    blocking(move || {
        let mut found = Found::default();
        let folder = &workspace.folder;
        for file in files(&workspace, &patterns, |name| name.ends_with(".xml"), &mut found) {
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
    let (assignment, workspace) = (attempt.assignment, attempt.workspace());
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
    let (declared, workspace, tenure) = (&attempt.assignment.reports, attempt.workspace(), attempt.tenure);
    let mut found = Found::default();
    if !declared.junit.is_empty() {
        found = junit_cases(workspace.clone(), declared.junit.clone(), None, &log.masker()).await?;
    }
    let mut reports = Vec::new();
    if !declared.access_log.is_empty() {
        let patterns = declared.access_log.clone();
        let read = move || {
            let logs = files(&workspace, &patterns, is_log_name, &mut found);
            let traffic = traffic(&workspace.folder, &logs, &mut found.problems);
            Ok((found, Vec::from_iter(traffic)))
        };
        (found, reports) = blocking(read).await?;
    }
    let Found { mut cases, mut problems, left_out } = found;
    LeftOut::notes(&left_out, "the search for reports").iter().try_for_each(|note| log.note(note))?;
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
    reports.extend(problems.into_iter().map(|problem| StepReport::Unread { problem }));
    for report in reports.into_iter().take(20) {
        if let StepReport::Unread { problem } = &report {
            log.note(&format!("Warning: {problem}"))?;
        }
        desk.send(report).await.map_err(Halt::call_failed("deliver a report"))?;
    }
    Ok(())
}

/// A log that cannot be read to its end counts as far as it could be read.
fn traffic(workspace: &Path, logs: &[PathBuf], problems: &mut Vec<String>) -> Option<StepReport> {
    let (mut tally, first) = (Tally::default(), logs.first()?);
    let mut are_all_read = true;
    for log in logs {
        if let Err(error) = File::open(workspace.join(log)).and_then(|file| tally.read(BufReader::new(file))) {
            problems.push(format!("{}: {error}", log.display()));
            are_all_read = false;
        }
    }
    match tally.finish() {
        traffic if traffic.hits == 0 && !are_all_read => None,
        traffic if traffic.hits == 0 && traffic.unread > 0 => {
            problems.push(format!("{}: no line is in the common or the combined format", first.display()));
            None
        }
        traffic => Some(StepReport::Traffic(traffic)),
    }
}
