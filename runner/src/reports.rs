//! Sends the reports that a stage names to the server.

use std::time::SystemTime;

use pipeline_core::formats::access_log::is_log_name;
use pipeline_core::formats::junit::Counts;
use pipeline_core::protocol::Assignment;
use pipeline_core::protocol::{CASES_PER_BATCH, MAX_CASES};
use pipeline_core::reports::StepReport;

use crate::archive::LeftOut;
use crate::attempt_files::AttemptFiles;
use crate::halt::{Halt, blocking};
use crate::lease_guard::LeaseGuard;
use crate::report_files::{Found, Problem, junit_cases, matching_files, traffic};
use crate::spool::Spool;
use crate::step_socket::StepSocket;

/// Whether the step that began at `since` failed only in tests that are quarantined.
pub async fn is_excused(
    assignment: &Assignment,
    files: &AttemptFiles,
    since: SystemTime,
    log: &Spool,
) -> Result<bool, Halt> {
    if assignment.quarantined.is_empty() {
        return Ok(false);
    }
    let mut found =
        junit_cases(files.workspace(), assignment.reports.junit.clone(), Some(since), &log.masker()).await?;
    // A later step may be about to write those.
    found.problems.retain(|problem| !matches!(problem, Problem::NoMatch(_)));
    Ok(found.is_excused(&assignment.quarantined))
}

/// A report that cannot be read is pointed out, and changes no verdict.
pub async fn upload_reports(
    assignment: &Assignment,
    files: &AttemptFiles,
    lease: &LeaseGuard<'_>,
    socket: &StepSocket<'_>,
    log: &mut Spool,
) -> Result<(), Halt> {
    let declared = &assignment.reports;
    let workspace = files.workspace();
    let mut found = Found::default();
    if !declared.junit.is_empty() {
        found = junit_cases(workspace.clone(), declared.junit.clone(), None, &log.masker()).await?;
    }
    let mut reports = Vec::new();
    if !declared.access_log.is_empty() {
        let patterns = declared.access_log.clone();
        let read = move || {
            let logs = matching_files(&workspace, &patterns, is_log_name, &mut found);
            let traffic = traffic(&workspace.folder, &logs, &mut found.problems);
            Ok((found, Vec::from_iter(traffic)))
        };
        (found, reports) = blocking(read).await?;
    }
    let Found { mut cases, mut problems, left_out } = found;
    LeftOut::notes(&left_out, "the search for reports").iter().try_for_each(|note| log.note(note))?;
    cases.append(&mut socket.take_cases());
    if !cases.is_empty() {
        log.note(&format!("Tests: {}", Counts::of(cases.iter().map(|case| case.outcome))))?;
    }
    cases.sort_by_key(|case| case.outcome);
    if cases.len() > MAX_CASES {
        problems.push(Problem::Unusable(format!("only {MAX_CASES} of {} cases are kept", cases.len())));
        cases.truncate(MAX_CASES);
    }
    for (position, batch) in cases.chunks(CASES_PER_BATCH).enumerate() {
        if let Err(error) = lease.retry(|| lease.calls.put_tests(lease.attempt, position, batch)).await {
            problems.push(Problem::Unusable(format!("the server did not take all the tests: {error}")));
            break;
        }
    }
    reports.extend(problems.into_iter().map(|problem| StepReport::Unread { problem: problem.to_string() }));
    for report in reports.into_iter().take(20) {
        if let StepReport::Unread { problem } = &report {
            log.note(&format!("Warning: {problem}"))?;
        }
        socket.send(report).await.map_err(Halt::call_failed("deliver a report"))?;
    }
    Ok(())
}
