//! The index of each log: which ranges of it lie in the blob store.

use std::ops::Range;

use pipeline_core::ids::AttemptId;

use super::Holder;
use crate::database::{Db, Topic, Tx};
use crate::error::Result;

#[derive(Debug, PartialEq)]
pub struct LogChunk {
    pub range: Range<u64>,
    /// The bytes themselves, for the short last chunk that came with the attempt's result.
    pub tail: Option<String>,
}

impl Db {
    /// The chunks that hold the log from `offset` on, in order.
    pub async fn log_chunks(&mut self, attempt: AttemptId, offset: u64, limit: usize) -> Result<Vec<LogChunk>> {
        let query = query!(
            (u64, u64, Option<String>),
            "SELECT start, stop, tail FROM log_chunks WHERE attempt_id = $1 AND stop > $2 ORDER BY stop LIMIT $3",
            attempt,
            offset,
            limit
        );
        Ok(query
            .all(self)
            .await?
            .into_iter()
            .map(|(start, stop, tail)| LogChunk { range: start..stop, tail })
            .collect())
    }
}

impl Tx {
    /// Returns `false`, and adds nothing, unless the lease is held and the log ends where the chunk starts.
    pub async fn append_log_chunk(&mut self, holder: Holder, chunk: &Range<u64>) -> Result<bool> {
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
            self.insert_log_chunk(holder.attempt, chunk, None).await?;
            self.announce(Topic::Log(holder.attempt));
        }
        Ok(fits)
    }

    /// Puts one chunk in place of all those that it covers.
    pub async fn merge_log_chunks(&mut self, attempt: AttemptId, merged: &Range<u64>) -> Result<()> {
        let statement = statement!(
            "INSERT INTO loose_chunks (attempt_id, start, stop) SELECT attempt_id, start, stop FROM log_chunks
             WHERE attempt_id = $1 AND stop > $2 AND stop <= $3 AND tail IS NULL ON CONFLICT DO NOTHING",
            attempt,
            merged.start,
            merged.end
        );
        statement.execute(self).await?;
        let statement = statement!(
            "DELETE FROM log_chunks WHERE attempt_id = $1 AND stop > $2 AND stop <= $3",
            attempt,
            merged.start,
            merged.end
        );
        statement.execute(self).await?;
        self.insert_log_chunk(attempt, merged, None).await
    }

    pub(super) async fn insert_log_chunk(
        &mut self,
        attempt: AttemptId,
        chunk: &Range<u64>,
        tail: Option<&str>,
    ) -> Result<()> {
        let statement = statement!(
            "INSERT INTO log_chunks (attempt_id, start, stop, tail) VALUES ($1, $2, $3, $4)",
            attempt,
            chunk.start,
            chunk.end,
            tail
        );
        statement.execute(self).await
    }
}
