//! The passed attempts whose results a later run may reuse.
//!
//! A family is one stage of one pipeline within one circle of trust. A key is the digest of all that the stage read.

use pipeline_core::ids::{AttemptId, Digest, RunId, RunName};
use pipeline_core::run::Products;
use pipeline_core::run::reuse::Fingerprint;
use pipeline_core::time::Timestamp;

use crate::database::{Db, Tx, to_json};
use crate::error::Result;

pub struct Reusable {
    attempt: AttemptId,
    pipeline: String,
    number: i64,
    runner: String,
    pub products: Products,
    pub fingerprint: Fingerprint,
}

row!(Reusable {
    attempt = "attempt_id",
    pipeline = "name",
    number,
    runner = "runner_name",
    products as Json,
    fingerprint as Json = "parts",
});

impl Reusable {
    pub fn run(&self) -> RunName {
        RunName { pipeline: self.pipeline.clone(), number: self.number }
    }
}

macro_rules! select_latest {
    ($which:literal) => {
        concat!(
            "SELECT attempt_id, pipelines.name, runs.number, runner_name, products, parts FROM reusables
             JOIN attempts ON attempts.id = attempt_id JOIN runs ON runs.id = run_id
             JOIN pipelines ON pipelines.id = pipeline_id
             WHERE products IS NOT NULL AND family = $1 ",
            $which,
            " ORDER BY attempt_id DESC LIMIT 1"
        )
    };
}

impl Db {
    /// The latest that has passed, with this key or with any.
    pub async fn latest_reusable(&mut self, family: Digest, key: Option<Digest>) -> Result<Option<Reusable>> {
        let query = match key {
            Some(key) => query!(Reusable, select_latest!("AND key = $2"), family, key),
            None => query!(Reusable, select_latest!(""), family),
        };
        query.optional(self).await
    }
}

impl Tx {
    /// Keeps its run from expiring until the commit. Returns `false` if the run has just expired.
    pub async fn lock_reusable(&mut self, earlier: &Reusable) -> Result<bool> {
        if !self.is_postgres() {
            return Ok(true);
        }
        let lock = statement!(
            "/* PostgreSQL */ SELECT attempt_id FROM reusables WHERE attempt_id = $1 FOR KEY SHARE",
            earlier.attempt
        );
        lock.finds_rows(self).await
    }

    /// Gives the stage a passed first attempt with this log, and with the artifacts, reports and tests of the earlier
    /// one.
    pub async fn copy_attempt(
        &mut self,
        run: RunId,
        stage: usize,
        earlier: &Reusable,
        log: &str,
        now: Timestamp,
    ) -> Result<AttemptId> {
        let insert = query!(
            AttemptId,
            "INSERT INTO attempts (run_id, position, number, status, exit_code, runner_id, runner_name, claim,
                                   lease_until, log_size, started_at, finished_at, reused_from)
             VALUES ($1, $2, 1, 'passed', 0, $3, $4, 0, 0, $5, $6, $6, $7) RETURNING id",
            run,
            stage,
            Digest::default(),
            earlier.runner,
            log.len(),
            now,
            to_json(&earlier.run())?
        );
        let copy = insert.one(self).await?;
        self.insert_log_chunk(copy, &(0..log.len() as u64), Some(log), None).await?;
        let statements = [
            statement!(
                "INSERT INTO uploads (attempt_id, name, digest, size, hard_links)
                 SELECT $1, name, digest, size, hard_links FROM uploads WHERE attempt_id = $2",
                copy,
                earlier.attempt
            ),
            statement!(
                "INSERT INTO reports (attempt_id, position, body) SELECT $1, position, body FROM reports
                 WHERE attempt_id = $2",
                copy,
                earlier.attempt
            ),
            statement!(
                "INSERT INTO test_batches (attempt_id, batch, outcomes, cases)
                 SELECT $1, batch, outcomes, cases FROM test_batches WHERE attempt_id = $2",
                copy,
                earlier.attempt
            ),
        ];
        for statement in statements {
            statement.execute(self).await?;
        }
        Ok(copy)
    }

    /// For an attempt that has just begun. It can be reused only after [`Self::allow_reuse`].
    pub async fn add_fingerprint(
        &mut self,
        attempt: AttemptId,
        family: Digest,
        fingerprint: &Fingerprint,
    ) -> Result<()> {
        let statement = statement!(
            "INSERT INTO reusables (attempt_id, family, key, parts) VALUES ($1, $2, $3, $4)",
            attempt,
            family,
            fingerprint.key(),
            to_json(fingerprint)?
        );
        statement.execute(self).await
    }

    pub async fn set_not_reused(&mut self, attempt: AttemptId, reason: Option<&str>) -> Result<()> {
        statement!("UPDATE attempts SET not_reused = $1 WHERE id = $2", reason, attempt).execute(self).await
    }

    pub async fn allow_reuse(&mut self, attempt: AttemptId, products: &Products) -> Result<()> {
        statement!("UPDATE reusables SET products = $2 WHERE attempt_id = $1", attempt, to_json(products)?)
            .execute(self)
            .await
    }

    /// Its result will serve no other run.
    pub async fn forbid_reuse(&mut self, attempt: AttemptId) -> Result<()> {
        statement!("DELETE FROM reusables WHERE attempt_id = $1", attempt).execute(self).await
    }

    /// No result of the same family and key as this attempt's will serve another run.
    pub async fn forbid_reuse_of_same_key(&mut self, attempt: AttemptId) -> Result<()> {
        let statement = statement!(
            "UPDATE reusables SET products = NULL
             WHERE (family, key) IN (SELECT family, key FROM reusables WHERE attempt_id = $1)",
            attempt
        );
        statement.execute(self).await
    }
}
