//! What built-in steps leave with the server: their reports, and the files that a run shares.

use pipeline_core::ids::{AttemptId, Digest, RunId};
use pipeline_core::reports::StepReport;
use pipeline_core::run::Artifact;

use super::AttemptRecord;
use crate::database::{Db, Json, Topic, Tx, to_json};
use crate::error::Result;

impl Db {
    pub async fn reports(&mut self, attempt: AttemptId) -> Result<Vec<StepReport>> {
        query!(Json<StepReport>, "SELECT body FROM reports WHERE attempt_id = $1 ORDER BY position", attempt)
            .all(self)
            .await
            .map(Json::unwrap_all)
    }

    /// Of all its attempts, the earliest first.
    pub async fn reports_of_run(&mut self, run: RunId) -> Result<Vec<StepReport>> {
        query!(
            Json<StepReport>,
            "SELECT body FROM reports JOIN attempts ON attempts.id = attempt_id WHERE run_id = $1
             ORDER BY attempt_id, reports.position",
            run
        )
        .all(self)
        .await
        .map(Json::unwrap_all)
    }

    /// Those of the last attempt that each stage has made, with the stage's position.
    pub async fn last_reports(&mut self, run: RunId) -> Result<Vec<(usize, StepReport)>> {
        query!(
            (usize, Json<StepReport>),
            "SELECT attempts.position AS stage, body FROM reports JOIN attempts ON attempts.id = attempt_id
             WHERE attempts.id IN (SELECT MAX(id) FROM attempts WHERE run_id = $1 GROUP BY position)
             ORDER BY attempts.position, reports.position",
            run
        )
        .all(self)
        .await
        .map(|rows| rows.into_iter().map(|(stage, Json(report))| (stage, report)).collect())
    }

    /// The numbers of the pipeline's runs that have a file under the key, newest first.
    pub async fn runs_sharing(&mut self, pipeline: &str, key: Digest, limit: usize) -> Result<Vec<i64>> {
        query!(
            i64,
            "SELECT number FROM runs JOIN shared_files ON run_id = runs.id AND key = $2
             WHERE pipeline_id = (SELECT id FROM pipelines WHERE name = $1) ORDER BY number DESC LIMIT $3",
            pipeline,
            key,
            limit
        )
        .all(self)
        .await
    }

    pub async fn shared_file(&mut self, run: RunId, key: Digest) -> Result<Option<Artifact>> {
        let query =
            query!((Digest, u64), "SELECT digest, size FROM shared_files WHERE run_id = $1 AND key = $2", run, key);
        Ok(query.optional(self).await?.map(|(digest, size)| Artifact { name: "shared modules".into(), digest, size }))
    }
}

impl Tx {
    pub async fn put_report(&mut self, attempt: &AttemptRecord, position: u32, report: &StepReport) -> Result<()> {
        self.announce(Topic::Run(attempt.run));
        statement!(
            "INSERT INTO reports (attempt_id, position, body) VALUES ($1, $2, $3)
             ON CONFLICT (attempt_id, position) DO UPDATE SET body = $3",
            attempt.id,
            position,
            to_json(report)?
        )
        .execute(self)
        .await
    }

    pub async fn copy_shared_files(&mut self, from: RunId, to: RunId) -> Result<()> {
        let statement = statement!(
            "INSERT INTO shared_files (run_id, key, digest, size) SELECT $2, key, digest, size FROM shared_files
             WHERE run_id = $1",
            from,
            to
        );
        statement.execute(self).await
    }

    /// The first one under a key stays.
    pub async fn offer_shared_file(&mut self, run: RunId, key: Digest, digest: Digest, size: u64) -> Result<()> {
        let statement = statement!(
            "INSERT INTO shared_files (run_id, key, digest, size) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING",
            run,
            key,
            digest,
            size
        );
        statement.execute(self).await
    }
}
