//! Deletes the blobs that the database has let go of, beside uploads and backups.

use std::time::Duration;

use pipeline_core::ids::{AttemptId, Digest};

use crate::app::App;
use crate::error::{Error, Result};
use crate::store::Holder;
use crate::{blobs, now};

const AT_ONCE: usize = 50;

/// How long a batch may take. Its marks last twice as long, so they outlive a request that was given up.
const PATIENCE: Duration = Duration::from_secs(60);

/// Before an artifact's bytes are written. From then on no sweep deletes them while the attempt runs.
pub async fn make_way_for(app: &App, holder: Holder, digest: Digest) -> Result<()> {
    let mut tx = app.store.write().await?;
    tx.note_arriving(holder.attempt, digest).await?;
    tx.commit().await?;
    match app.store.read().await?.is_being_deleted(digest, now()).await? {
        true => Err(Error::BlobStore(format!("an earlier copy of {digest} is being deleted").into())),
        false => Ok(()),
    }
}

pub async fn all(app: &App) -> Result<()> {
    chunks(app, None).await?;
    let mut after = 0;
    loop {
        let loose = app.store.read().await?.loose_artifacts(after, AT_ONCE).await?;
        let Some((last, _)) = loose.last() else { return Ok(()) };
        after = *last;
        artifacts(app, &loose).await?;
    }
}

/// Those of one attempt's log, or of all.
pub async fn chunks(app: &App, of: Option<AttemptId>) -> Result<()> {
    loop {
        let loose = app.store.read().await?.loose_chunks(of, AT_ONCE).await?;
        if loose.is_empty() || app.store.read().await?.are_blobs_held(now()).await? {
            return Ok(());
        }
        for (attempt, chunk) in &loose {
            app.blobs.delete(&blobs::log_chunk(*attempt, chunk)).await?;
        }
        let mut tx = app.store.write().await?;
        for (attempt, chunk) in &loose {
            tx.forget_loose_chunk(*attempt, chunk).await?;
        }
        tx.commit().await?;
    }
}

async fn artifacts(app: &App, loose: &[(i64, Digest)]) -> Result<()> {
    let deadline = tokio::time::Instant::now() + PATIENCE;
    // Another sweep may be at some of them. Only one that has the mark may delete, since it goes with the row.
    let (mut tx, mut marked) = (app.store.write().await?, Vec::new());
    for (id, digest) in loose {
        marked.extend(tx.mark_deleting(*id, now() + 2 * PATIENCE, now()).await?.then_some((*id, *digest)));
    }
    tx.commit().await?;

    let (mut db, mut unwanted) = (app.store.read().await?, Vec::new());
    for (_, digest) in &marked {
        unwanted.extend((!db.is_wanted(*digest).await?).then_some(*digest));
    }
    // A backup that starts after this look finds no row that names them.
    let is_held = db.are_blobs_held(now()).await?;
    drop(db);
    for digest in unwanted.into_iter().filter(|_| !is_held) {
        let too_slow = || Error::BlobStore("deleting takes too long".into());
        if tokio::time::Instant::now() >= deadline {
            return Err(too_slow());
        }
        tokio::time::timeout_at(deadline, app.blobs.delete(&blobs::artifact(digest)))
            .await
            .map_err(|_| too_slow())??;
    }

    let mut tx = app.store.write().await?;
    for (id, _) in marked {
        if is_held { tx.unmark_deleting(id).await? } else { tx.forget_loose_artifact(id).await? }
    }
    tx.commit().await
}
