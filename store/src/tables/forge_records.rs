//! What a pipeline's forge was last told. Losing a record costs only a repeated status or a second comment.

use pipeline_core::time::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::database::{Db, Topic, Tx, to_json};
use crate::error::{Error, Result};

impl Db {
    pub async fn forge_record<T: DeserializeOwned>(&mut self, pipeline: &str, name: &str) -> Result<Option<T>> {
        let query = query!(String, "SELECT body FROM forge_records WHERE pipeline = $1 AND name = $2", pipeline, name);
        query.optional(self).await?.map(|body| serde_json::from_str(&body).map_err(Error::internal)).transpose()
    }
}

impl Tx {
    pub async fn put_forge_record(
        &mut self,
        pipeline: &str,
        name: &str,
        record: &(impl Serialize + Sync),
        expires_at: Timestamp,
    ) -> Result<()> {
        let statement = statement!(
            "INSERT INTO forge_records (pipeline, name, body, expires_at) VALUES ($1, $2, $3, $4)
             ON CONFLICT (pipeline, name) DO UPDATE SET body = $3, expires_at = $4",
            pipeline,
            name,
            to_json(record)?,
            expires_at
        );
        statement.execute(self).await
    }

    pub async fn remove_forge_record(&mut self, pipeline: &str, name: &str) -> Result<()> {
        self.announce(Topic::Anything);
        statement!("DELETE FROM forge_records WHERE pipeline = $1 AND name = $2", pipeline, name).execute(self).await
    }

    pub async fn forget_forge_records(&mut self, now: Timestamp) -> Result<()> {
        statement!("DELETE FROM forge_records WHERE expires_at < $1", now).long_running().execute(self).await
    }
}
