//! Pipelines and their definitions. A definition is stored once, under its digest.

use std::sync::Arc;

use pipeline_core::dag::Plan;
use pipeline_core::definition::{Definition, Scheduled};
use pipeline_core::ids::Digest;
use pipeline_core::time::Timestamp;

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
    /// Since when it has had its upstream pipelines. Their earlier runs do not start it.
    pub added_at: Timestamp,
    pub paused_by: Option<String>,
    /// The branch that is built when none is named, once the source has been looked at.
    pub main_ref: Option<String>,
    pub trouble: Option<String>,
}

fn pipeline(row: &Row) -> Result<PipelineRecord> {
    Ok(PipelineRecord {
        id: row.get("id")?,
        name: row.get("name")?,
        definition: row.get("definition")?,
        file: row.optional("file")?,
        added_at: row.get("added_at")?,
        paused_by: row.optional("paused_by")?,
        main_ref: row.optional("main_ref")?,
        trouble: row.optional("trouble")?,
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
    pub async fn put_pipeline(
        &mut self,
        definition: &Definition,
        file: Option<&str>,
        now: Timestamp,
    ) -> Result<PipelineRecord> {
        let mut added_at = now;
        if let Some(known) = self.pipeline(&definition.name).await?
            && self.plan(known.definition).await?.definition.upstream == definition.upstream
        {
            added_at = known.added_at;
        }
        let digest = self.put_definition(definition).await?;
        let query = sql("INSERT INTO pipelines (name, definition, file, added_at) VALUES ($1, $2, $3, $4)
                         ON CONFLICT (name) DO UPDATE SET definition = $2, file = $3, added_at = $4 RETURNING *");
        let pipeline =
            query.with(definition.name.as_str()).with(digest).with(file).with(added_at).one(self, pipeline).await?;
        self.redefined(&pipeline, definition, now).await.map(|()| pipeline)
    }

    /// Brings a pipeline up to date with its file, unless it has been replaced since it was read.
    pub async fn refresh_pipeline(
        &mut self,
        pipeline: &PipelineRecord,
        definition: &Definition,
        now: Timestamp,
    ) -> Result<()> {
        let digest = self.put_definition(definition).await?;
        let query = sql("UPDATE pipelines SET definition = $1 WHERE id = $2 AND definition = $3");
        match query.with(digest).with(pipeline.id).with(pipeline.definition).run(self).await? {
            true => self.redefined(pipeline, definition, now).await,
            false => Ok(()),
        }
    }

    async fn redefined(&mut self, pipeline: &PipelineRecord, definition: &Definition, now: Timestamp) -> Result<()> {
        self.announce(Topic::Anything);
        self.announce(Topic::Triggers);
        self.keep_schedules(pipeline, &definition.schedules.iter().map(Scheduled::key).collect::<Vec<_>>(), now).await
    }

    pub async fn set_paused(&mut self, pipeline: &PipelineRecord, by: Option<&str>) -> Result<()> {
        self.announce(Topic::Anything);
        self.announce(Topic::Triggers);
        sql("UPDATE pipelines SET paused_by = $1 WHERE id = $2").with(by).with(pipeline.id).run(self).await.map(drop)
    }

    /// Also locks the pipeline.
    pub async fn set_main_ref(&mut self, pipeline: &PipelineRecord, name: Option<&str>) -> Result<()> {
        sql("UPDATE pipelines SET main_ref = $1 WHERE id = $2").with(name).with(pipeline.id).run(self).await.map(drop)
    }

    pub async fn set_trouble(&mut self, pipeline: &PipelineRecord, trouble: Option<String>) -> Result<()> {
        self.announce(Topic::Anything);
        sql("UPDATE pipelines SET trouble = $1 WHERE id = $2").with(trouble).with(pipeline.id).run(self).await.map(drop)
    }

    /// With all its runs. Returns `false`, and removes nothing, if one of them has not ended.
    pub async fn remove_pipeline(&mut self, pipeline: &PipelineRecord) -> Result<bool> {
        self.set_main_ref(pipeline, None).await?;
        let open = sql(
            "SELECT run_id FROM stages JOIN runs ON runs.id = run_id WHERE pipeline_id = $1 AND finished_at IS NULL LIMIT 1",
        );
        if !open.with(pipeline.id).rows(self).await?.is_empty() {
            return Ok(false);
        }
        self.announce(Topic::Anything);
        sql("DELETE FROM outbox WHERE pipeline = $1").with(pipeline.name.as_str()).run(self).await?;
        self.let_go_of(pipeline.id, 0..=i64::MAX).await?;
        sql("DELETE FROM runs WHERE pipeline_id = $1").with(pipeline.id).run(self).await?;
        sql("DELETE FROM pipelines WHERE id = $1").with(pipeline.id).run(self).await
    }

    /// Locks the pipeline, so that its runs are created one at a time.
    pub async fn next_run_number(&mut self, pipeline: &PipelineRecord) -> Result<i64> {
        let query = sql("UPDATE pipelines SET last_number = last_number + 1 WHERE id = $1 RETURNING last_number");
        query.with(pipeline.id).one(self, |row| row.get("last_number")).await
    }
}
