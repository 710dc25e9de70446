//! Pipelines and their definitions. A definition is stored once, under its digest.

use std::sync::Arc;

use pipeline_core::dag::Plan;
use pipeline_core::definition::Definition;
use pipeline_core::ids::Digest;

use super::sql::{Row, json, sql};
use super::{Db, Topic, Tx, locked, remember};
use crate::error::{Error, Result};

#[derive(Debug, Clone)]
pub struct PipelineRecord {
    pub id: i64,
    pub name: String,
    pub definition: Digest,
    /// Set if each run reads its definition from this path in the source.
    pub file: Option<String>,
}

fn pipeline(row: &Row) -> Result<PipelineRecord> {
    Ok(PipelineRecord {
        id: row.get("id")?,
        name: row.get("name")?,
        definition: row.get("definition")?,
        file: row.optional("file")?,
    })
}

impl Db {
    pub async fn pipeline(&mut self, name: &str) -> Result<Option<PipelineRecord>> {
        sql("SELECT * FROM pipelines WHERE name = $1").with(name).optional(self, pipeline).await
    }

    /// By name.
    pub async fn pipelines(&mut self) -> Result<Vec<PipelineRecord>> {
        let mut pipelines = sql("SELECT * FROM pipelines").all(self, pipeline).await?;
        pipelines.sort_by_cached_key(|pipeline| pipeline.name.to_lowercase());
        Ok(pipelines)
    }

    pub async fn plan(&mut self, definition: Digest) -> Result<Arc<Plan>> {
        if let Some(plan) = locked(&self.memory.plans).get(&definition) {
            return Ok(plan.clone());
        }
        let body = sql("SELECT body FROM definitions WHERE digest = $1")
            .with(definition)
            .one(self, |row| row.json("body"))
            .await?;
        let plan = Arc::new(Plan::new(body).map_err(Error::internal)?);
        remember(&self.memory.plans, definition, plan.clone());
        Ok(plan)
    }
}

impl Tx {
    pub async fn put_definition(&mut self, definition: &Definition) -> Result<Digest> {
        let body = json(definition)?;
        let digest = Digest::of(&body);
        sql("INSERT INTO definitions (digest, body) VALUES ($1, $2) ON CONFLICT DO NOTHING")
            .with(digest)
            .with(body)
            .run(self)
            .await?;
        Ok(digest)
    }

    /// Adds the pipeline, or replaces the one of that name and keeps its runs.
    pub async fn put_pipeline(&mut self, definition: &Definition, file: Option<&str>) -> Result<PipelineRecord> {
        let digest = self.put_definition(definition).await?;
        self.announce(Topic::Anything);
        sql("INSERT INTO pipelines (name, definition, file) VALUES ($1, $2, $3)
             ON CONFLICT (name) DO UPDATE SET definition = $2, file = $3 RETURNING *")
        .with(definition.name.as_str())
        .with(digest)
        .with(file)
        .one(self, pipeline)
        .await
    }

    /// Brings a pipeline up to date with its file, unless it has been replaced since it was read.
    pub async fn refresh_pipeline(&mut self, pipeline: &PipelineRecord, definition: Digest) -> Result<()> {
        let query = sql("UPDATE pipelines SET definition = $1 WHERE id = $2 AND definition = $3");
        query.with(definition).with(pipeline.id).with(pipeline.definition).run(self).await.map(drop)
    }

    /// Locks the pipeline, so that its runs are created one at a time.
    pub async fn next_run_number(&mut self, pipeline: &PipelineRecord) -> Result<i64> {
        let query = sql("UPDATE pipelines SET last_number = last_number + 1 WHERE id = $1 RETURNING last_number");
        query.with(pipeline.id).one(self, |row| row.get("last_number")).await
    }
}
