//! Environments, their locks, and the state of their database schemas.

use pipeline_core::environments::Environment;
use pipeline_core::ids::RunId;
use pipeline_core::migrations::Schema;

use crate::database::{Db, Json, Topic, Tx, to_json};
use crate::error::Result;

#[derive(Debug, Clone)]
pub struct EnvironmentRecord {
    pub environment: Environment,
    pub holder: Option<RunId>,
}

row!(EnvironmentRecord { environment as Json = "body", holder });

impl Db {
    pub async fn environment(&mut self, name: &str) -> Result<Option<EnvironmentRecord>> {
        query!(EnvironmentRecord, "SELECT * FROM environments WHERE name = $1", name).optional(self).await
    }

    pub async fn environments(&mut self) -> Result<Vec<EnvironmentRecord>> {
        query!(EnvironmentRecord, "SELECT * FROM environments ORDER BY name").all(self).await
    }

    /// The runs with a stage that is waiting to enter an environment, or is queued to.
    pub async fn runs_awaiting_admission(&mut self, environment: Option<&str>) -> Result<Vec<RunId>> {
        query!(
            RunId,
            "SELECT DISTINCT run_id FROM stages WHERE asks_for IS NOT NULL AND asks_for = COALESCE($1, asks_for)
             ORDER BY run_id",
            environment
        )
        .all(self)
        .await
    }

    /// Each with its pipeline.
    pub async fn schemas(&mut self, environment: &str) -> Result<Vec<(String, Schema)>> {
        let query = query!(
            (String, Json<Schema>),
            "SELECT pipeline, body FROM schemas WHERE environment = $1 ORDER BY pipeline, path",
            environment
        );
        Ok(query.all(self).await?.into_iter().map(|(pipeline, Json(schema))| (pipeline, schema)).collect())
    }
}

impl Tx {
    /// One writer at a time decides about all of them.
    pub async fn lock_environments(&mut self) -> Result<()> {
        self.announce(Topic::Environments);
        self.announce(Topic::Anything);
        statement!("UPDATE environments SET holder = holder").execute(self).await
    }

    pub async fn put_environment(&mut self, environment: &Environment) -> Result<()> {
        let statement = statement!(
            "INSERT INTO environments (name, body) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET body = $2",
            environment.name,
            to_json(environment)?
        );
        statement.execute(self).await
    }

    pub async fn remove_environment(&mut self, name: &str) -> Result<()> {
        statement!("DELETE FROM environments WHERE name = $1", name).long_running().execute(self).await
    }

    pub async fn set_holder(&mut self, environment: &str, run: Option<RunId>) -> Result<()> {
        statement!("UPDATE environments SET holder = $1 WHERE name = $2", run, environment).execute(self).await
    }

    pub async fn put_schema(&mut self, environment: &str, pipeline: &str, schema: &Schema) -> Result<()> {
        statement!(
            "INSERT INTO schemas (environment, pipeline, path, body) VALUES ($1, $2, $3, $4)
             ON CONFLICT (environment, pipeline, path) DO UPDATE SET body = $4",
            environment,
            pipeline,
            schema.path,
            to_json(schema)?
        )
        .execute(self)
        .await
    }
}
