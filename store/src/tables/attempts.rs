//! Attempts, their leases, and the artifacts that they have uploaded.

use pipeline_core::ids::{AttemptId, Digest, RunId, RunName};
use pipeline_core::protocol::{Claim, HardLinks};
use pipeline_core::run::{Artifact, Details, Outcome, Status};
use pipeline_core::time::Timestamp;

use super::Queued;
use crate::database::{Db, Json, Topic, Tx, to_json};
use crate::error::{Error, Result};

#[derive(Debug, Clone)]
pub struct AttemptRecord {
    pub id: AttemptId,
    pub run: RunId,
    pub stage: usize,
    pub number: u32,
    pub status: Status,
    pub reason: Option<String>,
    pub exit_code: Option<i32>,
    pub runner_id: Digest,
    pub runner_name: String,
    /// `None` once the lease is lost.
    pub session: Option<Digest>,
    pub lease_until: Timestamp,
    pub log_size: u64,
    pub reused_from: Option<RunName>,
    /// Set for every other attempt of a stage with `reuse`.
    pub not_reused: Option<String>,
    pub started_at: Timestamp,
    /// When its first step began, and when its last step ended.
    pub work_started_at: Option<Timestamp>,
    pub work_finished_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
}

/// A runner's session, speaking of one attempt.
#[derive(Debug, Clone, Copy)]
pub struct Holder {
    pub attempt: AttemptId,
    pub session: Digest,
}

pub struct Ending {
    pub outcome: Outcome,
    pub exit_code: Option<i32>,
    /// Follows the log as it is stored.
    pub log_tail: String,
    /// When its steps began and ended, in milliseconds from its start.
    pub work: Option<(u64, u64)>,
}

impl From<Outcome> for Ending {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, exit_code: None, log_tail: String::new(), work: None }
    }
}

row!(AttemptRecord {
    id,
    run = "run_id",
    stage = "position",
    number,
    status,
    reason,
    exit_code,
    runner_id,
    runner_name,
    session,
    lease_until,
    log_size,
    reused_from as Json,
    not_reused,
    started_at,
    work_started_at,
    work_finished_at,
    finished_at,
});

row!(Artifact { name, digest, size });

impl Db {
    pub async fn attempt(&mut self, id: AttemptId) -> Result<Option<AttemptRecord>> {
        query!(AttemptRecord, "SELECT * FROM attempts WHERE id = $1", id).optional(self).await
    }

    /// The attempt, if it is running and this session's.
    pub async fn held(&mut self, holder: Holder) -> Result<AttemptRecord> {
        let is_held =
            |attempt: &AttemptRecord| attempt.status == Status::Running && attempt.session == Some(holder.session);
        self.attempt(holder.attempt).await?.filter(is_held).ok_or(Error::LeaseLost)
    }

    pub async fn attempt_of(&mut self, run: RunId, stage: usize, number: u32) -> Result<Option<AttemptRecord>> {
        let query = query!(
            AttemptRecord,
            "SELECT * FROM attempts WHERE run_id = $1 AND position = $2 AND number = $3",
            run,
            stage,
            number
        );
        query.optional(self).await
    }

    pub async fn attempts(&mut self, run: RunId) -> Result<Vec<AttemptRecord>> {
        query!(AttemptRecord, "SELECT * FROM attempts WHERE run_id = $1 ORDER BY position, number", run).all(self).await
    }

    pub async fn running_attempts(&mut self) -> Result<Vec<AttemptRecord>> {
        query!(AttemptRecord, "SELECT * FROM attempts WHERE status = 'running'").all(self).await
    }

    /// What an earlier sending of this claim was given.
    pub async fn claimed(&mut self, session: Digest, claim: &Claim) -> Result<Vec<AttemptRecord>> {
        let query = query!(
            AttemptRecord,
            "SELECT * FROM attempts WHERE status = 'running' AND runner_id = $1 AND session = $2 AND claim = $3",
            claim.runner.id,
            session,
            claim.number
        );
        query.all(self).await
    }

    /// Who asked for the attempt to be stopped, and whether with force.
    pub async fn cancellation(&mut self, attempt: &AttemptRecord) -> Result<Option<(String, bool)>> {
        let query = query!(
            (String, Json<Option<Details>>),
            "SELECT cancelled_by, details FROM stages
             WHERE run_id = $1 AND position = $2 AND attempt = $3 AND cancelled_by IS NOT NULL",
            attempt.run,
            attempt.stage,
            attempt.number
        );
        let found = query.optional(self).await?;
        Ok(found.map(|(by, Json(details))| (by, details.is_some_and(|details| details.is_cancel_forced))))
    }

    /// Of all the run's attempts.
    pub async fn uploads_of_run(&mut self, run: RunId) -> Result<Vec<(AttemptId, Artifact)>> {
        let query = query!(
            (AttemptId, String, Digest, u64),
            "SELECT attempt_id, name, digest, size FROM uploads JOIN attempts ON attempts.id = attempt_id
             WHERE run_id = $1 ORDER BY name",
            run
        );
        let rows = query.all(self).await?.into_iter();
        Ok(rows.map(|(attempt, name, digest, size)| (attempt, Artifact { name, digest, size })).collect())
    }

