//! Attempts, their leases, and the artifacts that they have uploaded.

use pipeline_core::ids::{AttemptId, Digest, RunId, RunName};
use pipeline_core::protocol::{Claim, HardLinks};
use pipeline_core::run::{Artifact, Event, Outcome, Status};
use pipeline_core::time::Timestamp;

use super::sql::{Row, json, sql};
use super::{Db, Queued, Topic, Tx};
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
    pub work: Option<(Timestamp, Timestamp)>,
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

fn attempt(row: &Row) -> Result<AttemptRecord> {
    Ok(AttemptRecord {
        id: row.get("id")?,
        run: row.get("run_id")?,
        stage: row.get("position")?,
        number: row.get("number")?,
        status: row.get("status")?,
        reason: row.optional("reason")?,
        exit_code: row.optional("exit_code")?,
        runner_id: row.get("runner_id")?,
        runner_name: row.get("runner_name")?,
        session: row.optional("session")?,
        lease_until: row.get("lease_until")?,
        log_size: row.get("log_size")?,
        reused_from: row.json("reused_from")?,
        not_reused: row.optional("not_reused")?,
        work: row.optional("work_started_at")?.zip(row.optional("work_finished_at")?),
        started_at: row.get("started_at")?,
        finished_at: row.optional("finished_at")?,
    })
}

impl Db {
    pub async fn attempt(&mut self, id: AttemptId) -> Result<Option<AttemptRecord>> {
        sql("SELECT * FROM attempts WHERE id = $1").with(id).optional(self, attempt).await
    }

    /// The attempt, if it is running and this session's.
    pub async fn held(&mut self, holder: Holder) -> Result<AttemptRecord> {
        let is_held =
            |attempt: &AttemptRecord| attempt.status == Status::Running && attempt.session == Some(holder.session);
        self.attempt(holder.attempt).await?.filter(is_held).ok_or(Error::LeaseLost)
    }

    pub async fn attempt_of(&mut self, run: RunId, stage: usize, number: u32) -> Result<Option<AttemptRecord>> {
        let query = sql("SELECT * FROM attempts WHERE run_id = $1 AND position = $2 AND number = $3");
        query.with(run).with(stage).with(number).optional(self, attempt).await
    }

    pub async fn attempts(&mut self, run: RunId) -> Result<Vec<AttemptRecord>> {
        sql("SELECT * FROM attempts WHERE run_id = $1 ORDER BY position, number").with(run).all(self, attempt).await
    }

    pub async fn running_attempts(&mut self) -> Result<Vec<AttemptRecord>> {
        sql("SELECT * FROM attempts WHERE status = 'running'").all(self, attempt).await
    }

    /// What an earlier sending of this claim was given.
    pub async fn claimed(&mut self, session: Digest, claim: &Claim) -> Result<Vec<AttemptRecord>> {
        let query =
            sql("SELECT * FROM attempts WHERE status = 'running' AND runner_id = $1 AND session = $2 AND claim = $3");
        query.with(claim.runner.id).with(session).with(claim.number).all(self, attempt).await
    }

    /// Who asked for the attempt to be stopped.
    pub async fn cancelled_by(&mut self, attempt: &AttemptRecord) -> Result<Option<String>> {
        let query = sql("SELECT cancelled_by FROM stages WHERE run_id = $1 AND position = $2 AND attempt = $3");
        let query = query.with(attempt.run).with(attempt.stage).with(attempt.number);
        Ok(query.optional(self, |row| row.optional("cancelled_by")).await?.flatten())
    }

    pub async fn uploads(&mut self, attempt: AttemptId) -> Result<Vec<Artifact>> {
        let artifact =
            |row: &Row| Ok(Artifact { name: row.get("name")?, digest: row.get("digest")?, size: row.get("size")? });
        let mut uploads = sql("SELECT * FROM uploads WHERE attempt_id = $1").with(attempt).all(self, artifact).await?;
        uploads.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(uploads)
    }

