//! What each run has in the blob store, and how a run expires.

use std::collections::BTreeMap;
use std::ops::Range;

use pipeline_core::ids::{AttemptId, Digest, RunId};
use pipeline_core::retention::{Policy, Stored};
use pipeline_core::run::{RunRecord, Status};
use pipeline_core::time::Timestamp;

use super::PipelineRecord;
use crate::database::{Db, Topic, Tx, to_json};
use crate::error::Result;

/// A run that has not expired, as it was at one revision.
#[derive(Debug, Clone, Copy)]
pub struct StoredRun {
    pub id: RunId,
    pub pipeline: i64,
    pub number: i64,
    revision: i64,
}

struct StoredRunRow {
    id: RunId,
    number: i64,
    revision: i64,
    status: Option<Status>,
    pinned_by: Option<String>,
    later_runs: u64,
    ended_at: Option<Timestamp>,
    log_size: u64,
}

row!(StoredRunRow { id, number, revision, status, pinned_by, later_runs, ended_at, log_size });

/// An artifact with `keep`, as one attempt has uploaded it.
#[derive(Debug, Clone)]
pub struct ExpiringUpload {
    pub run: RunId,
    pub stage: usize,
    pub attempt: AttemptId,
    pub name: String,
    pub digest: Digest,
    pub expires_at: Timestamp,
}

row!(ExpiringUpload { run = "run_id", stage = "position", attempt = "attempt_id", name, digest, expires_at });

struct ChunkRow {
    attempt_id: AttemptId,
    start: u64,
    stop: u64,
    compressed_size: Option<u64>,
    run_id: RunId,
}

row!(ChunkRow { attempt_id, start, stop, compressed_size, run_id });

impl Db {
    /// Those of a pipeline's runs with these numbers that have not expired. A pinned one is needed.
    pub async fn stored_runs(
        &mut self,
        pipeline: &PipelineRecord,
        numbers: Range<i64>,
    ) -> Result<Vec<(StoredRun, Stored)>> {
        let query = query!(
            StoredRunRow,
            "SELECT runs.id, number, revision, status, pinned_by, last_number - number AS later_runs,
             (SELECT MAX(finished_at) FROM stages WHERE run_id = runs.id) AS ended_at,
             (SELECT CAST(COALESCE(SUM(log_size), 0) AS BIGINT) FROM attempts
             WHERE run_id = runs.id) AS log_size
             FROM runs JOIN pipelines ON pipelines.id = pipeline_id
             WHERE pipeline_id = $1 AND number >= $2 AND number < $3 AND expired_at IS NULL",
            pipeline.id,
            numbers.start,
            numbers.end
        );
        let mut runs = BTreeMap::new();
        for row in query.long_running().all(self).await? {
            let run = StoredRun { id: row.id, pipeline: pipeline.id, number: row.number, revision: row.revision };
            let stored = Stored {
                later_runs: row.later_runs,
                ended_at: row.ended_at.filter(|_| row.status.is_some_and(Status::is_finished)),
                is_needed: row.pinned_by.is_some(),
                own_verdict: None,
                has_kept_artifact: false,
                log_size: row.log_size,
                artifacts: Vec::new(),
            };
            runs.insert(run.id, (run, stored));
        }
        let query = query!(
            (RunId, Digest, u64),
            "WITH these AS (SELECT id FROM runs
             WHERE pipeline_id = $1 AND number >= $2 AND number < $3 AND expired_at IS NULL)
             SELECT run_id, digest, size FROM these JOIN attempts ON run_id = these.id
             JOIN uploads ON attempt_id = attempts.id
             UNION SELECT run_id, digest, size FROM these JOIN shared_files ON run_id = these.id
             UNION SELECT run_id, digest, size FROM these JOIN handed_artifacts ON run_id = these.id",
            pipeline.id,
            numbers.start,
            numbers.end
        );
        for (run, digest, size) in query.long_running().all(self).await? {
            if let Some((_, stored)) = runs.get_mut(&run) {
                stored.artifacts.push((digest, size));
            }
        }
        Ok(runs.into_values().collect())
    }

    pub async fn expiring_uploads(&mut self) -> Result<Vec<ExpiringUpload>> {
        let query = query!(
            ExpiringUpload,
            "SELECT run_id, position, attempt_id, name, digest, expires_at
             FROM uploads JOIN attempts ON attempts.id = attempt_id WHERE expires_at IS NOT NULL"
        );
        query.long_running().all(self).await
    }

    pub async fn last_number(&mut self, pipeline: &PipelineRecord) -> Result<i64> {
        let query = query!(i64, "SELECT last_number FROM pipelines WHERE id = $1", pipeline.id);
        Ok(query.optional(self).await?.unwrap_or(0))
    }

    /// A page of the artifacts that some run has, each with its size and the latest such run.
    pub async fn wanted_artifacts(&mut self, after: Option<Digest>, limit: usize) -> Result<Vec<(Digest, u64, RunId)>> {
        let query = query!(
            (Digest, u64, RunId),
            "SELECT digest, MAX(size) AS size, MAX(run_id) AS run_id FROM (
             SELECT digest, size, run_id FROM uploads JOIN attempts ON attempts.id = attempt_id
             WHERE digest > $1
             UNION ALL SELECT digest, size, run_id FROM shared_files WHERE digest > $1
             UNION ALL SELECT digest, size, run_id FROM handed_artifacts WHERE digest > $1) a
             GROUP BY digest ORDER BY digest LIMIT $2",
            after.map(String::from).unwrap_or_default(),
            limit
        );
        query.long_running().all(self).await
    }

    /// A page of the log chunks that have a blob, each with whether it is compressed. `after` is an attempt and the end of a chunk.
    pub async fn wanted_chunks(
        &mut self,
        after: (AttemptId, u64),
        limit: usize,
    ) -> Result<Vec<(AttemptId, Range<u64>, bool, RunId)>> {
        let query = query!(
            ChunkRow,
            "SELECT attempt_id, start, stop, compressed_size, run_id FROM log_chunks
             JOIN attempts ON attempts.id = attempt_id
             WHERE (attempt_id, stop) > ($1, $2) AND tail IS NULL ORDER BY attempt_id, stop LIMIT $3",
            after.0,
            after.1,
            limit
        );
        let rows = query.all(self).await?;
        Ok(rows
            .into_iter()
            .map(|row| (row.attempt_id, row.start..row.stop, row.compressed_size.is_some(), row.run_id))
            .collect())
    }
}

