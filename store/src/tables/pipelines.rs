//! Pipelines and their definitions. A definition is stored once, under its digest.

use std::sync::Arc;

use pipeline_core::dag::Plan;
use pipeline_core::definition::{Definition, Scheduled};
use pipeline_core::ids::Digest;
use pipeline_core::retention::Policy;
use pipeline_core::time::Timestamp;

use crate::database::{Db, Json, Topic, Tx, remember, to_json};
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
    /// In place of the server's policy.
    pub retention: Option<Policy>,
}

row!(PipelineRecord { id, name, definition, file, added_at, paused_by, main_ref, trouble, retention as Json });

impl Db {
    pub async fn pipeline(&mut self, name: &str) -> Result<Option<PipelineRecord>> {
        query!(PipelineRecord, "SELECT * FROM pipelines WHERE name = $1", name).optional(self).await
    }

    /// By name.
    pub async fn pipelines(&mut self) -> Result<Vec<PipelineRecord>> {
        let mut pipelines = query!(PipelineRecord, "SELECT * FROM pipelines").all(self).await?;
        pipelines.sort_by_cached_key(|pipeline| pipeline.name.to_lowercase());
        Ok(pipelines)
    }

    pub async fn plan(&mut self, definition: Digest) -> Result<Arc<Plan>> {
        if let Some(plan) = self.memory.plans.lock().get(&definition) {
            return Ok(plan.clone());
        }
        let Json(body) =
            query!(Json<Definition>, "SELECT body FROM definitions WHERE digest = $1", definition).one(self).await?;
        let plan = Arc::new(Plan::new(body).map_err(Error::internal)?);
        remember(&self.memory.plans, definition, plan.clone());
        Ok(plan)
    }
}

impl Tx {
    pub async fn put_definition(&mut self, definition: &Definition) -> Result<Digest> {
        let body = to_json(definition)?;
        let digest = Digest::of(&body);
        statement!("INSERT INTO definitions (digest, body) VALUES ($1, $2) ON CONFLICT DO NOTHING", digest, body)
            .execute(self)
            .await?;
        Ok(digest)
    }

    /// Adds the pipeline, or replaces the one of that name and keeps its runs.
    pub async fn put_pipeline(
        &mut self,
        definition: &Definition,
        file: Option<&str>,
        added_at: Timestamp,
        now: Timestamp,
    ) -> Result<PipelineRecord> {
        let digest = self.put_definition(definition).await?;
        let query = query!(
            PipelineRecord,
            "INSERT INTO pipelines (name, definition, file, added_at) VALUES ($1, $2, $3, $4)
             ON CONFLICT (name) DO UPDATE SET definition = $2, file = $3, added_at = $4 RETURNING *",
            definition.name,
            digest,
            file,
            added_at
        );
        let pipeline = query.one(self).await?;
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
        let statement = statement!(
            "UPDATE pipelines SET definition = $1 WHERE id = $2 AND definition = $3",
            digest,
            pipeline.id,
            pipeline.definition
        );
        match statement.changes_rows(self).await? {
            true => self.redefined(pipeline, definition, now).await,
            false => Ok(()),
        }
    }

    async fn redefined(&mut self, pipeline: &PipelineRecord, definition: &Definition, now: Timestamp) -> Result<()> {
        self.announce(Topic::Anything);
        self.announce(Topic::Pipelines);
        self.keep_schedules(pipeline, &definition.schedules.iter().map(Scheduled::key).collect::<Vec<_>>(), now).await
    }

    pub async fn set_paused(&mut self, pipeline: &PipelineRecord, by: Option<&str>) -> Result<()> {
        self.announce(Topic::Anything);
        self.announce(Topic::Pipelines);
        statement!("UPDATE pipelines SET paused_by = $1 WHERE id = $2", by, pipeline.id).execute(self).await
    }

    /// Also locks the pipeline.
    pub async fn set_main_ref(&mut self, pipeline: &PipelineRecord, name: Option<&str>) -> Result<()> {
        statement!("UPDATE pipelines SET main_ref = $1 WHERE id = $2", name, pipeline.id).execute(self).await
    }

    pub async fn set_trouble(&mut self, pipeline: &PipelineRecord, trouble: Option<String>) -> Result<()> {
        self.announce(Topic::Anything);
        statement!("UPDATE pipelines SET trouble = $1 WHERE id = $2", trouble, pipeline.id).execute(self).await
    }

    /// Locks the pipeline, and returns whether one of its runs has not ended.
    pub async fn has_open_runs(&mut self, pipeline: &PipelineRecord) -> Result<bool> {
        statement!("UPDATE pipelines SET last_number = last_number WHERE id = $1", pipeline.id).execute(self).await?;
        let open = statement!(
            "SELECT run_id FROM stages JOIN runs ON runs.id = run_id
             WHERE pipeline_id = $1 AND finished_at IS NULL LIMIT 1",
            pipeline.id
        );
        open.long_running().finds_rows(self).await
    }

    /// With all its runs.
    pub async fn remove_pipeline(&mut self, pipeline: &PipelineRecord) -> Result<()> {
        self.announce(Topic::Anything);
        self.announce(Topic::Pipelines);
        statement!("DELETE FROM outbox WHERE pipeline = $1", pipeline.name).long_running().execute(self).await?;
        statement!("DELETE FROM forge_records WHERE pipeline = $1", pipeline.name).long_running().execute(self).await?;
        self.release_blobs(pipeline.id, 0..=i64::MAX).await?;
        statement!("DELETE FROM runs WHERE pipeline_id = $1", pipeline.id).long_running().execute(self).await?;
        statement!("DELETE FROM pipelines WHERE id = $1", pipeline.id).long_running().execute(self).await
    }

    /// Locks the pipeline, so that its runs are created one at a time.
    pub async fn next_run_number(&mut self, pipeline: &PipelineRecord) -> Result<i64> {
        let query = query!(
            i64,
            "UPDATE pipelines SET last_number = last_number + 1 WHERE id = $1 RETURNING last_number",
            pipeline.id
        );
        query.one(self).await
    }
}
