//! Reads runs and their stages.

use std::sync::Arc;

use pipeline_core::breaks::Sighting;
use pipeline_core::dag::Plan;
use pipeline_core::definition::Stage;
use pipeline_core::ids::{Digest, RunId, RunName};
use pipeline_core::run::{Artifact, Identity, RunState, StageState};
use pipeline_core::time::Timestamp;

use super::sql::{Query, Row, sql};
use super::{Db, PipelineRecord, locked};
use crate::error::{Error, Result};

#[derive(Debug, Clone)]
pub struct RunRecord {
    pub id: RunId,
    pub revision: i64,
    pub definition: Digest,
    pub identity: Identity,
    pub triggered_by: String,
    pub created_at: Timestamp,
    pub plan: Arc<Plan>,
    pub state: RunState,
    pub feeds: bool,
    pub reports_status: bool,
    pub is_watched: bool,
    pub pinned_by: Option<String>,
    pub expired_at: Option<Timestamp>,
}

impl RunRecord {
    pub fn git_ref(&self) -> Option<&str> {
        self.identity.pin.as_ref()?.git_ref.as_deref()
    }

    /// For whatever needs its artifacts.
    pub fn check_not_expired(&self) -> Result<()> {
        let expired = |at: Timestamp| {
            Error::Expired(format!(
                "{} has expired: retention removed its logs and artifacts on {}; trigger its commit again",
                self.identity.name,
                at.to_the_minute()
            ))
        };
        self.expired_at.map(expired).map_or(Ok(()), Err)
    }

    pub(super) fn sighting(&self, attempt: u32, reason: Option<String>, at: Timestamp) -> Sighting {
        let commit = self.identity.pin.as_ref().map(|pin| pin.root.commit.clone());
        let params = self.plan.definition.unusual(&self.identity.params);
        Sighting { run: self.identity.name.number, attempt, commit, at, reason, params }
    }

    /// A stage without steps for a run of the server's own, to run where this one has, with what it had.
    pub fn stand_in(&self, position: usize) -> Stage {
        let stage = self.plan.stage(position);
        Stage {
            env: self.state.variables(&self.plan, &self.identity, position, &|_| None),
            runs_on: self.state.runs_on(&self.plan, position),
            settings: stage.settings.clone(),
            secrets: stage.secrets.clone(),
            folder: stage.folder.clone(),
            ..Default::default()
        }
    }

    /// An artifact that a rollback has from the run that it deploys again.
    pub fn handed_down(&self, name: &str) -> Option<&Artifact> {
        let is_own = name.split_once('/').is_none_or(|(first, _)| !self.identity.upstream.runs.contains_key(first));
        self.identity.upstream.artifacts.iter().find(|artifact| artifact.name == name && is_own)
    }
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
        gate: row.json::<Option<_>>("gate")?.unwrap_or_default(),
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

    /// Newest first.
    pub async fn runs_of_ref(
        &mut self,
        pipeline: &PipelineRecord,
        git_ref: Option<&str>,
        before: Option<i64>,
        limit: usize,
    ) -> Result<Vec<RunRecord>> {
        let query =
            select_runs!("WHERE pipeline_id = $1 AND git_ref = $2 AND number < $4 ORDER BY number DESC LIMIT $3");
        self.load_runs(query.with(pipeline.id).with(git_ref).with(limit).with(before.unwrap_or(i64::MAX))).await
    }

    /// The whole runs of the main branch, newest first.
    pub async fn main_runs(&mut self, pipeline: &PipelineRecord, limit: usize) -> Result<Vec<RunRecord>> {
        self.load_runs(
            select_runs!("WHERE pipeline_id = $1 AND feeds = 1 ORDER BY number DESC LIMIT $2")
                .with(pipeline.id)
                .with(limit),
        )
        .await
    }

    /// The passed runs that downstream pipelines may take, from that number on, newest first.
    pub async fn feeding_runs(&mut self, pipeline: &str, from: i64, limit: usize) -> Result<Vec<RunRecord>> {
        let query = select_runs!(
            "WHERE pipelines.name = $1 AND number >= $2 AND feeds = 1 AND status = 'passed' AND expired_at IS NULL
             ORDER BY number DESC LIMIT $3"
        );
        self.load_runs(query.with(pipeline).with(from).with(limit)).await
    }

    /// The latest run of each pull request that has had one since then, newest first.
    pub async fn pull_request_runs(
        &mut self,
        pipeline: &str,
        since: Timestamp,
        limit: usize,
    ) -> Result<Vec<RunRecord>> {
        let query = select_runs!(
            "WHERE runs.id IN (SELECT MAX(id) FROM runs WHERE pipeline_id = (SELECT id FROM pipelines WHERE name = $1)
                               AND (git_ref LIKE 'refs/pull/%' OR git_ref LIKE 'refs/merge-requests/%') AND created_at > $2 GROUP BY git_ref)
             ORDER BY runs.id DESC LIMIT $3"
        );
        self.load_runs(query.with(pipeline).with(since).with(limit)).await
    }

    /// The latest whole run of the main branch, however it ended.
    pub async fn last_fed_run(&mut self, pipeline: &PipelineRecord) -> Result<Option<RunRecord>> {
        Ok(self.main_runs(pipeline, 1).await?.pop())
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
                definition: row.get("definition")?,
                identity: Identity {
                    name,
                    pin: row.json("pin")?,
                    params: row.json("params")?,
                    upstream: row.json::<Option<_>>("upstream")?.unwrap_or_default(),
                },
                triggered_by: row.get("triggered_by")?,
                created_at: row.get("created_at")?,
                plan: self.plan(row.get("definition")?).await?,
                state: RunState { target: row.optional("target")?, unapproved: row.get("unapproved")?, stages },
                feeds: row.get("feeds")?,
                reports_status: row.get("reports_status")?,
                is_watched: row.get("watched")?,
                pinned_by: row.optional("pinned_by")?,
                expired_at: row.optional("expired_at")?,
            });
        }
        Ok(runs)
    }
}
