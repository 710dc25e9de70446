//! What each run has in the blob store, and how a run expires.

use std::collections::BTreeMap;
use std::ops::Range;

use pipeline_core::ids::{AttemptId, Digest, RunId, RunName};
use pipeline_core::log;
use pipeline_core::retention::Stored;
use pipeline_core::run::Status;
use pipeline_core::time::Timestamp;

use super::sql::sql;
use super::{Db, PipelineRecord, RunRecord, Topic, Tx};
use crate::error::Result;

/// A run that has not expired, as it was at one revision.
#[derive(Debug, Clone, Copy)]
pub struct StoredRun {
    pub id: RunId,
    pub pipeline: i64,
    pub number: i64,
    revision: i64,
}

impl Db {
    /// Those of a pipeline's runs with these numbers that have not expired. A pinned one is needed.
    pub async fn stored_runs(
        &mut self,
        pipeline: &PipelineRecord,
        numbers: Range<i64>,
    ) -> Result<Vec<(StoredRun, Stored)>> {
        let among = |text| sql(text).with(pipeline.id).with(numbers.start).with(numbers.end);
        let query = among(
            "SELECT runs.id, number, revision, status, pinned_by, last_number - number AS later_runs,
                    (SELECT MAX(finished_at) FROM stages WHERE run_id = runs.id) AS ended_at,
                    (SELECT CAST(COALESCE(SUM(log_size), 0) AS BIGINT) FROM attempts WHERE run_id = runs.id) AS log_size
             FROM runs JOIN pipelines ON pipelines.id = pipeline_id
             WHERE pipeline_id = $1 AND number >= $2 AND number < $3 AND expired_at IS NULL",
        );
        let mut runs = BTreeMap::new();
        for row in query.rows(self).await? {
            let (id, number, revision) = (row.get("id")?, row.get("number")?, row.get("revision")?);
            let has_ended = row.optional("status")?.is_some_and(Status::is_finished);
            let stored = Stored {
                later_runs: row.get("later_runs")?,
                ended_at: row.optional("ended_at")?.filter(|_| has_ended),
                is_needed: row.optional::<String>("pinned_by")?.is_some(),
                log_size: row.get("log_size")?,
                artifacts: Vec::new(),
            };
            runs.insert(id, (StoredRun { id, pipeline: pipeline.id, number, revision }, stored));
        }
        let query = among("WITH these AS (SELECT id FROM runs WHERE pipeline_id = $1 AND number >= $2 AND number < $3 AND expired_at IS NULL)
             SELECT run_id, digest, size FROM these JOIN attempts ON run_id = these.id JOIN uploads ON attempt_id = attempts.id
             UNION SELECT run_id, digest, size FROM these JOIN shared_files ON run_id = these.id
             UNION SELECT run_id, digest, size FROM these JOIN handed_artifacts ON run_id = these.id");
        for row in query.rows(self).await? {
            if let Some((_, stored)) = runs.get_mut(&row.get::<RunId>("run_id")?) {
                stored.artifacts.push((row.get("digest")?, row.get("size")?));
            }
        }
        Ok(runs.into_values().collect())
    }

    pub async fn last_number(&mut self, pipeline: &PipelineRecord) -> Result<i64> {
        let query = sql("SELECT last_number FROM pipelines WHERE id = $1").with(pipeline.id);
        Ok(query.optional(self, |row| row.get("last_number")).await?.unwrap_or(0))
    }

    /// A page of the artifacts that some run has, each with its size and the latest such run.
    pub async fn wanted_artifacts(&mut self, after: Option<Digest>, limit: usize) -> Result<Vec<(Digest, u64, RunId)>> {
        let query = sql("SELECT digest, MAX(size) AS size, MAX(run_id) AS run_id FROM (
                 SELECT digest, size, run_id FROM uploads JOIN attempts ON attempts.id = attempt_id WHERE digest > $1
                 UNION ALL SELECT digest, size, run_id FROM shared_files WHERE digest > $1
                 UNION ALL SELECT digest, size, run_id FROM handed_artifacts WHERE digest > $1) a
             GROUP BY digest ORDER BY digest LIMIT $2");
        let query = query.with(after.map(String::from).unwrap_or_default()).with(limit);
        query.all(self, |row| Ok((row.get("digest")?, row.get("size")?, row.get("run_id")?))).await
    }

    /// A page of the log chunks that have a blob. `after` is an attempt and the end of a chunk.
    pub async fn wanted_chunks(
        &mut self,
        after: (AttemptId, u64),
        limit: usize,
    ) -> Result<Vec<(AttemptId, Range<u64>, RunId)>> {
        let query =
            sql("SELECT attempt_id, start, stop, run_id FROM log_chunks JOIN attempts ON attempts.id = attempt_id
                         WHERE (attempt_id, stop) > ($1, $2) AND tail IS NULL ORDER BY attempt_id, stop LIMIT $3");
        let query = query.with(after.0).with(after.1).with(limit);
        query
            .all(self, |row| Ok((row.get("attempt_id")?, row.get("start")?..row.get("stop")?, row.get("run_id")?)))
            .await
    }
}

impl Tx {
    pub(super) async fn note_handed(&mut self, run: &RunRecord) -> Result<()> {
        for artifact in &run.identity.upstream.artifacts {
            let query =
                sql("INSERT INTO handed_artifacts (run_id, digest, size) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING");
            query.with(run.id).with(artifact.digest).with(artifact.size).run(self).await?;
        }
        Ok(())
    }

    /// For runs whose artifacts are about to be handed on. Locking gives each a new revision, so a
    /// verdict of retention from before this no longer holds for it.
    pub async fn keep_runs(&mut self, names: impl IntoIterator<Item = RunName>) -> Result<()> {
        let mut ids = std::collections::BTreeSet::new();
        for name in Vec::from_iter(names) {
            ids.extend(self.run(&name).await?.map(|run| run.id));
        }
        for id in ids {
            self.lock_run(id).await?.check_not_expired()?;
        }
        Ok(())
    }

    pub async fn set_pinned(&mut self, id: RunId, by: Option<&str>) -> Result<RunRecord> {
        let run = RunRecord { pinned_by: by.map(String::from), ..self.lock_run(id).await?.clone() };
        run.check_not_expired()?;
        sql("UPDATE runs SET pinned_by = $1 WHERE id = $2").with(by).with(id).run(self).await?;
        self.announce(Topic::Run(id));
        self.runs.insert(id, run.clone());
        Ok(run)
    }

    /// Returns `false`, and does nothing, if the run has changed since it was read.
    ///
    /// Each log becomes a note, so that nothing which reads one needs a case for it.
    pub async fn expire(&mut self, run: StoredRun, now: Timestamp) -> Result<bool> {
        let query = sql("UPDATE runs SET expired_at = $1, revision = revision + 1 WHERE id = $2 AND revision = $3");
        if !query.with(now).with(run.id).with(run.revision).run(self).await? {
            return Ok(false);
        }
        self.let_go_of(run.pipeline, run.number..=run.number).await?;
        for text in [
            // First, since it waits for a stage that is reusing one.
            "DELETE FROM reusables WHERE attempt_id IN (SELECT id FROM attempts WHERE run_id = $1)",
            "DELETE FROM uploads WHERE attempt_id IN (SELECT id FROM attempts WHERE run_id = $1)",
            "DELETE FROM test_batches WHERE attempt_id IN (SELECT id FROM attempts WHERE run_id = $1)",
            "DELETE FROM log_chunks WHERE attempt_id IN (SELECT id FROM attempts WHERE run_id = $1)",
            "DELETE FROM shared_files WHERE run_id = $1",
            "DELETE FROM handed_artifacts WHERE run_id = $1",
        ] {
            sql(text).with(run.id).run(self).await?;
        }
        let mut note = Vec::new();
        log::Recorder::default().remark(now, log::Kind::Note, "Retention has removed this log", &mut note);
        let query = sql(
            "INSERT INTO log_chunks (attempt_id, start, stop, tail) SELECT id, 0, $1, $2 FROM attempts WHERE run_id = $3",
        );
        query.with(note.len()).with(&*String::from_utf8_lossy(&note)).with(run.id).run(self).await?;
        sql("UPDATE attempts SET log_size = $1 WHERE run_id = $2").with(note.len()).with(run.id).run(self).await?;
        self.announce(Topic::Run(run.id));
        Ok(true)
    }
}
