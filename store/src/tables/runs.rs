//! Reads runs and their stages.

use pipeline_core::Variables;
use pipeline_core::definition::Cause;
use pipeline_core::git::Pin;
use pipeline_core::ids::{Digest, RunId, RunName};
use pipeline_core::run::upstream::Upstream;
use pipeline_core::run::{Identity, Reporting, RunRecord, RunState, StageState, Status};
use pipeline_core::time::Timestamp;

use super::PipelineRecord;
use crate::database::{Db, Query};
use crate::error::{Error, Result};

macro_rules! select_runs {
    ($rest:literal $(, $parameter:expr)* $(,)?) => {
        query!(RunRow, concat!("SELECT runs.*, pipelines.name FROM runs JOIN pipelines ON pipelines.id = pipeline_id ", $rest) $(, $parameter)*)
    };
}

struct RunRow {
    id: RunId,
    revision: i64,
    name: String,
    number: i64,
    definition: Digest,
    pin: Option<Pin>,
    params: Variables,
    upstream: Upstream,
    cause: Option<Cause>,
    triggered_by: String,
    created_at: Timestamp,
    target: Option<usize>,
    unapproved: bool,
    feeds: bool,
    reports_status: bool,
    reporting: Reporting,
    watched: bool,
    pinned_by: Option<String>,
    expired_at: Option<Timestamp>,
}

row!(RunRow {
    id,
    revision,
    name,
    number,
    definition,
    pin as Json,
    params as Json,
    upstream as JsonOrDefault,
    cause as Json,
    triggered_by,
    created_at,
    target,
    unapproved,
    feeds,
    reports_status,
    reporting as JsonOrDefault,
    watched,
    pinned_by,
    expired_at,
});

row!(StageState {
    status,
    reason,
    attempt,
    failures,
    errors,
    cancelled_by,
    products as Json,
    gate as JsonOrDefault,
    details as JsonOrDefault,
    queued_at,
    started_at,
    finished_at,
});

impl Db {
    pub async fn run(&mut self, name: &RunName) -> Result<Option<RunRecord>> {
        let query = select_runs!("WHERE pipelines.name = $1 AND number = $2", name.pipeline, name.number);
        Ok(self.load_runs(query).await?.pop())
    }

    pub async fn run_by_id(&mut self, id: RunId) -> Result<RunRecord> {
        let run = self.load_runs(select_runs!("WHERE runs.id = $1", id)).await?.pop();
        run.ok_or_else(|| Error::internal("a run that must exist is missing"))
    }

    /// The run that was made with this key, and the digest of its request.
    pub async fn run_with_key(&mut self, pipeline: &PipelineRecord, key: Digest) -> Result<Option<(RunId, Digest)>> {
        let query = query!(
            (RunId, Digest),
            "SELECT id, request FROM runs WHERE pipeline_id = $1 AND idempotency_key = $2",
            pipeline.id,
            key
        );
        query.optional(self).await
    }

    /// Newest first.
    pub async fn runs(
        &mut self,
        pipeline: &PipelineRecord,
        before: Option<i64>,
        limit: usize,
    ) -> Result<Vec<RunRecord>> {
        let query = select_runs!(
            "WHERE pipeline_id = $1 AND number < $2 ORDER BY number DESC LIMIT $3",
            pipeline.id,
            before.unwrap_or(i64::MAX),
            limit
        );
        self.load_runs(query).await
    }

    /// Newest first.
    pub async fn runs_of_ref(
        &mut self,
        pipeline: &PipelineRecord,
        git_ref: Option<&str>,
        before: Option<i64>,
        limit: usize,
    ) -> Result<Vec<RunRecord>> {
        let query = select_runs!(
            "WHERE pipeline_id = $1 AND git_ref = $2 AND number < $4 ORDER BY number DESC LIMIT $3",
            pipeline.id,
            git_ref,
            limit,
            before.unwrap_or(i64::MAX)
        );
        self.load_runs(query).await
    }

