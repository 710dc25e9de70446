//! What built-in steps leave with the server: their reports, and the files that a run shares.

use pipeline_core::ids::{AttemptId, Digest, RunId};
use pipeline_core::reports::StepReport;
use pipeline_core::run::Artifact;

use super::sql::{Row, json, sql};
use super::{AttemptRecord, Db, Topic, Tx};
use crate::error::Result;

impl Db {
    pub async fn reports(&mut self, attempt: AttemptId) -> Result<Vec<StepReport>> {
        sql("SELECT body FROM reports WHERE attempt_id = $1 ORDER BY position")
            .with(attempt)
            .all(self, |row| row.json("body"))
            .await
    }

    /// Of all its attempts, the earliest first.
    pub async fn reports_of_run(&mut self, run: RunId) -> Result<Vec<StepReport>> {
        sql("SELECT body FROM reports JOIN attempts ON attempts.id = attempt_id WHERE run_id = $1 ORDER BY attempt_id, reports.position")
            .with(run)
            .all(self, |row| row.json("body"))
            .await
    }

    pub async fn shared_file(&mut self, run: RunId, key: Digest) -> Result<Option<Artifact>> {
        let file = |row: &Row| {
            Ok(Artifact { name: "shared modules".into(), digest: row.get("digest")?, size: row.get("size")? })
        };
        sql("SELECT * FROM shared_files WHERE run_id = $1 AND key = $2").with(run).with(key).optional(self, file).await
    }
}

impl Tx {
    pub async fn put_report(&mut self, attempt: &AttemptRecord, position: u32, report: &StepReport) -> Result<()> {
        self.announce(Topic::Run(attempt.run));
        sql("INSERT INTO reports (attempt_id, position, body) VALUES ($1, $2, $3)
             ON CONFLICT (attempt_id, position) DO UPDATE SET body = $3")
        .with(attempt.id)
        .with(position)
        .with(json(report)?)
        .run(self)
        .await
        .map(drop)
    }

    pub async fn copy_shared_files(&mut self, from: RunId, to: RunId) -> Result<()> {
        let query = sql(
            "INSERT INTO shared_files (run_id, key, digest, size) SELECT $2, key, digest, size FROM shared_files WHERE run_id = $1",
        );
        query.with(from).with(to).run(self).await.map(drop)
    }

    /// The first one under a key stays.
    pub async fn offer_shared_file(&mut self, run: RunId, key: Digest, digest: Digest, size: u64) -> Result<()> {
        let query =
            sql("INSERT INTO shared_files (run_id, key, digest, size) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING");
        query.with(run).with(key).with(digest).with(size).run(self).await.map(drop)
    }
}
