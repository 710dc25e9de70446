//! Runs and their stages. A run changes only through [`Tx::apply`].

use std::sync::Arc;

use pipeline_core::Variables;
use pipeline_core::dag::Plan;
use pipeline_core::git::Pin;
use pipeline_core::ids::{Digest, RunId, RunName};
use pipeline_core::run::{Event, Identity, RunState, StageState, Status};
use pipeline_core::time::Timestamp;

use super::sql::{Query, Row, json, sql};
use super::{Db, PipelineRecord, Topic, Tx, locked};
use crate::error::{Error, Result};

#[derive(Debug, Clone)]
pub struct RunRecord {
    pub id: RunId,
    pub revision: i64,
    pub identity: Identity,
    pub triggered_by: String,
    pub created_at: Timestamp,
    pub plan: Arc<Plan>,
    pub state: RunState,
}

pub struct NewRun {
    pub number: i64,
    pub definition: Digest,
    pub pin: Option<Pin>,
    pub params: Variables,
    pub target: Option<usize>,
    pub triggered_by: String,
    pub idempotency: Option<Idempotency>,
}

#[derive(Debug, Clone, Copy)]
pub struct Idempotency {
    pub key: Digest,
    /// Tells a repeat from another trigger that uses the same key.
    pub request: Digest,
}

macro_rules! select_runs {
    ($rest:literal) => {
        sql(concat!("SELECT runs.*, pipelines.name FROM runs JOIN pipelines ON pipelines.id = pipeline_id ", $rest))
    };
}

fn stage(row: &Row) -> Result<StageState> {
    Ok(StageState {
        status: row.get("status")?,
        reason: row.optional("reason")?,
        attempt: row.get("attempt")?,
        failures: row.get("failures")?,
        errors: row.get("errors")?,
        cancelled_by: row.optional("cancelled_by")?,
        products: row.json("products")?,
        queued_at: row.optional("queued_at")?,
        started_at: row.optional("started_at")?,
        finished_at: row.optional("finished_at")?,
    })
}

impl Db {
    pub async fn run(&mut self, name: &RunName) -> Result<Option<RunRecord>> {
        let query =
            select_runs!("WHERE pipelines.name = $1 AND number = $2").with(name.pipeline.as_str()).with(name.number);
        Ok(self.load_runs(query).await?.pop())
    }

    pub async fn run_by_id(&mut self, id: RunId) -> Result<RunRecord> {
        let run = self.load_runs(select_runs!("WHERE runs.id = $1").with(id)).await?.pop();
        run.ok_or_else(|| Error::internal("a run that must exist is missing"))
    }

    /// The run that was made with this key, and the digest of its request.
    pub async fn run_with_key(&mut self, pipeline: &PipelineRecord, key: Digest) -> Result<Option<(RunId, Digest)>> {
        let query = sql("SELECT id, request FROM runs WHERE pipeline_id = $1 AND idempotency_key = $2");
        query.with(pipeline.id).with(key).optional(self, |row| Ok((row.get("id")?, row.get("request")?))).await
    }

    /// Newest first.
    pub async fn runs(
        &mut self,
        pipeline: &PipelineRecord,
        before: Option<i64>,
        limit: usize,
    ) -> Result<Vec<RunRecord>> {
        let query = select_runs!("WHERE pipeline_id = $1 AND number < $2 ORDER BY number DESC LIMIT $3");
        self.load_runs(query.with(pipeline.id).with(before.unwrap_or(i64::MAX)).with(limit)).await
    }

    /// The stages are read after the revision, so they are never older than it.
    async fn load_runs(&mut self, query: Query) -> Result<Vec<RunRecord>> {
        let mut runs = Vec::new();
        for row in query.rows(self).await? {
            let (id, revision) = (row.get("id")?, row.get("revision")?);
            if let Some(known) = locked(&self.memory.runs).get(&id).filter(|known| known.revision == revision) {
                runs.push(known.clone());
                continue;
            }
            let name = RunName { pipeline: row.get("name")?, number: row.get("number")? };
            let stages =
                sql("SELECT * FROM stages WHERE run_id = $1 ORDER BY position").with(id).all(self, stage).await?;
            runs.push(RunRecord {
                id,
                revision,
                identity: Identity { name, pin: row.json("pin")?, params: row.json("params")? },
                triggered_by: row.get("triggered_by")?,
                created_at: row.get("created_at")?,
                plan: self.plan(row.get("definition")?).await?,
                state: RunState { target: row.optional("target")?, stages },
            });
        }
        Ok(runs)
    }
}

