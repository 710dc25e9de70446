//! Builds the main branch when one of a pipeline's further repositories has moved.

use pipeline_core::api::Trigger;
use pipeline_core::definition::{Definition, Repository};
use pipeline_core::ids::RunName;
use pipeline_store::{PipelineRecord, SeenRef};

use crate::adapters::mirrors::Remote;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::repositories;
use crate::services::triggers::launch::{Initiator, Launch, launch, materials, repository_row};

/// The commit at which the repository's `ref` stands. `None` if that is no branch or tag.
async fn head(context: &Context, remote: &Remote, repository: &Repository) -> Result<Option<String>> {
    let listing = context.mirrors.list(remote, false).await?;
    let Some(name) = repository.git_ref.clone().or(listing.default_branch) else { return Ok(None) };
    let spellings = [format!("refs/heads/{name}"), format!("refs/tags/{name}"), name];
    Ok(spellings.iter().find_map(|name| listing.refs.get(name).cloned()))
}

/// Notes where the repositories stand that have not been looked at, so that the next push to one is seen as a push.
pub async fn note_new(
    context: &Context,
    pipeline: &PipelineRecord,
    definition: &Definition,
    source: &Remote,
) -> Result<()> {
    for repository in &definition.repositories {
        let row = repository_row(&repository.git, repository.git_ref.as_deref());
        if context.store.read().await?.seen_ref(pipeline, &row).await?.is_none() {
            let remote = repositories::remote(context, &pipeline.name, source, repository).await?;
            if let Some(commit) = head(context, &remote, repository).await? {
                note(context, pipeline, &row, None, SeenRef { commit, verdict: None }).await?;
            }
        }
    }
    Ok(())
}

/// Unless a run has been made meanwhile.
async fn note(
    context: &Context,
    pipeline: &PipelineRecord,
    row: &str,
    before: Option<SeenRef>,
    after: SeenRef,
) -> Result<()> {
    let mut tx = context.store.write().await?;
    if tx.seen_ref(pipeline, row).await? == before {
        tx.save_seen_ref(pipeline, row, &after).await?;
    }
    Ok(tx.commit().await?)
}

/// Returns the run, if the repository has moved and one was made.
pub async fn follow(
    context: &Context,
    pipeline: &PipelineRecord,
    source: &Remote,
    repository: &Repository,
) -> Result<Option<RunName>> {
    let remote = repositories::remote(context, &pipeline.name, source, repository).await?;
    let row = repository_row(&repository.git, repository.git_ref.as_deref());
    // Read first, so that a run which pins a later commit meanwhile is not taken for an earlier one.
    let before = context.store.read().await?.seen_ref(pipeline, &row).await?;
    let Some(commit) = head(context, &remote, repository).await? else { return Ok(None) };
    let after = SeenRef { commit, verdict: None };
    let before = match before {
        Some(before) if before.commit == after.commit => return Ok(None),
        Some(before) => before,
        None => return note(context, pipeline, &row, None, after).await.map(|()| None),
    };
    let is_skipped = context.mirrors.pin_even_if_flawed(&remote, Some(&after.commit)).await?.asks_to_be_skipped;
    let (pin, upstream) = match materials(context, pipeline, None, None).await {
        Ok(found) if !is_skipped => found,
        // The run for which the pipeline is waiting will have this commit.
        Ok(_) | Err(Error::Conflict(_)) => {
            return note(context, pipeline, &row, Some(before), after).await.map(|()| None);
        }
        Err(error) => return Err(error),
    };
    let actor = &Actor::on_its_own("push");
    let initiator = Initiator::RepositoryPush { row, change: [before, after] };
    let request = Trigger::default();
    match launch(context, Launch { actor, pipeline, request, pin, upstream, idempotency: None, initiator }).await {
        Ok(run) => Ok(Some(run.identity.name)),
        Err(Error::Conflict(_)) => Ok(None),
        Err(error) => Err(error),
    }
}
