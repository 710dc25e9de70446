//! The index of each log: its chunks, which lie in the blob store or, if they are short, in their rows.

use std::ops::Range;

use pipeline_core::ids::AttemptId;

use super::Holder;
use crate::database::{Db, Topic, Tx};
use crate::error::Result;

#[derive(Debug, PartialEq)]
pub struct LogChunk {
    pub range: Range<u64>,
    /// The bytes themselves, for a short chunk.
    pub text: Option<String>,
    /// The size of its blob, if that is compressed.
    pub compressed_size: Option<u64>,
}

/// While a log grows, its chunks are joined each time that it passes a multiple of this size.
const COMPACT_EVERY: u64 = 1 << 20;

/// A finished log that is shorter has too few chunks to be worth a blob.
pub(super) const WORTH_COMPACTING: u64 = 512;

impl Db {
    /// The chunks that hold the log from `offset` on, in order.
    pub async fn log_chunks(&mut self, attempt: AttemptId, offset: u64, limit: usize) -> Result<Vec<LogChunk>> {
        let query = query!(
            (u64, u64, Option<String>, Option<u64>),
            "SELECT start, stop, tail, compressed_size FROM log_chunks
             WHERE attempt_id = $1 AND stop > $2 ORDER BY stop LIMIT $3",
            attempt,
            offset,
            limit
        );
        Ok(query
            .all(self)
            .await?
            .into_iter()
            .map(|(start, stop, text, compressed_size)| LogChunk { range: start..stop, text, compressed_size })
            .collect())
    }

    /// Where the chunks begin that have not been joined yet.
    pub async fn compacted_until(&mut self, attempt: AttemptId) -> Result<u64> {
        let query = query!(
            u64,
            "SELECT stop FROM log_chunks WHERE attempt_id = $1 AND compressed_size IS NOT NULL
             ORDER BY stop DESC LIMIT 1",
            attempt
        );
        Ok(query.optional(self).await?.unwrap_or(0))
    }

    /// The logs that have chunks to join, from above `after`, each with the revision of that request.
    pub async fn log_compactions(&mut self, after: AttemptId, limit: usize) -> Result<Vec<(AttemptId, i64)>> {
        let query = query!(
            (AttemptId, i64),
            "SELECT attempt_id, revision FROM log_compactions WHERE attempt_id > $1 ORDER BY attempt_id LIMIT $2",
            after,
            limit
        );
        query.all(self).await
    }
}

impl Tx {
    /// Returns `false`, and adds nothing, unless the lease is held and the log ends where the chunk starts.
    pub async fn append_log_chunk(&mut self, holder: Holder, chunk: &Range<u64>, text: Option<&str>) -> Result<bool> {
        let statement = statement!(
            "UPDATE attempts SET log_size = $1
             WHERE id = $2 AND session = $3 AND status = 'running' AND log_size = $4",
            chunk.end,
            holder.attempt,
            holder.session,
            chunk.start
        );
        let fits = statement.changes_rows(self).await?;
        if fits {
            self.insert_log_chunk(holder.attempt, chunk, text, None).await?;
            self.announce(Topic::Log(holder.attempt));
            if chunk.start / COMPACT_EVERY != chunk.end / COMPACT_EVERY {
                self.request_log_compaction(holder.attempt).await?;
            }
        }
        Ok(fits)
    }

    pub(super) async fn request_log_compaction(&mut self, attempt: AttemptId) -> Result<()> {
        self.announce(Topic::LogCompactions);
        let statement = statement!(
            "INSERT INTO log_compactions (attempt_id, revision) VALUES ($1, 0)
             ON CONFLICT (attempt_id) DO UPDATE SET revision = log_compactions.revision + 1",
            attempt
        );
        statement.execute(self).await
    }

    /// A request that has come since this revision stays.
    pub async fn end_log_compaction(&mut self, attempt: AttemptId, revision: i64) -> Result<()> {
        statement!("DELETE FROM log_compactions WHERE attempt_id = $1 AND revision = $2", attempt, revision)
            .execute(self)
            .await
    }

    /// Puts one compressed chunk in place of all those that it covers.
    /// Returns `false` if they do not make up exactly its range; the transaction must then be dropped.
    pub async fn merge_log_chunks(
        &mut self,
        attempt: AttemptId,
        merged: &Range<u64>,
        compressed_size: u64,
    ) -> Result<bool> {
        let statement = statement!(
            "INSERT INTO loose_chunks (attempt_id, start, stop) SELECT attempt_id, start, stop FROM log_chunks
             WHERE attempt_id = $1 AND start >= $2 AND stop <= $3 AND tail IS NULL ON CONFLICT DO NOTHING",
            attempt,
            merged.start,
            merged.end
        );
        statement.execute(self).await?;
        let query = query!(
            u64,
            "DELETE FROM log_chunks WHERE attempt_id = $1 AND stop > $2 AND start >= $2 AND stop <= $3
             RETURNING stop - start AS size",
            attempt,
            merged.start,
            merged.end
        );
        if query.all(self).await?.into_iter().sum::<u64>() != merged.end - merged.start {
            return Ok(false);
        }
        self.insert_log_chunk(attempt, merged, None, Some(compressed_size)).await.map(|()| true)
    }

    pub(super) async fn insert_log_chunk(
        &mut self,
        attempt: AttemptId,
        chunk: &Range<u64>,
        text: Option<&str>,
        compressed_size: Option<u64>,
    ) -> Result<()> {
        let statement = statement!(
            "INSERT INTO log_chunks (attempt_id, start, stop, tail, compressed_size) VALUES ($1, $2, $3, $4, $5)",
            attempt,
            chunk.start,
            chunk.end,
            text,
            compressed_size
        );
        statement.execute(self).await
    }
}
