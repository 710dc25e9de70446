//! Environments, their locks, and what has been deployed to them.

use pipeline_core::environments::Environment;
use pipeline_core::ids::{RunId, RunName};
use pipeline_core::migrations::Schema;
use pipeline_core::run::{Approval, Products, Status};
use pipeline_core::time::Timestamp;

use super::sql::{Row, json, sql};
use super::{Db, RunRecord, Topic, Tx};
use crate::error::Result;

#[derive(Debug, Clone)]
pub struct EnvironmentRecord {
    pub environment: Environment,
    pub holder: Option<RunId>,
}

#[derive(Debug, Clone)]
pub struct DeploymentRecord {
    pub id: i64,
    pub environment: String,
    pub pipeline: String,
    pub run: RunId,
    pub number: i64,
    pub rollback_to: Option<i64>,
    pub status: Status,
    pub approval: Option<Approval>,
    pub started_at: Timestamp,
    pub finished_at: Option<Timestamp>,
}

impl DeploymentRecord {
    /// The number of the run that built what it deployed.
    pub fn origin(&self) -> i64 {
        self.rollback_to.unwrap_or(self.number)
    }
}

fn environment(row: &Row) -> Result<EnvironmentRecord> {
    Ok(EnvironmentRecord { environment: row.json("body")?, holder: row.optional("holder")? })
}

fn deployment(row: &Row) -> Result<DeploymentRecord> {
    Ok(DeploymentRecord {
        id: row.get("id")?,
        environment: row.get("environment")?,
        pipeline: row.get("name")?,
        run: row.get("run_id")?,
        number: row.get("number")?,
        rollback_to: row.optional("rollback_to")?,
        status: row.get("status")?,
        approval: row.json("approval")?,
        started_at: row.get("started_at")?,
        finished_at: row.optional("finished_at")?,
    })
}

macro_rules! select_deployments {
    ($rest:literal) => {
        sql(concat!(
            "SELECT d.*, pipelines.name FROM deployments d JOIN pipelines ON pipelines.id = d.pipeline_id ",
            $rest
        ))
    };
}

impl Db {
    pub async fn environment(&mut self, name: &str) -> Result<Option<EnvironmentRecord>> {
        sql("SELECT * FROM environments WHERE name = $1").with(name).optional(self, environment).await
    }

    pub async fn environments(&mut self) -> Result<Vec<EnvironmentRecord>> {
        sql("SELECT * FROM environments ORDER BY name").all(self, environment).await
    }

    /// The runs with a stage that is waiting to enter an environment, or is queued to.
    pub async fn runs_at_doors(&mut self, environment: Option<&str>) -> Result<Vec<RunId>> {
        sql("SELECT DISTINCT run_id FROM stages WHERE asks_for IS NOT NULL AND asks_for = COALESCE($1, asks_for) ORDER BY run_id")
            .with(environment)
            .all(self, |row| row.get("run_id"))
            .await
    }

    /// Newest first.
    pub async fn deployments(
        &mut self,
        environment: &str,
        before: Option<i64>,
        limit: usize,
    ) -> Result<Vec<DeploymentRecord>> {
        let query = select_deployments!("WHERE environment = $1 AND d.id < $2 ORDER BY d.id DESC LIMIT $3");
        query.with(environment).with(before.unwrap_or(i64::MAX)).with(limit).all(self, deployment).await
    }

