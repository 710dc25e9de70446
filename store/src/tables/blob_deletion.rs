//! Blobs that may be deleted, and what holds them back.
//!
//! An upload and a deletion can be of the same digest. Each commits its intent first and then looks
//! for the other's, so at least one of them gives way.

use std::ops::{Range, RangeInclusive};

use pipeline_core::ids::{AttemptId, Digest};
use pipeline_core::time::Timestamp;

use crate::database::{Db, Tx};
use crate::error::Result;

impl Db {
    /// Each with its row's id, from above `after`. Those that are still being sent are left out.
    pub async fn loose_artifacts(&mut self, after: i64, limit: usize) -> Result<Vec<(i64, Digest)>> {
        let query = query!(
            (i64, Digest),
            "SELECT id, digest FROM loose_artifacts l WHERE id > $1 AND NOT EXISTS
             (SELECT 1 FROM attempts WHERE attempts.id = l.attempt_id AND status = 'running')
             ORDER BY id LIMIT $2",
            after,
            limit
        );
        query.all(self).await
    }

    /// Of one attempt, or of any.
    pub async fn loose_chunks(&mut self, of: Option<AttemptId>, limit: usize) -> Result<Vec<(AttemptId, Range<u64>)>> {
        let query = query!(
            (AttemptId, u64, u64),
            "SELECT attempt_id, start, stop FROM loose_chunks WHERE attempt_id BETWEEN $1 AND $2 LIMIT $3",
            of.unwrap_or(AttemptId(0)),
            of.unwrap_or(AttemptId(i64::MAX)),
            limit
        );
        Ok(query.all(self).await?.into_iter().map(|(attempt, start, stop)| (attempt, start..stop)).collect())
    }

    /// One statement, so that a digest which moves from one table to another is seen in one of them.
    pub async fn is_wanted(&mut self, digest: Digest) -> Result<bool> {
        let statement = statement!(
            "SELECT digest FROM uploads WHERE digest = $1
             UNION ALL SELECT digest FROM shared_files WHERE digest = $1
             UNION ALL SELECT digest FROM handed_artifacts WHERE digest = $1
             UNION ALL SELECT digest FROM loose_artifacts JOIN attempts ON attempts.id = attempt_id
                       WHERE digest = $1 AND status = 'running' LIMIT 1",
            digest
        );
        statement.finds_rows(self).await
    }

    pub async fn is_being_deleted(&mut self, digest: Digest, now: Timestamp) -> Result<bool> {
        let statement =
            statement!("SELECT id FROM loose_artifacts WHERE digest = $1 AND deleting_until > $2", digest, now);
        statement.finds_rows(self).await
    }

    pub async fn are_blobs_held(&mut self, now: Timestamp) -> Result<bool> {
        statement!("SELECT id FROM blob_holds WHERE ends_at > $1", now).finds_rows(self).await
    }
}

impl Tx {
    pub async fn note_arriving(&mut self, attempt: AttemptId, digest: Digest) -> Result<()> {
        let statement = statement!("INSERT INTO loose_artifacts (digest, attempt_id) VALUES ($1, $2)", digest, attempt);
        statement.execute(self).await
    }

    pub(super) async fn note_arrived(&mut self, attempt: AttemptId, digest: Digest) -> Result<()> {
        let statement =
            statement!("DELETE FROM loose_artifacts WHERE digest = $1 AND attempt_id = $2", digest, attempt);
        statement.execute(self).await
    }

    /// For the blobs of a pipeline's runs with these numbers, before the rows that name them go.
    pub(super) async fn release_blobs(&mut self, pipeline: i64, numbers: RangeInclusive<i64>) -> Result<()> {
        let (first, last) = numbers.into_inner();
        let artifacts = statement!(
            "INSERT INTO loose_artifacts (digest)
             WITH these AS (SELECT id FROM runs WHERE pipeline_id = $1 AND number BETWEEN $2 AND $3)
             SELECT digest FROM these JOIN attempts ON run_id = these.id JOIN uploads ON attempt_id = attempts.id
             UNION SELECT digest FROM these JOIN shared_files ON run_id = these.id
             UNION SELECT digest FROM these JOIN handed_artifacts ON run_id = these.id",
            pipeline,
            first,
            last
        );
        artifacts.long_running().execute(self).await?;
        let chunks = statement!(
            "INSERT INTO loose_chunks (attempt_id, start, stop)
             SELECT attempt_id, start, stop FROM runs JOIN attempts ON run_id = runs.id
             JOIN log_chunks ON attempt_id = attempts.id
             WHERE pipeline_id = $1 AND runs.number BETWEEN $2 AND $3 AND tail IS NULL ON CONFLICT DO NOTHING",
            pipeline,
            first,
            last
        );
        chunks.long_running().execute(self).await
    }

    /// Returns `false` if the row is gone, or another sweep has marked it.
    pub async fn mark_deleting(&mut self, id: i64, until: Timestamp, now: Timestamp) -> Result<bool> {
        let statement = statement!(
            "UPDATE loose_artifacts SET deleting_until = $1 WHERE id = $2 AND COALESCE(deleting_until, 0) <= $3",
            until,
            id,
            now
        );
        statement.changes_rows(self).await
    }

    pub async fn unmark_deleting(&mut self, id: i64) -> Result<()> {
        statement!("UPDATE loose_artifacts SET deleting_until = NULL WHERE id = $1", id).execute(self).await
    }

    pub async fn forget_loose_artifact(&mut self, id: i64) -> Result<()> {
        statement!("DELETE FROM loose_artifacts WHERE id = $1", id).execute(self).await
    }

    pub async fn forget_loose_chunk(&mut self, attempt: AttemptId, chunk: &Range<u64>) -> Result<()> {
        let statement = statement!(
            "DELETE FROM loose_chunks WHERE attempt_id = $1 AND start = $2 AND stop = $3",
            attempt,
            chunk.start,
            chunk.end
        );
        statement.execute(self).await
    }

    /// Takes a hold or renews it. With a time that has passed it gives it back.
    pub async fn hold_blobs(&mut self, id: &str, until: Timestamp, now: Timestamp) -> Result<()> {
        let statement = statement!(
            "INSERT INTO blob_holds (id, ends_at) VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET ends_at = $2",
            id,
            until
        );
        statement.execute(self).await?;
        statement!("DELETE FROM blob_holds WHERE ends_at <= $1", now).execute(self).await
    }
}
