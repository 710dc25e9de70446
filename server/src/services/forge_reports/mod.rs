//! Delivers commit statuses, check runs and comments from the outbox to a pipeline's forge.

mod annotations;
pub mod comments;

use std::time::Duration;

use pipeline_core::api;
use pipeline_core::commit_status::CommitStatus;
use pipeline_core::run::Status;
use pipeline_store::{Message, OutboxMessage};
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
    status: Status,
    description: String,
    check_run: Option<u64>,
}

impl Reported {
    /// GitHub takes only 1,000 statuses under one name for a commit, and a schedule may build a commit for months.
    fn makes_needless(&self, status: &CommitStatus) -> bool {
        let is_same = self.status == status.status && self.description == status.description;
        let has_no_news = self.status.is_finished() && (self.status == status.status || !status.status.is_finished());
        is_same || (status.details.is_repeat && has_no_news)
    }
}

pub async fn send_status(context: &Context, entry: &OutboxMessage, status: &CommitStatus) -> Result<(), DeliveryError> {
    let pipeline = &entry.pipeline;
    let mut db = context.store.read().await?;
    // Without one, the pipeline reports to no forge any more.
    let Some(target) = forge_of(context, &mut db, pipeline).await? else { return Ok(()) };
    let name = status.name(pipeline);
    // GitLab keeps a commit's statuses apart by ref.
    let git_ref = status.git_ref.as_deref().filter(|_| target.separates_refs()).unwrap_or_default();
    let record = format!("status {} {} {git_ref} {name}", target.key(), status.commit);
    let last: Option<Reported> = db.forge_record(pipeline, &record).await?;
    let mut superseded = db.given_up_statuses(pipeline).await?;
    drop(db);
    superseded.retain(|earlier| {
        let Message::CommitStatus(other) = &earlier.message else { return false };
        earlier.id < entry.id && other.commit == status.commit && other.name(pipeline) == name
    });
    // They must not follow this status if they are tried again with a new token.
    if !superseded.is_empty() {
        let mut tx = context.store.write().await?;
        for earlier in &superseded {
            tx.mark_message_delivered(earlier).await?;
        }
        tx.commit().await?;
    }
    if last.as_ref().is_some_and(|last| last.makes_needless(status)) {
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
        let annotations = annotations::of(context, status).await.unwrap_or_else(|error| {
            tracing::warn!("{name} is reported without annotations: {error}");
            Vec::new()
        });
        target.put_check_run(&context.http, open, CheckRun { name: &name, link: &link, status, annotations }).await
    } else {
        target.post_status(&context.http, &name, &link, status).await.map(|()| None)
    };
    forges::note_answer(context, pipeline, sent.as_ref().err()).await?;
    let description = status.description.clone();
    let reported = Reported { status: status.status, description, check_run: sent? };
    let mut tx = context.store.write().await?;
    tx.put_forge_record(pipeline, &record, &reported, now() + KEEP_RECORD).await?;
    Ok(tx.commit().await?)
}
