//! Turns a stage's failing tests and Puppet findings into the annotations of its check run.

use pipeline_core::commit_status::CommitStatus;
use pipeline_core::formats::junit::Case;
use pipeline_core::formats::stack_traces::Files;
use pipeline_core::git::{Checkout, Pin};
use pipeline_core::language::DEFAULT_FILE;
use pipeline_core::reports::{Finding, Severity, StepReport};
use pipeline_core::run::RunRecord;
use pipeline_store::Db;

use crate::adapters::forges::checks::Annotation;
use crate::error::Result;
use crate::services::context::Context;

/// Those of the stage's last attempt.
pub(super) async fn failing_tests(db: &mut Db, run: &RunRecord, position: usize) -> Result<Vec<Case>> {
    let attempts = db.attempts(run.id).await?;
    let Some(last) = attempts.iter().rfind(|attempt| attempt.stage == position) else { return Ok(Vec::new()) };
    Ok(db.cases(last.id).await?.into_iter().filter(|case| case.outcome.is_red()).collect())
}

pub(super) fn findings(report: StepReport) -> Vec<Finding> {
    match report {
        StepReport::Check(check) => check.findings,
        StepReport::Compile(compile) => compile.findings,
        _ => Vec::new(),
    }
}

pub async fn of(context: &Context, status: &CommitStatus) -> Result<Vec<Annotation>> {
    let has_run = status.status.is_red() || status.status == pipeline_core::run::Status::Passed;
    let (Some(name), Some(stage), true) = (&status.run, &status.details.stage, has_run) else { return Ok(Vec::new()) };
    let mut db = context.store.read().await?;
    let Some(run) = db.run(name).await? else { return Ok(Vec::new()) };
    let (Some(position), Some(pin)) = (run.plan.dag.position(stage), &run.identity.pin) else { return Ok(Vec::new()) };
    let tests = failing_tests(&mut db, &run, position).await?;
    let reports = db.last_reports(run.id).await?.into_iter().filter(|(stage, _)| *stage == position);
    let findings = Vec::from_iter(reports.flat_map(|(_, report)| findings(report)));
    let pipeline_file = db.pipeline(&name.pipeline).await?.and_then(|pipeline| pipeline.file);
    drop(db);
    if tests.is_empty() && findings.is_empty() {
        return Ok(Vec::new());
    }

    let entries = context.mirrors.tree(pin).await?.entries().await?;
    let files = Files::of(entries.keys().map(String::as_str));
    let mut of_head = None;
    if let Some(head) = pin.merged_head.clone() {
        let head = Pin { root: Checkout { commit: head, ..pin.root.clone() }, ..pin.clone() };
        of_head = Some(context.mirrors.tree(&head).await?.entries().await?);
    }
    // An annotation must have a place. One whose file is not known stands at the top of the pipeline file.
    let elsewhere = (pipeline_file.as_deref().unwrap_or(DEFAULT_FILE), 1);
    // A test in quarantine, or in a stage that may fail, is no reason to hold a pull request.
    let has_failed = status.status.is_red();
    let of_test = |test: Case| {
        let (path, line) = files.first_place(&test.output).or(files.first_place(&test.message)).unwrap_or(elsewhere);
        let message = [&test.message, &test.output].map(|text| text.trim()).join("\n\n").trim().to_owned();
        Annotation { path: path.into(), line, is_failure: has_failed, title: test.id(), message }
    };
    let of_finding = |finding: Finding| {
        let found = files.find(&finding.file).map(|path| (path, finding.line as u32));
        let (path, line) = found.unwrap_or(elsewhere);
        let message = if found.is_some() { finding.message.clone() } else { finding.to_string() };
        let is_failure = has_failed && finding.severity == Severity::Error;
        Annotation { path: path.into(), line, is_failure, title: finding.check, message }
    };
    let mut all = Vec::from_iter(tests.into_iter().map(of_test).chain(findings.into_iter().map(of_finding)));
    // The check run is on the pull request's head, where a file that the merge has changed has other lines.
    let differs = |path: &String| of_head.as_ref().is_some_and(|head| head.get(path) != entries.get(path));
    for annotation in all.iter_mut().filter(|annotation| differs(&annotation.path)) {
        let line = std::mem::replace(&mut annotation.line, 1);
        annotation.message = format!("At line {line} of this file as it would be merged:\n{}", annotation.message);
    }
    all.sort_by_key(|annotation| !annotation.is_failure);
    Ok(all)
}
