//! Blobs that may be deleted, and what holds them back.
//!
//! An upload and a deletion can be of the same digest. Each commits its intent first and then looks
//! for the other's, so at least one of them gives way.

use std::ops::{Range, RangeInclusive};

use pipeline_core::ids::{AttemptId, Digest};
use pipeline_core::time::Timestamp;

use super::sql::sql;
use super::{Db, Tx};
use crate::error::Result;

impl Db {
    /// Each with its row's id, from above `after`. Those that are still being sent are left out.
    pub async fn loose_artifacts(&mut self, after: i64, limit: usize) -> Result<Vec<(i64, Digest)>> {
        let query = sql("SELECT id, digest FROM loose_artifacts l WHERE id > $1 AND NOT EXISTS
                         (SELECT 1 FROM attempts WHERE attempts.id = l.attempt_id AND status = 'running') ORDER BY id LIMIT $2");
        query.with(after).with(limit).all(self, |row| Ok((row.get("id")?, row.get("digest")?))).await
    }

    /// Of one attempt, or of any.
    pub async fn loose_chunks(&mut self, of: Option<AttemptId>, limit: usize) -> Result<Vec<(AttemptId, Range<u64>)>> {
        let query = sql("SELECT * FROM loose_chunks WHERE attempt_id BETWEEN $1 AND $2 LIMIT $3");
        let query = query.with(of.unwrap_or(AttemptId(0))).with(of.unwrap_or(AttemptId(i64::MAX))).with(limit);
        query.all(self, |row| Ok((row.get("attempt_id")?, row.get("start")?..row.get("stop")?))).await
    }

    /// One statement, so that a digest which moves from one table to another is seen in one of them.
    pub async fn is_wanted(&mut self, digest: Digest) -> Result<bool> {
        let query = sql("SELECT digest FROM uploads WHERE digest = $1
             UNION ALL SELECT digest FROM shared_files WHERE digest = $1
             UNION ALL SELECT digest FROM handed_artifacts WHERE digest = $1
             UNION ALL SELECT digest FROM loose_artifacts JOIN attempts ON attempts.id = attempt_id
                       WHERE digest = $1 AND status = 'running' LIMIT 1");
        Ok(!query.with(digest).rows(self).await?.is_empty())
    }

    pub async fn is_being_deleted(&mut self, digest: Digest, now: Timestamp) -> Result<bool> {
        let query = sql("SELECT id FROM loose_artifacts WHERE digest = $1 AND deleting_until > $2");
        Ok(!query.with(digest).with(now).rows(self).await?.is_empty())
    }

    pub async fn are_blobs_held(&mut self, now: Timestamp) -> Result<bool> {
        Ok(!sql("SELECT id FROM blob_holds WHERE ends_at > $1").with(now).rows(self).await?.is_empty())
    }
}

impl Tx {
    pub async fn note_arriving(&mut self, attempt: AttemptId, digest: Digest) -> Result<()> {
        let query = sql("INSERT INTO loose_artifacts (digest, attempt_id) VALUES ($1, $2)");
        query.with(digest).with(attempt).run(self).await.map(drop)
    }

    pub(super) async fn note_arrived(&mut self, attempt: AttemptId, digest: Digest) -> Result<()> {
        let query = sql("DELETE FROM loose_artifacts WHERE digest = $1 AND attempt_id = $2");
        query.with(digest).with(attempt).run(self).await.map(drop)
    }

    /// For the blobs of a pipeline's runs with these numbers, before the rows that name them go.
    pub(super) async fn let_go_of(&mut self, pipeline: i64, numbers: RangeInclusive<i64>) -> Result<()> {
        for query in [
            sql("INSERT INTO loose_artifacts (digest)
                 WITH these AS (SELECT id FROM runs WHERE pipeline_id = $1 AND number BETWEEN $2 AND $3)
                 SELECT digest FROM these JOIN attempts ON run_id = these.id JOIN uploads ON attempt_id = attempts.id
                 UNION SELECT digest FROM these JOIN shared_files ON run_id = these.id
                 UNION SELECT digest FROM these JOIN handed_artifacts ON run_id = these.id"),
            sql("INSERT INTO loose_chunks (attempt_id, start, stop)
                 SELECT attempt_id, start, stop FROM runs JOIN attempts ON run_id = runs.id JOIN log_chunks ON attempt_id = attempts.id
                 WHERE pipeline_id = $1 AND runs.number BETWEEN $2 AND $3 AND tail IS NULL ON CONFLICT DO NOTHING"),
        ] {
            query.with(pipeline).with(*numbers.start()).with(*numbers.end()).run(self).await?;
        }
        Ok(())
    }

    /// Returns `false` if the row is gone, or another sweep has marked it.
    pub async fn mark_deleting(&mut self, id: i64, until: Timestamp, now: Timestamp) -> Result<bool> {
        let query =
            sql("UPDATE loose_artifacts SET deleting_until = $1 WHERE id = $2 AND COALESCE(deleting_until, 0) <= $3");
        query.with(until).with(id).with(now).run(self).await
    }

    pub async fn unmark_deleting(&mut self, id: i64) -> Result<()> {
        sql("UPDATE loose_artifacts SET deleting_until = NULL WHERE id = $1").with(id).run(self).await.map(drop)
    }

    pub async fn forget_loose_artifact(&mut self, id: i64) -> Result<()> {
        sql("DELETE FROM loose_artifacts WHERE id = $1").with(id).run(self).await.map(drop)
    }

    pub async fn forget_loose_chunk(&mut self, attempt: AttemptId, chunk: &Range<u64>) -> Result<()> {
        let query = sql("DELETE FROM loose_chunks WHERE attempt_id = $1 AND start = $2 AND stop = $3");
        query.with(attempt).with(chunk.start).with(chunk.end).run(self).await.map(drop)
    }

    /// Takes a hold or renews it. With a time that has passed it gives it back.
    pub async fn hold_blobs(&mut self, id: &str, until: Timestamp, now: Timestamp) -> Result<()> {
        let query =
            sql("INSERT INTO blob_holds (id, ends_at) VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET ends_at = $2");
        query.with(id).with(until).run(self).await?;
        sql("DELETE FROM blob_holds WHERE ends_at <= $1").with(now).run(self).await.map(drop)
    }
}
