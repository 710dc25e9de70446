//! Removes the artifacts whose `keep` is over, from runs that have not expired.

use pipeline_core::run::Event;
use pipeline_store::{ExpiringUpload, Store, StoredRun};

use crate::clock::now;
use crate::error::Result;
use crate::services::access::Actor;
use crate::services::runs;

/// `judged` has the runs as they were read, in the order of their ids. A run that has changed since keeps its
/// artifacts for now. Returns how many were removed.
pub async fn expire(
    store: &Store,
    actor: &Actor,
    judged: &[StoredRun],
    mut overdue: Vec<ExpiringUpload>,
) -> Result<usize> {
    overdue.sort_by_key(|upload| upload.run);
    let mut count = 0;
    for uploads in overdue.chunk_by(|a, b| a.run == b.run) {
        let id = uploads[0].run;
        let Ok(place) = judged.binary_search_by_key(&id, |run| run.id) else { continue };
        let mut tx = store.write().await?;
        if !tx.lock_unchanged(judged[place]).await? {
            continue;
        }
        for upload in uploads {
            tx.remove_upload(upload).await?;
            let state = &tx.lock_run(id).await?.state;
            let current = state.artifact(&upload.name).or(state.failure_artifact(&upload.name));
            // Otherwise it belonged to an earlier attempt.
            if current.is_some_and(|artifact| artifact.digest == upload.digest) {
                let event = Event::ArtifactExpired { stage: upload.stage, name: upload.name.clone() };
                runs::apply(&mut tx, id, event, now()).await?;
            }
        }
        let names = Vec::from_iter(uploads.iter().map(|upload| upload.name.as_str())).join(", ");
        let subject = format!("{} {names}", tx.lock_run(id).await?.identity.name);
        actor.commit_audited(tx, "artifact.expire", subject).await?;
        count += uploads.len();
    }
    Ok(count)
}
