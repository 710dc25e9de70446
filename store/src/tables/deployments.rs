//! What has been deployed to each environment.

use std::time::Duration;

use pipeline_core::definition::Approval;
use pipeline_core::ids::{RunId, RunName};
use pipeline_core::run::{Products, RunRecord, Status};
use pipeline_core::time::Timestamp;

use crate::database::{Db, Json, Tx, to_json};
use crate::error::Result;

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

row!(DeploymentRecord {
    id,
    environment,
    pipeline = "name",
    run = "run_id",
    number,
    rollback_to,
    status,
    approval as Json,
    started_at,
    finished_at,
});

impl DeploymentRecord {
    /// The number of the run that built what it deployed.
    pub fn origin(&self) -> i64 {
        self.rollback_to.unwrap_or(self.number)
    }
}

macro_rules! select_deployments {
    ($rest:literal $(, $parameter:expr)* $(,)?) => {
        query!(DeploymentRecord, concat!(
            "SELECT d.*, pipelines.name FROM deployments d JOIN pipelines ON pipelines.id = d.pipeline_id ",
            $rest
        ) $(, $parameter)*)
    };
}

impl Db {
    /// Newest first.
    pub async fn deployments(
        &mut self,
        environment: &str,
        before: Option<i64>,
        limit: usize,
    ) -> Result<Vec<DeploymentRecord>> {
        let query = select_deployments!(
            "WHERE environment = $1 AND d.id < $2 ORDER BY d.id DESC LIMIT $3",
            environment,
            before.unwrap_or(i64::MAX),
            limit
        );
        query.all(self).await
    }

    /// For each pipeline the last that passed.
    pub async fn current_deployments(&mut self, environment: &str) -> Result<Vec<DeploymentRecord>> {
        let query = select_deployments!(
            "WHERE d.id IN (SELECT (SELECT id FROM deployments
             WHERE environment = $1 AND pipeline_id = p.id AND status = 'passed'
             ORDER BY id DESC LIMIT 1) FROM pipelines p) ORDER BY name",
            environment
        );
        query.all(self).await
    }

    /// For each pipeline the last, if need be without those that passed.
    pub async fn last_deployments(&mut self, environment: &str, with_passed: bool) -> Result<Vec<DeploymentRecord>> {
        let query = select_deployments!(
            "WHERE d.id IN (SELECT (SELECT MAX(id) FROM deployments
             WHERE environment = $1 AND pipeline_id = p.id) FROM pipelines p)
             AND ($2 = 1 OR status <> 'passed') ORDER BY name",
            environment,
            with_passed
        );
        query.all(self).await
    }

    /// The last that passed, among those of what the runs with these numbers built.
    pub async fn passed_deployment(
        &mut self,
        environment: &str,
        pipeline: &str,
        origins: std::ops::RangeInclusive<i64>,
    ) -> Result<Option<DeploymentRecord>> {
        let query = select_deployments!(
            "WHERE environment = $1 AND d.pipeline_id = (SELECT id FROM pipelines
             WHERE name = $2) AND status = 'passed' AND COALESCE(rollback_to, number) BETWEEN $3 AND $4
             ORDER BY d.id DESC LIMIT 1",
            environment,
            pipeline,
            *origins.start(),
            *origins.end()
        );
        query.optional(self).await
    }

    /// The first that passed with what the run of that number, or a later one on its ref, built.
    ///
    /// The idle operators keep SQLite from going through all the environment's deployments.
    pub async fn first_deployment_since(
        &mut self,
        environment: &str,
        run: &RunRecord,
    ) -> Result<Option<DeploymentRecord>> {
        let name = &run.identity.name;
        let query = select_deployments!(
            "WHERE d.id = (SELECT MIN(later.id + 0) FROM runs CROSS JOIN deployments later
             WHERE later.run_id = runs.id AND runs.pipeline_id = (SELECT id FROM pipelines WHERE name = $2)
             AND runs.number >= $3 AND COALESCE(git_ref, '') = $4
             AND environment || '' = $1 AND later.status = 'passed' AND rollback_to IS NULL)",
            environment,
            name.pipeline,
            name.number,
            run.git_ref().unwrap_or_default()
        );
        query.optional(self).await
    }

    /// What the run's stages had made when it was last deployed whole.
    pub async fn deployed_products(&mut self, environment: &str, run: RunId) -> Result<Vec<Products>> {
        query!(
            Json<Vec<Products>>,
            "SELECT products FROM deployments WHERE environment = $1 AND run_id = $2 AND status = 'passed'
             ORDER BY id DESC LIMIT 1",
            environment,
            run
        )
        .one(self)
        .await
        .map(|Json(products)| products)
    }

    /// A deployment that the run must not go over: one after its own, or one of a later run.
    ///
    /// A rollback has the highest number and the oldest content. So it overtakes only the runs that
    /// it has replaced, and whatever is deployed after it was asked for overtakes it.
    pub async fn overtaker(&mut self, environment: &str, run: &RunRecord) -> Result<Option<RunName>> {
        let name = &run.identity.name;
        let asked_at = run.plan.definition.rollback.as_ref().map(|_| run.created_at);
        let query = select_deployments!(
            "WHERE environment = $1 AND d.pipeline_id = (SELECT id FROM pipelines
             WHERE name = $2) AND run_id <> $3
             AND (d.id > (SELECT MAX(id) FROM deployments WHERE run_id = $3 AND environment = $1)
             OR (rollback_to IS NULL AND number > $4) OR started_at > $5)
             ORDER BY d.id DESC LIMIT 1",
            environment,
            name.pipeline,
            run.id,
            name.number,
            asked_at
        );
        Ok(query.optional(self).await?.map(|it| RunName { pipeline: it.pipeline, number: it.number }))
    }
}

impl Tx {
    /// Does nothing if the run's deployment to the environment is under way already.
    pub async fn start_deployment(
        &mut self,
        run: &RunRecord,
        environment: &str,
        approval: Option<&Approval>,
        now: Timestamp,
    ) -> Result<()> {
        let rollback_to = run.plan.definition.rollback.as_ref().map(|rollback| rollback.to);
        let statement = statement!(
            "INSERT INTO deployments (environment, pipeline_id, run_id, number, rollback_to, status, started_at,
             approval)
             SELECT $1, pipeline_id, id, number, $4, 'running', $3, $5 FROM runs WHERE id = $2
             AND NOT EXISTS (SELECT 1 FROM deployments
             WHERE environment = $1 AND run_id = $2 AND finished_at IS NULL)",
            environment,
            run.id,
            now,
            rollback_to,
            approval.map(to_json).transpose()?
        );
        statement.execute(self).await
    }

    /// Does nothing unless the run's deployment to the environment is under way.
    pub async fn finish_deployment(
        &mut self,
        run: &RunRecord,
        environment: &str,
        status: Status,
        lead_time: Option<Duration>,
        now: Timestamp,
    ) -> Result<()> {
        let products = Vec::from_iter(run.state.stages.iter().map(|stage| &stage.products));
        let statement = statement!(
            "UPDATE deployments SET status = $4, finished_at = $3, products = $5, lead_time = $6
             WHERE environment = $1 AND run_id = $2 AND finished_at IS NULL",
            environment,
            run.id,
            now,
            status,
            to_json(&products)?,
            lead_time.map(|time| time.as_millis() as u64)
        );
        statement.execute(self).await
    }
}