    /// The runs of the ref that have not skipped the stage, each with the stage's status.
    /// The run in which the stage ended last comes first, since a person can start a stage of an older run.
    pub async fn runs_with_stage(
        &mut self,
        pipeline: &PipelineRecord,
        git_ref: &str,
        stage: &str,
        limit: usize,
    ) -> Result<Vec<(RunId, Status)>> {
        let query = query!(
            (RunId, Status),
            "SELECT id, status FROM (SELECT runs.id, number, stages.status, stages.finished_at
             FROM runs JOIN stages ON run_id = runs.id
             WHERE pipeline_id = $1 AND git_ref = $2 AND stages.name = $3 AND stages.status <> 'skipped'
             ORDER BY number DESC LIMIT $4) AS latest ORDER BY finished_at DESC NULLS FIRST, number DESC",
            pipeline.id,
            git_ref,
            stage,
            limit
        );
        query.long_running().all(self).await
    }

    /// The whole runs of the main branch, newest first.
    pub async fn main_runs(&mut self, pipeline: &PipelineRecord, limit: usize) -> Result<Vec<RunRecord>> {
        self.load_runs(select_runs!(
            "WHERE pipeline_id = $1 AND feeds = 1 ORDER BY number DESC LIMIT $2",
            pipeline.id,
            limit
        ))
        .await
    }

    /// The passed runs that downstream pipelines may take, from that number on, newest first.
    pub async fn feeding_runs(&mut self, pipeline: &str, from: i64, limit: usize) -> Result<Vec<RunRecord>> {
        let query = select_runs!(
            "WHERE pipelines.name = $1 AND number >= $2 AND feeds = 1 AND status = 'passed'
             AND expired_at IS NULL
             ORDER BY number DESC LIMIT $3",
            pipeline,
            from,
            limit
        );
        self.load_runs(query).await
    }

    /// Whether a run has told the forge of this commit.
    pub async fn has_reported_on(&mut self, pipeline: &PipelineRecord, commit: &str) -> Result<bool> {
        let statement = statement!(
            "SELECT id FROM runs WHERE commit_id = $1 AND pipeline_id + 0 = $2 AND reports_status = 1 LIMIT 1",
            commit,
            pipeline.id
        );
        statement.finds_rows(self).await
    }

    /// The latest run of each branch and pull request that still exists and has had one since then, newest first.
    pub async fn latest_runs_of_refs(
        &mut self,
        pipeline: &str,
        since: Timestamp,
        limit: usize,
    ) -> Result<Vec<RunRecord>> {
        let query = select_runs!(
            "WHERE runs.id IN (SELECT MAX(id) FROM runs
             WHERE pipeline_id = (SELECT id FROM pipelines WHERE name = $1)
             AND git_ref NOT LIKE 'refs/tags/%' AND created_at > $2
             AND EXISTS (SELECT 1 FROM seen_refs WHERE seen_refs.pipeline_id = runs.pipeline_id AND seen_refs.name = git_ref)
             GROUP BY git_ref)
             ORDER BY runs.id DESC LIMIT $3",
            pipeline,
            since,
            limit
        );
        self.load_runs(query).await
    }

    /// The latest whole run of the main branch, however it ended.
    pub async fn last_fed_run(&mut self, pipeline: &PipelineRecord) -> Result<Option<RunRecord>> {
        Ok(self.main_runs(pipeline, 1).await?.pop())
    }

    /// The stages are read after the revision, so they are never older than it.
    async fn load_runs(&mut self, query: Query<RunRow>) -> Result<Vec<RunRecord>> {
        let mut runs = Vec::new();
        for row in query.all(self).await? {
            if let Some(cached) = self.memory.runs.lock().get(&row.id).filter(|run| run.revision == row.revision) {
                runs.push(cached.clone());
                continue;
            }
            let stages = query!(StageState, "SELECT * FROM stages WHERE run_id = $1 ORDER BY position", row.id)
                .all(self)
                .await?;
            let name = RunName { pipeline: row.name, number: row.number };
            let git_ref = row.pin.as_ref().and_then(|pin| pin.git_ref.as_deref());
            let cause = row.cause.unwrap_or_else(|| Cause::inferred(&row.triggered_by, git_ref));
            runs.push(RunRecord {
                id: row.id,
                revision: row.revision,
                definition: row.definition,
                identity: Identity { name, pin: row.pin, params: row.params, upstream: row.upstream, cause },
                triggered_by: row.triggered_by,
                created_at: row.created_at,
                plan: self.plan(row.definition).await?,
                state: RunState { target: row.target, unapproved: row.unapproved, stages },
                feeds: row.feeds,
                reporting: row.reports_status.then_some(row.reporting),
                is_watched: row.watched,
                pinned_by: row.pinned_by,
                expired_at: row.expired_at,
            });
        }
        Ok(runs)
    }
}