    /// Of an artifact that this run has built, or reused.
    pub async fn hard_links(&mut self, run: &RunName, artifact: &str) -> Result<HardLinks> {
        let query = sql("SELECT hard_links FROM uploads
             JOIN attempts ON attempts.id = attempt_id JOIN runs ON runs.id = attempts.run_id JOIN pipelines ON pipelines.id = pipeline_id
             WHERE pipelines.name = $1 AND runs.number = $2 AND uploads.name = $3 AND attempts.status = 'passed' LIMIT 1");
        let query = query.with(run.pipeline.as_str()).with(run.number).with(artifact);
        Ok(query.optional(self, |row| row.json::<Option<_>>("hard_links")).await?.flatten().unwrap_or_default())
    }
}

impl Tx {
    /// Returns `None` if the stage is no longer queued.
    pub async fn start_attempt(
        &mut self,
        queued: &Queued,
        session: Digest,
        claim: &Claim,
        now: Timestamp,
        lease_until: Timestamp,
    ) -> Result<Option<AttemptRecord>> {
        let (number, plan) = match self.apply(queued.run, Event::Claimed { stage: queued.stage }, now).await {
            Err(Error::Refused(_)) => return Ok(None),
            applied => applied.map(|run| (run.state.stages[queued.stage].attempt, run.plan.clone()))?,
        };
        let mut attempt = sql("INSERT INTO attempts (run_id, position, number, status, runner_id, runner_name, session, claim, lease_until, started_at)
             VALUES ($1, $2, $3, 'running', $4, $5, $6, $7, $8, $9) RETURNING *")
        .with(queued.run)
        .with(queued.stage)
        .with(number)
        .with(claim.runner.id)
        .with(claim.runner.name.as_str())
        .with(session)
        .with(claim.number)
        .with(lease_until)
        .with(now)
        .one(self, attempt)
        .await?;
        if plan.stage(queued.stage).reuse.is_some() {
            attempt.not_reused = self.note_fingerprint(&attempt, now).await?;
        }
        Ok(Some(attempt))
    }

    /// Proves and renews the lease, and locks the attempt, so that it cannot be lost before the commit.
    pub async fn hold(&mut self, holder: Holder, until: Timestamp) -> Result<AttemptRecord> {
        let query = sql(
            "UPDATE attempts SET lease_until = $1 WHERE id = $2 AND session = $3 AND status = 'running' RETURNING *",
        );
        query
            .with(until)
            .with(holder.attempt)
            .with(holder.session)
            .optional(self, attempt)
            .await?
            .ok_or(Error::LeaseLost)
    }

    /// Takes the lease away and ends the attempt as errored, unless it was renewed since it was read.
    pub async fn give_up(&mut self, attempt: &AttemptRecord, reason: String, now: Timestamp) -> Result<bool> {
        let query = sql("UPDATE attempts SET session = NULL WHERE id = $1 AND status = 'running' AND lease_until = $2");
        let taken = query.with(attempt.id).with(attempt.lease_until).run(self).await?;
        if taken {
            self.end_attempt(attempt, Outcome::Errored(reason).into(), now).await?;
        }
        Ok(taken)
    }

    /// The attempt must be locked.
    pub async fn end_attempt(&mut self, attempt: &AttemptRecord, ending: Ending, now: Timestamp) -> Result<()> {
        let Ending { outcome, exit_code, log_tail, work } = ending;
        let at = |offset: u64| (attempt.started_at + std::time::Duration::from_millis(offset)).min(now);
        if !log_tail.is_empty() {
            let range = attempt.log_size..attempt.log_size + log_tail.len() as u64;
            self.insert_log_chunk(attempt.id, &range, Some(&log_tail)).await?;
        }
        sql("UPDATE attempts SET status = $1, reason = $2, exit_code = $3, finished_at = $4, log_size = log_size + $5,
                                 work_started_at = $7, work_finished_at = $8
             WHERE id = $6")
        .with(outcome.status())
        .with(outcome.reason())
        .with(exit_code)
        .with(now)
        .with(log_tail.len())
        .with(attempt.id)
        .with(work.map(|(began, _)| at(began)))
        .with(work.map(|(_, ended)| at(ended)))
        .run(self)
        .await?;
        self.announce(Topic::Log(attempt.id));
        // Its pipeline may have been at its limit.
        self.announce(Topic::Queue);
        if attempt.not_reused.is_some() {
            self.note_result(attempt, &outcome).await?;
        }
        self.apply(attempt.run, Event::Finished { stage: attempt.stage, attempt: attempt.number, outcome }, now)
            .await
            .map(drop)
    }

    pub async fn record_hard_links(&mut self, attempt: AttemptId, name: &str, links: &[(usize, usize)]) -> Result<()> {
        let query = sql("UPDATE uploads SET hard_links = $1 WHERE attempt_id = $2 AND name = $3");
        query.with(json(&links)?).with(attempt).with(name).run(self).await.map(drop)
    }

    pub async fn record_upload(&mut self, attempt: AttemptId, artifact: &Artifact) -> Result<()> {
        self.note_arrived(attempt, artifact.digest).await?;
        sql("INSERT INTO uploads (attempt_id, name, digest, size) VALUES ($1, $2, $3, $4)
             ON CONFLICT (attempt_id, name) DO UPDATE SET digest = $3, size = $4")
        .with(attempt)
        .with(artifact.name.as_str())
        .with(artifact.digest)
        .with(artifact.size)
        .run(self)
        .await
        .map(drop)
    }
}