impl Tx {
    pub async fn create_run(&mut self, pipeline: &PipelineRecord, new: NewRun, now: Timestamp) -> Result<RunRecord> {
        let id = sql("INSERT INTO runs (pipeline_id, number, revision, definition, pin, params, target, triggered_by,
                               created_at, idempotency_key, request)
             VALUES ($1, $2, 1, $3, $4, $5, $6, $7, $8, $9, $10) RETURNING id")
        .with(pipeline.id)
        .with(new.number)
        .with(new.definition)
        .with(new.pin.as_ref().map(json).transpose()?)
        .with(json(&new.params)?)
        .with(new.target)
        .with(new.triggered_by.as_str())
        .with(now)
        .with(new.idempotency.map(|idempotency| idempotency.key))
        .with(new.idempotency.map(|idempotency| idempotency.request))
        .one(self, |row| row.get("id"))
        .await?;
        let plan = self.plan(new.definition).await?;
        let name = RunName { pipeline: pipeline.name.clone(), number: new.number };
        let run = RunRecord {
            id,
            revision: 1,
            identity: Identity { name, pin: new.pin, params: new.params },
            triggered_by: new.triggered_by,
            created_at: now,
            state: RunState::start(&plan, new.target, now),
            plan,
        };
        self.save_stages(&run, 0..run.state.stages.len()).await?;
        self.runs.insert(id, run.clone());
        Ok(run)
    }

    /// Locks the run for the rest of the transaction, and returns it as it stands.
    pub async fn lock_run(&mut self, id: RunId) -> Result<&RunRecord> {
        let run = self.take_run(id).await?;
        Ok(self.runs.entry(id).or_insert(run))
    }

    /// Loads the run, lets the core decide, and writes what changed.
    pub async fn apply(&mut self, id: RunId, event: Event, now: Timestamp) -> Result<&RunRecord> {
        let mut run = self.take_run(id).await?;
        let decided = run.state.apply(&run.plan, event, now);
        if let Ok(changed) = &decided {
            self.save_stages(&run, changed.iter().copied()).await?;
        }
        let run = self.runs.entry(id).or_insert(run);
        decided?;
        Ok(run)
    }

    async fn take_run(&mut self, id: RunId) -> Result<RunRecord> {
        if let Some(run) = self.runs.remove(&id) {
            return Ok(run);
        }
        let query = sql("UPDATE runs SET revision = revision + 1 WHERE id = $1 RETURNING revision").with(id);
        let revision: i64 = query.one(self, |row| row.get("revision")).await?;
        let known = locked(&self.memory.runs).remove(&id);
        match known {
            Some(run) if run.revision + 1 == revision => Ok(RunRecord { revision, ..run }),
            _ => self.run_by_id(id).await,
        }
    }

    async fn save_stages(&mut self, run: &RunRecord, positions: impl Iterator<Item = usize>) -> Result<()> {
        for position in positions {
            let stage = &run.state.stages[position];
            sql("INSERT INTO stages (run_id, position, runs_on, status, reason, attempt, failures, errors, cancelled_by,
                                     products, queued_at, started_at, finished_at)
                 VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)
                 ON CONFLICT (run_id, position) DO UPDATE SET
                     status = $4, reason = $5, attempt = $6, failures = $7, errors = $8, cancelled_by = $9,
                     products = $10, queued_at = $11, started_at = $12, finished_at = $13")
            .with(run.id)
            .with(position)
            .with(json(&run.plan.stage(position).runs_on)?)
            .with(stage.status)
            .with(stage.reason.as_deref())
            .with(stage.attempt)
            .with(stage.failures)
            .with(stage.errors)
            .with(stage.cancelled_by.as_deref())
            .with(json(&stage.products)?)
            .with(stage.queued_at)
            .with(stage.started_at)
            .with(stage.finished_at)
            .run(self)
            .await?;
            if stage.status == Status::Queued {
                self.announce(Topic::Queue);
            }
            if stage.cancelled_by.is_some() {
                self.announce(Topic::Cancel(run.id));
            }
        }
        self.announce(Topic::Run(run.id));
        self.announce(Topic::Anything);
        Ok(())
    }
}
