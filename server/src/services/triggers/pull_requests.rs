//! Works out the branches of a pull request, which git does not know, and its merge result.

use pipeline_core::definition::{Cause, Definition, TriggerEvent};
use pipeline_core::formats::merge_queue::QueueEntry;
use pipeline_core::formats::webhooks::{is_pull_request, is_unmerged};
use pipeline_core::git::Pin;
use pipeline_store::PipelineRecord;

use crate::adapters::mirrors::Merged;
use crate::error::Result;
use crate::services::context::Context;
use crate::services::secrets;

/// Among a pipeline's seen refs: the target branch of a pull request, once a webhook has named another than before.
pub fn base_row(git_ref: &str) -> String {
    format!("base of {git_ref}")
}

/// Git would read more than a name in any other.
fn is_plain(branch: &str) -> bool {
    !branch.contains(|c: char| c.is_control() || " ~^:".contains(c)) && !branch.contains("@{")
}

/// `head_branch` is known if a webhook has just named it. Until a webhook names the base, that is the main branch.
pub async fn cause(
    context: &Context,
    pipeline: &PipelineRecord,
    pin: Option<&Pin>,
    event: TriggerEvent,
    head_branch: Option<String>,
) -> Result<Cause> {
    let git_ref = pin.and_then(|pin| pin.git_ref.as_deref()).unwrap_or_default();
    let Some(pin) = pin.filter(|_| is_unmerged(git_ref)) else { return Ok(Cause { event, ..Cause::default() }) };
    let entry = QueueEntry::of(git_ref);
    let own_ref = git_ref.strip_suffix("/train").map_or(git_ref.into(), |start| format!("{start}/head"));
    let mut db = context.store.read().await?;
    let before = db.runs_of_ref(pipeline, Some(&own_ref), None, 1).await?.pop();
    let known_base = db.seen_ref(pipeline, &base_row(&own_ref)).await?.and_then(|row| row.verdict);
    drop(db);
    let before = before.map(|run| run.identity.cause).unwrap_or_default();
    let main_branch = pipeline.main_ref.as_deref().and_then(|name| name.strip_prefix("refs/heads/"));
    let in_ref = entry.as_ref().and_then(|entry| entry.base_branch).map(String::from);
    let base_branch = in_ref.or(known_base).or(main_branch.map(String::from));
    let mut base_commit = None;
    if let Some(branch) = base_branch.as_ref().filter(|name| is_plain(name)) {
        base_commit = context.mirrors.merge_base(&pin.root, &format!("refs/heads/{branch}")).await?;
    }
    let head_branch = head_branch.or(before.head_branch).filter(|_| entry.is_none());
    Ok(Cause { event, base_branch, base_commit, head_branch })
}

/// `None` unless this is a pull request, and the pipeline builds merge results.
pub async fn merge(
    context: &Context,
    registered: &Definition,
    pin: Option<&Pin>,
    cause: &mut Cause,
) -> Result<Option<Merged>> {
    // A local run is of the working tree as it stands.
    let source =
        registered.source.as_ref().filter(|it| it.merges_pull_requests && registered.simulated_cause.is_none());
    let head = pin.filter(|pin| pin.git_ref.as_deref().is_some_and(is_pull_request));
    let (Some(source), Some(head)) = (source, head) else { return Ok(None) };
    let Some(branch) = cause.base_branch.clone().filter(|name| is_plain(name)) else {
        return Ok(Some(Merged::Impossible("the pull request's target branch is not known".into())));
    };
    let remote = secrets::remote(context, &registered.name, &source.git).await?;
    let merged = context.mirrors.pin_merged(&remote, head, &branch).await?;
    if let Merged::Result(pin) = &merged {
        cause.base_commit = context.mirrors.merge_base(&pin.root, &format!("refs/heads/{branch}")).await?;
    }
    Ok(Some(merged))
}
