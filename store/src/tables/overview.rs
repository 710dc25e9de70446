//! Queries across runs, for the pages that show many at once. Each reads a bounded number of rows.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use pipeline_core::charts::insights::{Delivery, Percentiles, RunTimes, StageTime};
use pipeline_core::ids::RunId;
use pipeline_core::run::upstream::Upstream;
use pipeline_core::run::{RunRecord, Status};
use pipeline_core::time::Timestamp;

use super::PipelineRecord;
use crate::database::{Db, Json, Tx};
use crate::error::Result;

row!(StageTime { pipeline, stage = "name", runs, mean, longest });

struct EndedDeploymentRow {
    name: String,
    status: Status,
    rollback_to: Option<i64>,
    finished_at: Timestamp,
    lead_time: Option<u64>,
}

row!(EndedDeploymentRow { name, status, rollback_to, finished_at, lead_time });

impl Db {
    /// For each pipeline's id, a value that changes whenever one of its last `depth` runs does.
    pub async fn stamps(&mut self, depth: usize) -> Result<HashMap<i64, (i64, i64)>> {
        let query = query!(
            (i64, i64, i64),
            "SELECT id, last_number, CAST(COALESCE(
             (SELECT SUM(revision) FROM (SELECT revision FROM runs WHERE pipeline_id = p.id AND feeds = 1
             ORDER BY number DESC LIMIT $1) a),
             (SELECT SUM(revision) FROM (SELECT revision FROM runs WHERE pipeline_id = p.id
             ORDER BY number DESC LIMIT $1) b),
             0) AS BIGINT) AS revisions FROM pipelines p",
            depth
        );
        let rows = query.all(self).await?;
        Ok(rows.into_iter().map(|(id, last_number, revisions)| (id, (last_number, revisions))).collect())
    }

    /// The refs of its last 200 runs, the latest first.
    pub async fn recent_refs(&mut self, pipeline: &PipelineRecord) -> Result<Vec<String>> {
        query!(
            String,
            "SELECT git_ref FROM (SELECT git_ref, number FROM runs WHERE pipeline_id = $1
             ORDER BY number DESC LIMIT 200) r
             WHERE git_ref IS NOT NULL GROUP BY git_ref ORDER BY MAX(number) DESC LIMIT 12",
            pipeline.id
        )
        .all(self)
        .await
    }

    /// Newest first.
    pub async fn blocked_runs(&mut self, limit: usize) -> Result<Vec<RunId>> {
        query!(
            RunId,
            "SELECT DISTINCT run_id FROM stages WHERE status = 'blocked' ORDER BY run_id DESC LIMIT $1",
            limit
        )
        .all(self)
        .await
    }

    /// Those with a stage that runs, is queued or is held back. Oldest first.
    pub async fn busy_runs(&mut self, limit: usize) -> Result<Vec<RunId>> {
        // With a plain UNION or an order, SQLite would read every stage rather than the small indexes.
        let query = query!(
            RunId,
            "SELECT run_id FROM stages WHERE status = 'queued' UNION ALL SELECT run_id FROM stages
             WHERE status = 'blocked'
             UNION ALL SELECT run_id FROM stages WHERE asks_for IS NOT NULL UNION ALL SELECT run_id FROM attempts
             WHERE status = 'running'"
        );
        Ok(BTreeSet::from_iter(query.all(self).await?).into_iter().take(limit).collect())
    }

    /// Each stage's median time, where it has passed in the 20 runs before this one.
    pub async fn usual_times(&mut self, run: &RunRecord) -> Result<HashMap<String, Duration>> {
        let query = query!(
            (String, u64),
            "SELECT stages.name, finished_at - started_at AS time FROM runs JOIN stages ON run_id = runs.id
             WHERE pipeline_id = (SELECT pipeline_id FROM runs
             WHERE id = $1) AND number BETWEEN $2 - 20 AND $2 - 1
             AND stages.status = 'passed' AND finished_at > started_at
             AND stages.name IN (SELECT name FROM stages WHERE run_id = $1 AND status = 'running')",
            run.id,
            run.identity.name.number
        );
        let rows = query.all(self).await?;
        let mut times: HashMap<String, Vec<u64>> = HashMap::new();
        for (stage, time) in rows {
            times.entry(stage).or_default().push(time);
        }
        Ok(times
            .into_iter()
            .filter_map(|(name, times)| Some((name, Duration::from_millis(Percentiles::of(times)?.median))))
            .collect())
    }

    /// The runs that first had a commit whose id starts so, each with the whole id. Oldest first.
    pub async fn runs_with_commit(&mut self, start: &str) -> Result<Vec<(RunId, String)>> {
        let query = query!(
            (RunId, String),
            "SELECT run_id, commit_id FROM run_commits WHERE commit_id >= $1 AND commit_id < $2
             ORDER BY run_id LIMIT 100",
            start,
            format!("{start}g")
        );
        query.all(self).await
    }

    /// The pipeline's first whole run that was fed by this run or a later one.
    pub async fn first_run_fed_by(&mut self, pipeline: &PipelineRecord, upstream: &RunRecord) -> Result<Option<RunId>> {
        let query = query!(
            (RunId, Json<Option<Upstream>>),
            "SELECT id AS run_id, upstream FROM runs WHERE pipeline_id = $1 AND feeds = 1 AND id > $2
             ORDER BY number LIMIT 200",
            pipeline.id,
            upstream.id
        );
        let runs = query.all(self).await?;
        let name = &upstream.identity.name;
        let is_fed = |taken: &Upstream| taken.runs.get(&name.pipeline).is_some_and(|number| *number >= name.number);
        Ok(runs.into_iter().find(|(_, Json(taken))| taken.as_ref().is_some_and(is_fed)).map(|(id, _)| id))
    }

    /// Of the latest `limit` runs, those that are charted, each with its pipeline's id.
    pub async fn run_times(&mut self, pipeline: Option<i64>, limit: usize) -> Result<Vec<(i64, RunTimes)>> {
        // As one text, since handing over a row costs far more than reading it.
        macro_rules! among {
            ($runs:literal $(, $parameter:expr)*) => {
                query!(Option<String>, concat!(
                    "SELECT string_agg(pipeline_id || ' ' || created_at || ' ' || CASE status WHEN 'passed' THEN 1 ELSE 0 END || ' '
                     || build_time || ' ' || queue_time || ' ' || feedback_time, ' ') AS times
                     FROM (SELECT pipeline_id, created_at, status, build_time, queue_time, feedback_time FROM runs
                     WHERE build_time IS NOT NULL ", $runs, " LIMIT $1) r"
                ), limit $(, $parameter)*)
            };
        }
        let query = pipeline
            .map_or_else(|| among!("ORDER BY id DESC"), |id| among!("AND pipeline_id = $2 ORDER BY number DESC", id));
        let text = query.long_running().one(self).await?;
        let numbers: Vec<i64> = text.unwrap_or_default().split(' ').filter_map(|word| word.parse().ok()).collect();
        let times = |&[pipeline, at, passed, build, queue, feedback]: &[i64; 6]| {
            let [build, queue, feedback] = [build, queue, feedback].map(i64::unsigned_abs);
            (pipeline, RunTimes { created_at: Timestamp(at), has_passed: passed == 1, build, queue, feedback })
        };
        Ok(numbers.as_chunks().0.iter().map(times).collect())
    }

    /// Where they passed in the latest 300 runs, the slowest first.
    pub async fn stage_times(&mut self, pipeline: Option<i64>, since: Timestamp) -> Result<Vec<StageTime>> {
        macro_rules! among {
            ($runs:literal $(, $parameter:expr)*) => {
                query!(StageTime, concat!(
                    "SELECT pipelines.name AS pipeline, stages.name, COUNT(*) AS runs,
                     MAX(finished_at - started_at) AS longest,
                     CAST(AVG(finished_at - started_at) AS BIGINT) AS mean
                     FROM (SELECT id, pipeline_id, created_at FROM runs ", $runs, " LIMIT 300) r
                     JOIN stages ON run_id = r.id JOIN pipelines ON pipelines.id = pipeline_id
                     WHERE created_at > $1 AND status = 'passed' AND finished_at > started_at AND stages.name IS NOT NULL
                     GROUP BY pipelines.name, stages.name ORDER BY mean DESC LIMIT 200"
                ), since $(, $parameter)*)
            };
        }
        let query = match pipeline {
            Some(id) => among!("WHERE pipeline_id = $2 AND watched = 1 ORDER BY number DESC", id),
            None => among!("WHERE watched = 1 ORDER BY id DESC"),
        };
        query.all(self).await
    }

    /// The latest that have passed or failed, newest first.
    pub async fn ended_deployments(
        &mut self,
        environment: &str,
        pipeline: Option<i64>,
        limit: usize,
    ) -> Result<Vec<Delivery>> {
        macro_rules! among {
            ($which:literal $(, $parameter:expr)*) => {
                query!(EndedDeploymentRow, concat!(
                    "SELECT name, status, rollback_to, finished_at, lead_time FROM deployments d
                     JOIN pipelines ON pipelines.id = pipeline_id
                     WHERE environment = $1 AND status IN ('passed', 'failed') ", $which, " ORDER BY d.id DESC LIMIT $2"
                ), environment, limit $(, $parameter)*)
            };
        }
        let query = match pipeline {
            Some(id) => among!("AND pipeline_id = $3", id),
            None => among!(""),
        };
        let delivery = |row: EndedDeploymentRow| Delivery {
            pipeline: row.name,
            status: row.status,
            is_rollback: row.rollback_to.is_some(),
            finished_at: row.finished_at,
            lead_time: row.lead_time,
        };
        Ok(query.all(self).await?.into_iter().map(delivery).collect())
    }

    /// Of the commits that the run brings to the environment. Without any, the run's own time.
    pub async fn median_commit_time(&mut self, run: &RunRecord, environment: &str) -> Result<Timestamp> {
        let name = &run.identity.name;
        let before = self
            .passed_deployment(environment, &name.pipeline, 0..=name.number - 1)
            .await?
            .map_or(name.number - 1, |it| it.origin());
        let query = query!(
            (String, Timestamp),
            "SELECT DISTINCT c.commit_id, committed_at FROM runs JOIN run_commits c ON run_id = runs.id
             WHERE pipeline_id = (SELECT pipeline_id FROM runs
             WHERE id = $1) AND git_ref = $2 AND number > $3 AND number <= $4
             ORDER BY committed_at LIMIT 1000",
            run.id,
            run.git_ref(),
            before,
            name.number
        );
        let commits = query.all(self).await?;
        Ok(commits.get(commits.len().saturating_sub(1) / 2).map_or(run.created_at, |(_, committed_at)| *committed_at))
    }
}

impl Tx {
    pub(super) async fn note_commits(&mut self, run: &RunRecord) -> Result<()> {
        let is_build =
            run.plan.definition.rollback.is_none() && !pipeline_core::names::is_internal(&run.identity.name.pipeline);
        let Some(pin) = run.identity.pin.as_ref().filter(|_| is_build) else { return Ok(()) };
        let changes = pin.changes.iter().map(|change| (&change.commit, change.committed_at));
        let lacks_own = pin.changes.iter().all(|change| change.commit != pin.root.commit);
        for (commit, at) in
            std::collections::BTreeMap::from_iter(changes.chain(lacks_own.then_some((&pin.root.commit, None))))
        {
            let statement = statement!(
                "INSERT INTO run_commits (run_id, commit_id, committed_at) VALUES ($1, $2, $3)",
                run.id,
                commit.as_str(),
                at.unwrap_or(run.created_at)
            );
            statement.execute(self).await?;
        }
        Ok(())
    }
}
