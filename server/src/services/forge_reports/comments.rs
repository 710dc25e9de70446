//! Keeps one comment on a pull request, which says what its latest run has found.

use std::collections::BTreeSet;
use std::time::Duration;

use pipeline_core::api::{self, Appearance};
use pipeline_core::definition::built_in::Kind;
use pipeline_core::formats::markdown::{code, code_block};
use pipeline_core::formats::webhooks::{is_pull_request, pull_request_number};
use pipeline_core::ids::{Digest, RunName};
use pipeline_core::reports::{Severity, StepReport};
use pipeline_core::run::{RunRecord, Status};
use serde::{Deserialize, Serialize};

use super::annotations::{failing_tests, findings};
use crate::adapters::delivery_error::DeliveryError;
use crate::clock::now;
use crate::error::Result;
use crate::services::context::Context;
use crate::services::environments::migrations;
use crate::services::secrets::forge_of;

const KEEP_RECORD: Duration = Duration::from_secs(400 * 24 * 3600);

/// GitHub takes 65,536 characters.
const MAX_SIZE: usize = 60_000;
const ROOM_FOR_LIST: usize = 3_000;
const ROOM_FOR_DIFF: usize = 20_000;

#[derive(Serialize, Deserialize)]
struct Posted {
    id: Option<u64>,
    run: i64,
    text: Digest,
}

pub async fn update(context: &Context, name: &RunName) -> Result<(), DeliveryError> {
    let mut db = context.store.read().await?;
    let target = forge_of(context, &mut db, &name.pipeline).await?.filter(|target| target.has_comment);
    let (Some(target), Some(run), Some(pipeline)) = (target, db.run(name).await?, db.pipeline(&name.pipeline).await?)
    else {
        return Ok(());
    };
    let Some(pin) = &run.identity.pin else { return Ok(()) };
    // The run may be that of a branch, and a pull request may have moved on to another commit.
    let seen = db.seen_refs(&pipeline).await?;
    drop(db);
    let is_its = |git_ref: &str| run.git_ref().is_none_or(|own| own == git_ref || !is_pull_request(own));
    let heads = seen
        .iter()
        .filter(|(git_ref, seen)| is_pull_request(git_ref) && is_its(git_ref) && seen.commit == pin.head().as_str());
    let numbers = Vec::from_iter(heads.filter_map(|(git_ref, _)| pull_request_number(git_ref)?.parse::<u64>().ok()));
    if numbers.is_empty() {
        return Ok(());
    }
    let text = text(context, &run).await?;
    let has_result = run.state.status().is_finished() || run.state.status() == Status::Blocked;
    for number in numbers {
        let record = format!("comment {} {number}", target.key());
        let last: Option<Posted> = context.store.read().await?.forge_record(&name.pipeline, &record).await?;
        // A new comment notifies people, so it waits until there is something to say.
        if last.as_ref().map_or(has_result, |last| last.run <= name.number && last.text != Digest::of(&text)) {
            let id = target.put_comment(&context.http, number, last.and_then(|last| last.id), &text).await?;
            let posted = Posted { id, run: name.number, text: Digest::of(&text) };
            let mut tx = context.store.write().await?;
            tx.put_forge_record(&name.pipeline, &record, &posted, now() + KEEP_RECORD).await?;
            tx.commit().await?;
        }
    }
    Ok(())
}

/// All that comes from a file, a commit or a step is set as code.
async fn text(context: &Context, run: &RunRecord) -> Result<String> {
    let name = &run.identity.name;
    let result = Appearance::of_run(run.state.status(), !run.allowed_failures().is_empty());
    let commit = run.identity.pin.as_ref().map(|pin| pin.head().short()).unwrap_or_default();
    let is_merged = run.identity.pin.as_ref().is_some_and(|pin| pin.merged_head.is_some());
    let base = run.identity.cause.base_branch.as_ref().filter(|_| is_merged);
    let commit = base.map_or(commit.into(), |base| format!("{commit}, as merged into {}", code(base)));
    let link = format!("{}{}", context.url, api::run_path(name));
    let mut text =
        format!("### {} [{}]({link}): {result}\n\nCommit {commit}\n", result.mark(), code(&name.to_string()));
    let mut sections = failures(context, run).await?;
    sections.extend(pending_migrations(context, run).await?);
    for (position, report) in context.store.read().await?.last_reports(run.id).await? {
        if let StepReport::Diff(diff) = report {
            let stage = code(&run.plan.stage(position).name);
            let lines = code_block(diff.lines(), ROOM_FOR_DIFF);
            sections.push(format!("**Catalog diff** of {stage}: {}\n\n{lines}", code(&diff.summary())));
        }
    }
    for section in sections {
        if text.len() + section.len() > MAX_SIZE {
            text += &format!("\nThe rest is on [the run's page]({link}).\n");
            break;
        }
        text += &format!("\n{section}");
    }
    Ok(text)
}

async fn failures(context: &Context, run: &RunRecord) -> Result<Vec<String>> {
    const MAX_STAGES: usize = 100;
    let mut db = context.store.read().await?;
    let reports = db.last_reports(run.id).await?;
    let mut sections = Vec::new();
    for (position, state) in run.state.stages.iter().enumerate().filter(|(_, it)| it.status.is_red()).take(MAX_STAGES) {
        let result = Appearance::of_stage(state.status, state.details.is_allowed_failure);
        let reason = code(state.reason.as_deref().unwrap_or_default());
        let mut section = format!("**Stage** {} **{result}:** {reason}\n", code(&run.plan.stage(position).name));
        let tests = failing_tests(&mut db, run, position).await?.into_iter();
        let mut lines = Vec::from_iter(
            tests.map(|test| format!("{}: {}", test.id(), test.message.lines().next().unwrap_or_default())),
        );
        let own = reports.iter().filter(|(stage, _)| *stage == position).flat_map(|(_, it)| findings(it.clone()));
        lines.extend(own.filter(|finding| finding.severity == Severity::Error).map(|finding| finding.to_string()));
        if !lines.is_empty() {
            section += &format!("\n{}", code_block(lines, ROOM_FOR_LIST));
        }
        sections.push(section);
    }
    Ok(sections)
}

/// What the stages with an environment would apply, once the pull request is merged.
async fn pending_migrations(context: &Context, run: &RunRecord) -> Result<Vec<String>> {
    let mut sections = BTreeSet::new();
    for (position, stage) in run.plan.definition.stages.iter().enumerate() {
        let Some(environment) = &stage.environment else { continue };
        for step in stage.built_in_steps(Kind::Migrate) {
            let schemas = context.store.read().await?.schemas(environment).await?;
            let pending = migrations::pending(context, run, position, step, &schemas).await?;
            let mut lines = pending.scripts.unwrap_or_default();
            let destructive = pending.hazards.destructive.iter();
            lines.extend(destructive.map(|it| format!("warning: {}:{} {}", it.script, it.line, it.harm)));
            lines.extend(pending.problems.iter().map(|problem| format!("warning: {problem}")));
            let doubt = if pending.is_database_known { "" } else { ", whose database no run has seen yet" };
            if !lines.is_empty() {
                let list = code_block(lines, ROOM_FOR_LIST);
                sections.insert(format!("**Pending migrations** in {}{doubt}\n\n{list}", code(environment)));
            }
        }
    }
    Ok(Vec::from_iter(sections))
}
