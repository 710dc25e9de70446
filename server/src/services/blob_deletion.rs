//! Deletes the blobs that the database has let go of, beside uploads and backups.

use std::time::Duration;

use pipeline_core::ids::{AttemptId, Digest};
use pipeline_store::{Holder, Store};

use super::context::Context;
use crate::adapters::blobs;
use crate::clock::now;
use crate::error::{Error, Result};

const AT_ONCE: usize = 50;

/// How long a batch may take. Its marks last twice as long, so they outlive a request that was given up.
const BATCH_TIMEOUT: Duration = Duration::from_secs(60);

/// Before an artifact's bytes are written. From then on no sweep deletes them while the attempt runs.
pub async fn reserve_upload(store: &Store, holder: Holder, digest: Digest) -> Result<()> {
    let mut tx = store.write().await?;
    tx.note_arriving(holder.attempt, digest).await?;
    tx.commit().await?;
    match store.read().await?.is_being_deleted(digest, now()).await? {
        true => Err(Error::BlobStore(format!("an earlier copy of {digest} is being deleted").into())),
        false => Ok(()),
    }
}

pub async fn all(context: &Context) -> Result<()> {
    chunks(context, None).await?;
    let mut after = 0;
    loop {
        let loose = context.store.read().await?.loose_artifacts(after, AT_ONCE).await?;
        let Some((last, _)) = loose.last() else { return Ok(()) };
        after = *last;
        artifacts(context, &loose).await?;
    }
}

/// Those of one attempt's log, or of all.
pub async fn chunks(context: &Context, of: Option<AttemptId>) -> Result<()> {
    loop {
        let loose = context.store.read().await?.loose_chunks(of, AT_ONCE).await?;
        if loose.is_empty() || context.store.read().await?.are_blobs_held(now()).await? {
            return Ok(());
        }
        for (attempt, chunk) in &loose {
            let path = blobs::log_chunk(*attempt, chunk);
            context.blobs.delete(&path).await?;
            // A log of one chunk is compressed under the same range.
            let live = context.store.read().await?.log_chunks(*attempt, chunk.start, 1).await?.pop();
            if live.is_none_or(|live| live.range != *chunk || live.compressed_size.is_none()) {
                context.blobs.delete(&blobs::compressed(&path)).await?;
            }
        }
        let mut tx = context.store.write().await?;
        for (attempt, chunk) in &loose {
            tx.forget_loose_chunk(*attempt, chunk).await?;
        }
        tx.commit().await?;
    }
}

async fn artifacts(context: &Context, loose: &[(i64, Digest)]) -> Result<()> {
    let deadline = tokio::time::Instant::now() + BATCH_TIMEOUT;
    // Another sweep may be at some of them. Only one that has the mark may delete, since it goes with the row.
    let mut tx = context.store.write().await?;
    let mut marked = Vec::new();
    for (id, digest) in loose {
        marked.extend(tx.mark_deleting(*id, now() + 2 * BATCH_TIMEOUT, now()).await?.then_some((*id, *digest)));
    }
    tx.commit().await?;

    let mut db = context.store.read().await?;
    let mut unwanted = Vec::new();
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
        let path = blobs::artifact(digest);
        for path in [blobs::compressed(&path), path] {
            tokio::time::timeout_at(deadline, context.blobs.delete(&path)).await.map_err(|_| too_slow())??;
        }
    }

    let mut tx = context.store.write().await?;
    for (id, _) in marked {
        if is_held { tx.unmark_deleting(id).await? } else { tx.forget_loose_artifact(id).await? }
    }
    Ok(tx.commit().await?)
}
