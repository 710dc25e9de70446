//! Takes the chunks of running attempts' logs. Short ones go into the database, many in one transaction.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use object_store::ObjectStoreExt;
use parking_lot::Mutex;
use pipeline_core::protocol::LOG_LIMIT_SLACK;
use pipeline_store::{Holder, Store};
use tokio::sync::oneshot;

use crate::adapters::blobs;
use crate::error::{Error, Result};
use crate::services::context::Context;

/// A longer chunk gets a blob.
const MAX_IN_ROW: usize = 4096;

/// Bounds how long other writers wait.
const MAX_BATCH: usize = 200;

struct Waiting {
    holder: Holder,
    range: Range<u64>,
    text: String,
    /// Whether the chunk was stored.
    answer: oneshot::Sender<Result<bool>>,
}

/// Chunks that arrive during one commit share the next.
#[derive(Default)]
pub struct LogWriter {
    /// `None` while no task is writing.
    queue: Mutex<Option<Vec<Waiting>>>,
}

impl LogWriter {
    /// Returns `false` unless the lease is held and the log ends where the chunk starts.
    async fn write(self: &Arc<Self>, store: &Store, holder: Holder, range: Range<u64>, text: String) -> Result<bool> {
        let (answer, answered) = oneshot::channel();
        {
            let mut queue = self.queue.lock();
            if queue.is_none() {
                tokio::spawn(self.clone().write_all(store.clone()));
            }
            queue.get_or_insert_default().push(Waiting { holder, range, text, answer });
        }
        answered.await.map_err(|_| Error::Stopping)?
    }

    fn next_batch(&self) -> Option<Vec<Waiting>> {
        let mut queue = self.queue.lock();
        queue.take_if(|waiting| waiting.is_empty());
        queue.as_mut().map(|waiting| waiting.drain(..waiting.len().min(MAX_BATCH)).collect())
    }

    async fn write_all(self: Arc<Self>, store: Store) {
        while let Some(mut batch) = self.next_batch() {
            // Every server locks the attempts in this order.
            batch.sort_by_key(|chunk| chunk.holder.attempt.0);
            let stored = commit(&store, &batch).await;
            for (position, chunk) in batch.into_iter().enumerate() {
                let _ = chunk.answer.send(match &stored {
                    Ok(stored) => Ok(stored[position]),
                    Err(error) if error.is_transient() => Err(Error::Database(error.detail().into())),
                    // Each is then tried alone, so that one chunk cannot fail the others.
                    Err(_) => Ok(false),
                });
            }
        }
    }
}

async fn commit(store: &Store, batch: &[Waiting]) -> Result<Vec<bool>> {
    let mut tx = store.write().await?;
    let mut stored = Vec::new();
    for chunk in batch {
        stored.push(tx.append_log_chunk(chunk.holder, &chunk.range, Some(&chunk.text)).await?);
    }
    Ok(tx.commit().await.map(|()| stored)?)
}

/// Adds the bytes that stand at `offset` of the log. Those that it already holds are passed over.
pub async fn append(
    context: &Context,
    writer: &Arc<LogWriter>,
    holder: Holder,
    offset: u64,
    bytes: Bytes,
) -> Result<()> {
    let end = offset.saturating_add(bytes.len() as u64);
    let limit = context.config.limits.log_size;
    if end > limit.0.saturating_add(LOG_LIMIT_SLACK) {
        return Err(Error::TooLarge(format!("the log is larger than the server's limit of {limit} (limits.log_size)")));
    }
    let is_short = |text: &&str| (1..=MAX_IN_ROW).contains(&text.len()) && !text.contains('\0');
    if let Some(text) = str::from_utf8(&bytes).ok().filter(is_short)
        && writer.write(&context.store, holder, offset..end, text.into()).await?
    {
        return Ok(());
    }
    loop {
        let stored = context.store.read().await?.held(holder).await?.log_size;
        if offset > stored {
            return Err(Error::Invalid(format!("the log ends at {stored}, so a chunk cannot start at {offset}")));
        }
        if end <= stored {
            return Ok(());
        }
        let chunk = stored..end;
        let fresh = bytes.slice((stored - offset) as usize..);
        context
            .blobs
            .store
            .put(&blobs::log_chunk(holder.attempt, &chunk), fresh.into())
            .await
            .map_err(Error::storage)?;
        let mut tx = context.store.write().await?;
        if tx.append_log_chunk(holder, &chunk, None).await? {
            return Ok(tx.commit().await?);
        }
    }
}
