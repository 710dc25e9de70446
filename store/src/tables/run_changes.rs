//! Writes runs and their stages.

use std::sync::Arc;

use pipeline_core::Variables;
use pipeline_core::dag::Plan;
use pipeline_core::definition::Cause;
use pipeline_core::git::Pin;
use pipeline_core::ids::{Digest, RunId, RunName};
use pipeline_core::run::upstream::Upstream;
use pipeline_core::run::{Details, Gate, Identity, Reporting, RunRecord, RunState, Status};
use pipeline_core::time::Timestamp;

use super::{PipelineRecord, queue};
use crate::database::{Topic, Tx, to_json};
use crate::error::Result;

#[derive(Default)]
pub struct NewRun {
    pub number: i64,
    pub definition: Digest,
    pub pin: Option<Pin>,
    pub params: Variables,
    pub target: Option<usize>,
    pub triggered_by: String,
    pub idempotency: Option<Idempotency>,
    pub upstream: Upstream,
    pub cause: Cause,
    pub unapproved: bool,
    /// Whether downstream pipelines may take it, once it has passed.
    pub feeds: bool,
    pub reporting: Option<Reporting>,
    /// Whether its stages open and close breaks.
    pub is_watched: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Idempotency {
    pub key: Digest,
    /// Tells a repeat from another trigger that uses the same key.
    pub request: Digest,
}

impl Tx {
    /// Adds the run with its stages in this state. The run is locked; give it to [`Self::put_back_run`].
    pub async fn insert_run(
        &mut self,
        pipeline: &PipelineRecord,
        new: NewRun,
        plan: Arc<Plan>,
        state: RunState,
        now: Timestamp,
    ) -> Result<RunRecord> {
        // A rollback is no run of its ref: nothing counts its commits or cancels it for a push.
        let git_ref =
            new.pin.as_ref().and_then(|pin| pin.git_ref.as_deref()).filter(|_| plan.definition.rollback.is_none());
        let insert = query!(
            RunId,
            "INSERT INTO runs (pipeline_id, number, revision, definition, pin, params, target, triggered_by,
             created_at, idempotency_key, request, git_ref, upstream, feeds, reports_status, watched,
             commit_id, cause, reporting)
             VALUES ($1, $2, 1, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18)
             RETURNING id",
            pipeline.id,
            new.number,
            new.definition,
            new.pin.as_ref().map(to_json).transpose()?,
            to_json(&new.params)?,
            new.target,
            new.triggered_by,
            now,
            new.idempotency.map(|idempotency| idempotency.key),
            new.idempotency.map(|idempotency| idempotency.request),
            git_ref,
            to_json(&new.upstream)?,
            new.feeds,
            new.reporting.is_some(),
            new.is_watched,
            new.pin.as_ref().map(|pin| pin.root.commit.as_str()),
            to_json(&new.cause)?,
            new.reporting.as_ref().map(to_json).transpose()?
        );
        let name = RunName { pipeline: pipeline.name.clone(), number: new.number };
        let run = RunRecord {
            id: insert.one(self).await?,
            revision: 1,
            definition: new.definition,
            identity: Identity { name, pin: new.pin, params: new.params, upstream: new.upstream, cause: new.cause },
            triggered_by: new.triggered_by,
            created_at: now,
            state,
            feeds: new.feeds,
            reporting: new.reporting,
            is_watched: new.is_watched,
            pinned_by: None,
            expired_at: None,
            plan,
        };
        for position in 0..run.state.stages.len() {
            self.save_stage(&run, position).await?;
        }
        self.save_run_status(&run, now).await?;
        self.note_commits(&run).await?;
        self.note_handed(&run).await?;
        Ok(run)
    }

    /// Locks the run for the rest of the transaction, and returns it as it stands.
    pub async fn lock_run(&mut self, id: RunId) -> Result<&RunRecord> {
        let run = self.take_run(id).await?;
        Ok(self.put_back_run(run))
    }

    /// Locks the run, and moves it out of the transaction's cache, so that it can be changed without a copy.
    ///
    /// Save what changes, then give the run to [`Self::put_back_run`].
    /// Otherwise it is read again when it is next needed.
    pub async fn take_run(&mut self, id: RunId) -> Result<RunRecord> {
        if let Some(run) = self.runs.remove(&id) {
            return Ok(run);
        }
        let revision = query!(i64, "UPDATE runs SET revision = revision + 1 WHERE id = $1 RETURNING revision", id)
            .one(self)
            .await?;
        let cached = self.memory.runs.lock().remove(&id);
        match cached {
            Some(run) if run.revision + 1 == revision => Ok(RunRecord { revision, ..run }),
            _ => self.run_by_id(id).await,
        }
    }

    pub fn put_back_run(&mut self, run: RunRecord) -> &RunRecord {
        self.runs.entry(run.id).insert_entry(run).into_mut()
    }

    /// Also writes the times that the charts show.
    pub async fn save_run_status(&mut self, run: &RunRecord, now: Timestamp) -> Result<()> {
        let times = run.charted_times(now);
        let [build, queue, feedback] = [0, 1, 2].map(|index| times.map(|times| times[index].as_millis() as u64));
        let statement = statement!(
            "UPDATE runs SET status = $1, unapproved = $2, build_time = $3, queue_time = $4, feedback_time = $5
             WHERE id = $6",
            run.state.status(),
            run.state.unapproved,
            build,
            queue,
            feedback,
            run.id
        );
        statement.execute(self).await
    }

    pub async fn save_stage(&mut self, run: &RunRecord, position: usize) -> Result<()> {
        let stage = &run.state.stages[position];
        let environment = run.plan.stage(position).environment.as_deref();
        let is_queued = stage.status == Status::Queued;
        let queue = is_queued
            .then(|| {
                queue::key(&run.identity.name.pipeline, &run.state.runs_on(&run.plan, position), run.lock(position))
            })
            .transpose()?;
        let gate = (stage.gate != Gate::default()).then(|| to_json(&stage.gate)).transpose()?;
        let details = (stage.details != Details::default()).then(|| to_json(&stage.details)).transpose()?;
        let statement = statement!(
            "INSERT INTO stages (run_id, position, queue, status, reason, attempt, failures, errors,
             cancelled_by,
             products, queued_at, started_at, finished_at, gate, asks_for, name, details, held_lock)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18)
             ON CONFLICT (run_id, position) DO UPDATE SET
             queue = $3, status = $4, reason = $5, attempt = $6, failures = $7, errors = $8,
             cancelled_by = $9,
             products = $10, queued_at = $11, started_at = $12, finished_at = $13, gate = $14, asks_for = $15,
             details = $17, held_lock = $18",
            run.id,
            position,
            queue,
            stage.status,
            stage.reason,
            stage.attempt,
            stage.failures,
            stage.errors,
            stage.cancelled_by,
            to_json(&stage.products)?,
            stage.queued_at,
            stage.started_at,
            stage.finished_at,
            gate,
            environment.filter(|_| stage.gate.awaits_admission || is_queued),
            run.plan.stage(position).name,
            details,
            run.lock(position).filter(|_| stage.status == Status::Running)
        );
        statement.execute(self).await?;
        if is_queued {
            self.announce(Topic::Queue);
        }
        if stage.cancelled_by.is_some() {
            self.announce(Topic::Cancel(run.id));
        }
        if environment.is_some() {
            self.announce(Topic::Environments);
        }
        self.announce_run(run.id);
        Ok(())
    }

    pub fn announce_run(&mut self, id: RunId) {
        self.announce(Topic::Run(id));
        self.announce(Topic::Anything);
    }
}