    /// For each pipeline the last that passed.
    pub async fn current_deployments(&mut self, environment: &str) -> Result<Vec<DeploymentRecord>> {
        let query = select_deployments!(
            "WHERE d.id IN (SELECT (SELECT id FROM deployments WHERE environment = $1 AND pipeline_id = p.id AND status = 'passed'
                                    ORDER BY id DESC LIMIT 1) FROM pipelines p) ORDER BY name"
        );
        query.with(environment).all(self, deployment).await
    }

    /// For each pipeline the last, if need be without those that passed.
    pub async fn last_deployments(&mut self, environment: &str, with_passed: bool) -> Result<Vec<DeploymentRecord>> {
        let query = select_deployments!(
            "WHERE d.id IN (SELECT (SELECT MAX(id) FROM deployments WHERE environment = $1 AND pipeline_id = p.id) FROM pipelines p)
               AND ($2 = 1 OR status <> 'passed') ORDER BY name"
        );
        query.with(environment).with(with_passed).all(self, deployment).await
    }

    /// The last that passed, among those of what the runs with these numbers built.
    pub async fn passed_deployment(
        &mut self,
        environment: &str,
        pipeline: &str,
        origins: std::ops::RangeInclusive<i64>,
    ) -> Result<Option<DeploymentRecord>> {
        let query = select_deployments!(
            "WHERE environment = $1 AND d.pipeline_id = (SELECT id FROM pipelines WHERE name = $2) AND status = 'passed' AND COALESCE(rollback_to, number) BETWEEN $3 AND $4
             ORDER BY d.id DESC LIMIT 1"
        );
        query
            .with(environment)
            .with(pipeline)
            .with(*origins.start())
            .with(*origins.end())
            .optional(self, deployment)
            .await
    }

    /// The first that passed with what the run of that number, or a later one on its ref, built.
    ///
    /// The idle operators keep SQLite from going through all the environment's deployments.
    pub async fn first_deployment_since(
        &mut self,
        environment: &str,
        run: &RunRecord,
    ) -> Result<Option<DeploymentRecord>> {
        let query = select_deployments!(
            "WHERE d.id = (SELECT MIN(later.id + 0) FROM runs CROSS JOIN deployments later
                           WHERE later.run_id = runs.id AND runs.pipeline_id = (SELECT id FROM pipelines WHERE name = $2)
                             AND runs.number >= $3 AND COALESCE(git_ref, '') = $4
                             AND environment || '' = $1 AND later.status = 'passed' AND rollback_to IS NULL)"
        );
        let name = &run.identity.name;
        query
            .with(environment)
            .with(name.pipeline.as_str())
            .with(name.number)
            .with(run.git_ref().unwrap_or_default())
            .optional(self, deployment)
            .await
    }

    /// What the run's stages had made when it was last deployed whole.
    pub async fn deployed_products(&mut self, environment: &str, run: RunId) -> Result<Vec<Products>> {
        sql("SELECT products FROM deployments WHERE environment = $1 AND run_id = $2 AND status = 'passed' ORDER BY id DESC LIMIT 1")
            .with(environment)
            .with(run)
            .one(self, |row| row.json("products"))
            .await
    }

    /// A deployment that the run must not go over: one after its own, or one of a later run.
    ///
    /// A rollback has the highest number and the oldest content. So it overtakes only the runs that
    /// it has replaced, and whatever is deployed after it was asked for overtakes it.
    pub async fn overtaker(&mut self, environment: &str, run: &RunRecord) -> Result<Option<RunName>> {
        let query = select_deployments!(
            "WHERE environment = $1 AND d.pipeline_id = (SELECT id FROM pipelines WHERE name = $2) AND run_id <> $3
               AND (d.id > (SELECT MAX(id) FROM deployments WHERE run_id = $3 AND environment = $1)
                    OR (rollback_to IS NULL AND number > $4) OR started_at > $5)
             ORDER BY d.id DESC LIMIT 1"
        );
        let (name, asked_at) = (&run.identity.name, run.plan.definition.rollback.as_ref().map(|_| run.created_at));
        let query = query.with(environment).with(name.pipeline.as_str()).with(run.id).with(name.number).with(asked_at);
        Ok(query.optional(self, deployment).await?.map(|it| RunName { pipeline: it.pipeline, number: it.number }))
    }

    /// Each with its pipeline.
    pub async fn schemas(&mut self, environment: &str) -> Result<Vec<(String, Schema)>> {
        let query = sql("SELECT * FROM schemas WHERE environment = $1 ORDER BY pipeline, path").with(environment);
        query.all(self, |row| Ok((row.get("pipeline")?, row.json("body")?))).await
    }
}

impl Tx {
    /// One writer at a time decides about all of them.
    pub async fn lock_environments(&mut self) -> Result<()> {
        self.announce(Topic::Environments);
        self.announce(Topic::Anything);
        sql("UPDATE environments SET holder = holder").run(self).await.map(drop)
    }

    pub async fn put_environment(&mut self, environment: &Environment) -> Result<()> {
        let query =
            sql("INSERT INTO environments (name, body) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET body = $2");
        query.with(environment.name.as_str()).with(json(environment)?).run(self).await.map(drop)
    }

    pub async fn remove_environment(&mut self, name: &str) -> Result<()> {
        sql("DELETE FROM environments WHERE name = $1").with(name).run(self).await.map(drop)
    }

    pub async fn set_holder(&mut self, environment: &str, run: Option<RunId>) -> Result<()> {
        sql("UPDATE environments SET holder = $1 WHERE name = $2").with(run).with(environment).run(self).await.map(drop)
    }

    /// For when one of the run's stages in the environment has changed.
    pub(super) async fn note_deployment(&mut self, run: &RunRecord, environment: &str, now: Timestamp) -> Result<()> {
        self.announce(Topic::Environments);
        if pipeline_core::names::is_internal(&run.identity.name.pipeline) {
            return Ok(());
        }
        let status = run.state.deployment(&run.plan, environment);
        let rollback = run.plan.definition.rollback.as_ref();
        let approval = run.state.stages_in(&run.plan, environment).find_map(|stage| stage.gate.approval.as_ref());
        let approval = approval.or_else(|| rollback?.approval.as_ref());
        let lead_time = if status == Status::Passed {
            Some(now.since(self.median_commit_time(run, environment).await?).as_millis() as u64)
        } else {
            None
        };
        let query = if status.is_finished() {
            sql("UPDATE deployments SET status = $4, finished_at = $3, products = $5, lead_time = $6 WHERE environment = $1 AND run_id = $2 AND finished_at IS NULL")
                .with(environment).with(run.id).with(now).with(status).with(json(&Vec::from_iter(run.state.stages.iter().map(|stage| &stage.products)))?).with(lead_time)
        } else if run.state.stages_in(&run.plan, environment).any(|stage| stage.status == Status::Running) {
            sql("INSERT INTO deployments (environment, pipeline_id, run_id, number, rollback_to, status, started_at, approval)
                 SELECT $1, pipeline_id, id, number, $4, 'running', $3, $5 FROM runs WHERE id = $2
                 AND NOT EXISTS (SELECT 1 FROM deployments WHERE environment = $1 AND run_id = $2 AND finished_at IS NULL)")
                .with(environment).with(run.id).with(now).with(rollback.map(|rollback| rollback.to)).with(approval.map(json).transpose()?)
        } else {
            return Ok(());
        };
        query.run(self).await.map(drop)
    }

    pub async fn put_schema(&mut self, environment: &str, pipeline: &str, schema: &Schema) -> Result<()> {
        sql("INSERT INTO schemas (environment, pipeline, path, body) VALUES ($1, $2, $3, $4)
             ON CONFLICT (environment, pipeline, path) DO UPDATE SET body = $4")
        .with(environment)
        .with(pipeline)
        .with(schema.path.as_str())
        .with(json(schema)?)
        .run(self)
        .await
        .map(drop)
    }
}
