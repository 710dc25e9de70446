//! Delivers commit statuses, check runs and comments from the outbox to a pipeline's forge.

mod annotations;
pub mod comments;

use std::time::Duration;

use pipeline_core::api;
use pipeline_core::commit_status::CommitStatus;
use pipeline_core::run::Status;
use pipeline_core::time::Timestamp;
use pipeline_store::OutboxMessage;
use serde::{Deserialize, Serialize};

use super::context::Context;
use super::forges;
use super::secrets::forge_of;
use crate::adapters::delivery_error::DeliveryError;
use crate::adapters::forges::checks::CheckRun;
use crate::clock::now;

const KEEP_RECORD: Duration = Duration::from_secs(30 * 24 * 3600);

/// The last status that the forge has taken under one name, for one commit.
#[derive(Serialize, Deserialize)]
struct Reported {
    created_at: Timestamp,
    status: Status,
    description: String,
    check_run: Option<u64>,
}

impl Reported {
    /// GitHub takes only 1,000 statuses under one name for a commit, and a schedule may build a commit for months.
    fn makes_needless(&self, status: &CommitStatus, created_at: Timestamp) -> bool {
        // It was given up, and is tried again after a later one has gone out.
        let is_outdated = created_at < self.created_at;
        let is_same = self.status == status.status && self.description == status.description;
        let has_no_news = self.status.is_finished() && (self.status == status.status || !status.status.is_finished());
        is_outdated || is_same || (status.details.is_repeat && has_no_news)
    }
}

pub async fn send_status(context: &Context, entry: &OutboxMessage, status: &CommitStatus) -> Result<(), DeliveryError> {
    let pipeline = &entry.pipeline;
    let mut db = context.store.read().await?;
    // Without one, the pipeline reports to no forge any more.
    let Some(target) = forge_of(context, &mut db, pipeline).await? else { return Ok(()) };
    let name = status.name(pipeline);
    // GitLab and Bitbucket keep a commit's statuses apart by ref.
    let git_ref = status.git_ref.as_deref().filter(|_| target.separates_refs()).unwrap_or_default();
    let record = format!("status {} {} {git_ref} {name}", target.key(), status.commit);
    let last: Option<Reported> = db.forge_record(pipeline, &record).await?;
    drop(db);
    if last.as_ref().is_some_and(|last| last.makes_needless(status, entry.created_at)) {
        return Ok(());
    }
    let path = match (&status.run, &status.details.stage) {
        (Some(run), Some(stage)) => api::stage_path(run, stage),
        (Some(run), None) => api::run_path(run),
        (None, _) => api::pipeline_path(pipeline),
    };
    let link = format!("{}{path}", context.url);
    let sent = if target.app.is_some() {
        // A check run that has been completed cannot be opened again.
        let open = last.filter(|last| !last.status.is_finished()).and_then(|last| last.check_run);
        let annotations = annotations::of(context, status).await?;
        target.put_check_run(&context.http, open, CheckRun { name: &name, link: &link, status, annotations }).await
    } else {
        target.post_status(&context.http, &name, &link, status).await.map(|()| None)
    };
    forges::note_answer(context, pipeline, sent.as_ref().err()).await?;
    let description = status.description.clone();
    let reported = Reported { created_at: entry.created_at, status: status.status, description, check_run: sent? };
    let mut tx = context.store.write().await?;
    tx.put_forge_record(pipeline, &record, &reported, now() + KEEP_RECORD).await?;
    Ok(tx.commit().await?)
}
