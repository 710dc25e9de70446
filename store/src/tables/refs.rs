//! Where each ref of a pipeline stood when the triggers last dealt with it.

use std::collections::BTreeMap;

use super::PipelineRecord;
use crate::database::{Db, Tx};
use crate::error::Result;

#[derive(Debug, Clone, PartialEq)]
pub struct SeenRef {
    pub commit: String,
    /// What was done about it. `None` if it stood there before the pipeline watched it.
    pub verdict: Option<String>,
}

row!(SeenRef { commit = "commit_id", verdict });

impl Db {
    pub async fn seen_refs(&mut self, pipeline: &PipelineRecord) -> Result<BTreeMap<String, SeenRef>> {
        let query = query!(
            (String, String, Option<String>),
            "SELECT name, commit_id, verdict FROM seen_refs WHERE pipeline_id = $1",
            pipeline.id
        );
        Ok(query
            .all(self)
            .await?
            .into_iter()
            .map(|(name, commit, verdict)| (name, SeenRef { commit, verdict }))
            .collect())
    }

    pub async fn seen_ref(&mut self, pipeline: &PipelineRecord, name: &str) -> Result<Option<SeenRef>> {
        query!(SeenRef, "SELECT * FROM seen_refs WHERE pipeline_id = $1 AND name = $2", pipeline.id, name)
            .optional(self)
            .await
    }
}

impl Tx {
    pub async fn save_seen_ref(&mut self, pipeline: &PipelineRecord, name: &str, seen: &SeenRef) -> Result<()> {
        let statement = statement!(
            "INSERT INTO seen_refs (pipeline_id, name, commit_id, verdict) VALUES ($1, $2, $3, $4)
             ON CONFLICT (pipeline_id, name) DO UPDATE SET commit_id = $3, verdict = $4",
            pipeline.id,
            name,
            seen.commit,
            seen.verdict
        );
        statement.execute(self).await
    }

    pub async fn forget_ref(&mut self, pipeline: &PipelineRecord, name: &str) -> Result<()> {
        statement!("DELETE FROM seen_refs WHERE pipeline_id = $1 AND name = $2", pipeline.id, name).execute(self).await
    }

    pub async fn forget_refs(&mut self, pipeline: &PipelineRecord) -> Result<()> {
        statement!("DELETE FROM seen_refs WHERE pipeline_id = $1", pipeline.id).execute(self).await
    }
}