    pub async fn uploads(&mut self, attempt: AttemptId) -> Result<Vec<Artifact>> {
        let mut uploads = query!(Artifact, "SELECT * FROM uploads WHERE attempt_id = $1", attempt).all(self).await?;
        uploads.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(uploads)
    }

    /// Of an artifact that this run has built, or reused.
    pub async fn hard_links(&mut self, run: &RunName, artifact: &str) -> Result<HardLinks> {
        let query = query!(
            Json<Option<HardLinks>>,
            "SELECT hard_links FROM uploads
             JOIN attempts ON attempts.id = attempt_id JOIN runs ON runs.id = attempts.run_id
             JOIN pipelines ON pipelines.id = pipeline_id
             WHERE pipelines.name = $1 AND runs.number = $2 AND uploads.name = $3
             AND attempts.status = 'passed' LIMIT 1",
            run.pipeline,
            run.number,
            artifact
        );
        Ok(query.optional(self).await?.and_then(|Json(links)| links).unwrap_or_default())
    }
}

impl Tx {
    pub async fn insert_attempt(
        &mut self,
        queued: &Queued,
        number: u32,
        session: Digest,
        claim: &Claim,
        now: Timestamp,
        lease_until: Timestamp,
    ) -> Result<AttemptRecord> {
        let query = query!(
            AttemptRecord,
            "INSERT INTO attempts (run_id, position, number, status, runner_id, runner_name, session, claim,
             lease_until, started_at)
             VALUES ($1, $2, $3, 'running', $4, $5, $6, $7, $8, $9) RETURNING *",
            queued.run,
            queued.stage,
            number,
            claim.runner.id,
            claim.runner.name,
            session,
            claim.number,
            lease_until,
            now
        );
        query.one(self).await
    }

    /// Proves and renews the lease, and locks the attempt, so that it cannot be lost before the commit.
    pub async fn hold(&mut self, holder: Holder, until: Timestamp) -> Result<AttemptRecord> {
        let query = query!(
            AttemptRecord,
            "UPDATE attempts SET lease_until = $1 WHERE id = $2 AND session = $3 AND status = 'running'
             RETURNING *",
            until,
            holder.attempt,
            holder.session
        );
        query.optional(self).await?.ok_or(Error::LeaseLost)
    }

    /// Takes the lease away, and locks the attempt.
    /// Returns `false` if the lease was renewed since the attempt was read.
    pub async fn revoke_lease(&mut self, attempt: &AttemptRecord) -> Result<bool> {
        let statement = statement!(
            "UPDATE attempts SET session = NULL WHERE id = $1 AND status = 'running' AND lease_until = $2",
            attempt.id,
            attempt.lease_until
        );
        statement.changes_rows(self).await
    }

    /// The attempt must be locked.
    pub async fn save_attempt_result(
        &mut self,
        attempt: &AttemptRecord,
        ending: &Ending,
        now: Timestamp,
    ) -> Result<()> {
        let Ending { outcome, exit_code, log_tail, work } = ending;
        let at = |offset: u64| (attempt.started_at + std::time::Duration::from_millis(offset)).min(now);
        if !log_tail.is_empty() {
            let range = attempt.log_size..attempt.log_size + log_tail.len() as u64;
            self.insert_log_chunk(attempt.id, &range, Some(log_tail), None).await?;
        }
        if attempt.log_size >= super::logs::WORTH_COMPACTING {
            self.request_log_compaction(attempt.id).await?;
        }
        statement!(
            "UPDATE attempts SET status = $1, reason = $2, exit_code = $3, finished_at = $4,
             log_size = log_size + $5,
             work_started_at = $7, work_finished_at = $8
             WHERE id = $6",
            outcome.status(),
            outcome.reason(),
            exit_code,
            now,
            log_tail.len(),
            attempt.id,
            work.map(|(began, _)| at(began)),
            work.map(|(_, ended)| at(ended))
        )
        .execute(self)
        .await?;
        self.announce(Topic::Log(attempt.id));
        // Its pipeline may have been at its limit.
        self.announce(Topic::Queue);
        Ok(())
    }

    pub async fn record_hard_links(&mut self, attempt: AttemptId, name: &str, links: &[(usize, usize)]) -> Result<()> {
        let statement = statement!(
            "UPDATE uploads SET hard_links = $1 WHERE attempt_id = $2 AND name = $3",
            to_json(&links)?,
            attempt,
            name
        );
        statement.execute(self).await
    }

    /// For an artifact with `keep`.
    pub async fn set_expiry(&mut self, attempt: AttemptId, name: &str, at: Timestamp) -> Result<()> {
        let statement =
            statement!("UPDATE uploads SET expires_at = $1 WHERE attempt_id = $2 AND name = $3", at, attempt, name);
        statement.execute(self).await
    }

    pub async fn record_upload(&mut self, attempt: AttemptId, artifact: &Artifact) -> Result<()> {
        self.note_arrived(attempt, artifact.digest).await?;
        statement!(
            "INSERT INTO uploads (attempt_id, name, digest, size) VALUES ($1, $2, $3, $4)
             ON CONFLICT (attempt_id, name) DO UPDATE SET digest = $3, size = $4",
            attempt,
            artifact.name,
            artifact.digest,
            artifact.size
        )
        .execute(self)
        .await
    }
}