impl Tx {
    pub(super) async fn note_handed(&mut self, run: &RunRecord) -> Result<()> {
        for artifact in &run.identity.upstream.artifacts {
            let statement = statement!(
                "INSERT INTO handed_artifacts (run_id, digest, size) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
                run.id,
                artifact.digest,
                artifact.size
            );
            statement.execute(self).await?;
        }
        Ok(())
    }

    pub async fn set_retention(&mut self, pipeline: &PipelineRecord, policy: Option<&Policy>) -> Result<()> {
        let policy = policy.map(to_json).transpose()?;
        statement!("UPDATE pipelines SET retention = $1 WHERE id = $2", policy, pipeline.id).execute(self).await
    }

    /// Locks the run. Returns `false` if it has changed since it was read.
    pub async fn lock_unchanged(&mut self, run: StoredRun) -> Result<bool> {
        Ok(self.lock_run(run.id).await?.revision == run.revision + 1)
    }

    /// The attempt can no longer be reused, since that would hand the artifact on.
    pub async fn remove_upload(&mut self, upload: &ExpiringUpload) -> Result<()> {
        let statements = [
            // First, since it waits for a stage that is reusing the attempt.
            statement!("DELETE FROM reusables WHERE attempt_id = $1", upload.attempt),
            statement!("INSERT INTO loose_artifacts (digest) VALUES ($1)", upload.digest),
            statement!("DELETE FROM uploads WHERE attempt_id = $1 AND name = $2", upload.attempt, upload.name),
        ];
        for statement in statements {
            statement.execute(self).await?;
        }
        Ok(())
    }

    pub async fn set_pinned(&mut self, id: RunId, by: Option<&str>) -> Result<&RunRecord> {
        let mut run = self.take_run(id).await?;
        statement!("UPDATE runs SET pinned_by = $1 WHERE id = $2", by, id).execute(self).await?;
        self.announce(Topic::Run(id));
        run.pinned_by = by.map(String::from);
        Ok(self.put_back_run(run))
    }

    /// Removes the rows of the run's artifacts and test cases, and replaces each of its logs by `log`.
    ///
    /// Returns `false`, and does nothing, if the run has changed since it was read.
    pub async fn expire(&mut self, run: StoredRun, log: &str, now: Timestamp) -> Result<bool> {
        let mark = statement!(
            "UPDATE runs SET expired_at = $1, revision = revision + 1 WHERE id = $2 AND revision = $3",
            now,
            run.id,
            run.revision
        );
        if !mark.changes_rows(self).await? {
            return Ok(false);
        }
        self.release_blobs(run.pipeline, run.number..=run.number).await?;
        let statements = [
            // First, since it waits for a stage that is reusing one.
            statement!("DELETE FROM reusables WHERE attempt_id IN (SELECT id FROM attempts WHERE run_id = $1)", run.id),
            statement!("DELETE FROM uploads WHERE attempt_id IN (SELECT id FROM attempts WHERE run_id = $1)", run.id),
            statement!(
                "DELETE FROM test_batches WHERE attempt_id IN (SELECT id FROM attempts WHERE run_id = $1)",
                run.id
            )
            .long_running(),
            statement!(
                "DELETE FROM log_chunks WHERE attempt_id IN (SELECT id FROM attempts WHERE run_id = $1)",
                run.id
            )
            .long_running(),
            statement!("DELETE FROM shared_files WHERE run_id = $1", run.id),
            statement!("DELETE FROM handed_artifacts WHERE run_id = $1", run.id),
            statement!(
                "INSERT INTO log_chunks (attempt_id, start, stop, tail) SELECT id, 0, $1, $2 FROM attempts
                 WHERE run_id = $3",
                log.len(),
                log,
                run.id
            ),
            statement!("UPDATE attempts SET log_size = $1 WHERE run_id = $2", log.len(), run.id),
        ];
        for statement in statements {
            statement.execute(self).await?;
        }
        self.announce(Topic::Run(run.id));
        Ok(true)
    }
}
