//! Joins the chunks of logs into compressed blobs: now and then while a log grows, and into one when it has ended.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;
use pipeline_core::formats::seekable_zstd::{Compressor, FRAME_SIZE, SeekTable};
use pipeline_core::ids::AttemptId;
use pipeline_store::Topic;

use crate::adapters::blobs;
use crate::error::{Error, Result};
use crate::services::blob_deletion;
use crate::services::context::Context;

const READ_AT_ONCE: usize = 100;

/// After a failure or a lost hint.
const LOOK_AGAIN_AFTER: Duration = Duration::from_secs(60);

pub async fn run_loop(context: Arc<Context>) {
    let mut news = context.store.subscribe(Topic::LogCompactions);
    loop {
        if let Err(error) = compact_all(&context).await
            && !context.stopping.is_cancelled()
        {
            tracing::warn!("cannot compress logs: {}", error.detail());
        }
        if context.wait(&mut news, LOOK_AGAIN_AFTER).await.is_err() {
            return;
        }
    }
}

async fn compact_all(context: &Context) -> Result<()> {
    let mut after = AttemptId(0);
    loop {
        let requests = context.store.read().await?.log_compactions(after, READ_AT_ONCE).await?;
        let Some((last, _)) = requests.last() else { return Ok(()) };
        after = *last;
        for (id, revision) in requests {
            match compact(context, id, revision).await {
                Err(error) if error.is_transient() => return Err(error),
                Err(error) => {
                    tracing::warn!("the log of attempt {id} stays in pieces: {}", error.detail());
                    give_up(context, id, revision).await?;
                }
                Ok(()) => blob_deletion::chunks(context, Some(id)).await?,
            }
        }
    }
}

async fn give_up(context: &Context, id: AttemptId, revision: i64) -> Result<()> {
    let mut tx = context.store.write().await?;
    tx.end_log_compaction(id, revision).await?;
    Ok(tx.commit().await?)
}

async fn compact(context: &Context, id: AttemptId, revision: i64) -> Result<()> {
    let mut db = context.store.read().await?;
    let Some(attempt) = db.attempt(id).await? else { return Ok(()) };
    let start = if attempt.status.is_finished() { 0 } else { db.compacted_until(id).await? };
    let range = start..attempt.log_size;
    let first = db.log_chunks(id, start, 1).await?.pop();
    drop(db);
    if first.is_none_or(|first| first.range == range && (first.compressed_size.is_some() || first.text.is_some()))
        || range.is_empty()
    {
        return give_up(context, id, revision).await;
    }

    let path = blobs::compressed(&blobs::log_chunk(id, &range));
    let size = if range.end - range.start <= FRAME_SIZE as u64 {
        // In a bucket, an upload in parts takes three requests.
        let whole = compressed(context, id, range.clone())?.try_collect::<Vec<_>>().await?.concat();
        let size = whole.len() as u64;
        context.blobs.store.put(&path, whole.into()).await.map(|_| size).map_err(Error::storage)?
    } else {
        context.blobs.write(&path, compressed(context, id, range.clone())?).await?
    };
    let mut tx = context.store.write().await?;
    if tx.merge_log_chunks(id, &range, size).await? {
        tx.end_log_compaction(id, revision).await?;
        return Ok(tx.commit().await?);
    }
    // The log has expired or been joined further meanwhile.
    drop(tx);
    context.blobs.delete(&path).await?;
    give_up(context, id, revision).await
}

/// The frames, and then their table.
fn compressed(context: &Context, id: AttemptId, range: Range<u64>) -> Result<stream::BoxStream<'_, Result<Bytes>>> {
    let next = move |state: Option<(Compressor, SeekTable)>| async move {
        let Some((mut compressor, mut table)) = state else { return Ok(None) };
        let start = range.start + table.sizes().1;
        let end = range.end.min(start + FRAME_SIZE as u64);
        if start == end {
            return Ok(Some((table.encode().into(), None)));
        }
        let mut content = Vec::new();
        while start + (content.len() as u64) < end {
            content.extend(super::read(context, id, start + content.len() as u64..end).await?);
        }
        let frame = compressor.frame(&content).map_err(Error::internal)?;
        table.add(frame.len() as u64, end - start);
        Ok(Some((frame.into(), Some((compressor, table)))))
    };
    Ok(stream::try_unfold(Some((Compressor::new().map_err(Error::internal)?, SeekTable::default())), next).boxed())
}
