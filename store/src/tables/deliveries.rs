//! The webhook deliveries that have arrived, and what became of them.

use pipeline_core::api::{Delivery, DeliveryOutcome};
use pipeline_core::formats::webhooks::{Forge, Hint};
use pipeline_core::time::Timestamp;

use super::PipelineRecord;
use crate::database::{Db, Topic, Tx, to_json};
use crate::error::Result;

struct DeliveryRow {
    id: i64,
    repository: String,
    received_at: Timestamp,
    name: String,
    body: (Forge, String, Vec<Hint>),
    outcomes: Option<Vec<DeliveryOutcome>>,
}

row!(DeliveryRow { id, repository, received_at, name, body as Json, outcomes as Json });

impl From<DeliveryRow> for Delivery {
    fn from(row: DeliveryRow) -> Self {
        let (forge, forge_id, hints) = row.body;
        Self {
            id: row.id,
            received_at: row.received_at,
            pipeline: row.name,
            outcomes: row.outcomes,
            forge,
            forge_id,
            hints,
        }
    }
}

macro_rules! select_deliveries {
    ($rest:literal $(, $parameter:expr)* $(,)?) => {
        query!(DeliveryRow, concat!(
            "SELECT deliveries.*, pipelines.name FROM deliveries JOIN pipelines ON pipelines.id = pipeline_id ",
            $rest
        ) $(, $parameter)*)
    };
}

impl Db {
    /// Newest first.
    pub async fn deliveries(&mut self, repository: &str, before: Option<i64>, limit: usize) -> Result<Vec<Delivery>> {
        let query = select_deliveries!(
            "WHERE repository = $1 AND deliveries.id < $2 ORDER BY deliveries.id DESC LIMIT $3",
            repository,
            before.unwrap_or(i64::MAX),
            limit
        );
        query.all(self).await.map(|rows| rows.into_iter().map(Delivery::from).collect())
    }

    /// Those that have not been dealt with, oldest first, each with its repository.
    pub async fn open_deliveries(&mut self) -> Result<Vec<(String, Delivery)>> {
        let query = select_deliveries!("WHERE outcomes IS NULL ORDER BY deliveries.id");
        Ok(query.all(self).await?.into_iter().map(|row| (row.repository.clone(), row.into())).collect())
    }
}

impl Tx {
    /// Returns its id.
    pub async fn add_delivery(
        &mut self,
        pipeline: &PipelineRecord,
        repository: &str,
        delivery: &Delivery,
    ) -> Result<i64> {
        self.announce(Topic::Triggers);
        self.announce(Topic::Anything);
        query!(
            i64,
            "INSERT INTO deliveries (pipeline_id, repository, received_at, body, outcomes)
             VALUES ($1, $2, $3, $4, $5) RETURNING id",
            pipeline.id,
            repository,
            delivery.received_at,
            to_json(&(delivery.forge, &delivery.forge_id, &delivery.hints))?,
            delivery.outcomes.as_ref().map(to_json).transpose()?
        )
        .one(self)
        .await
    }

    pub async fn close_delivery(&mut self, id: i64, outcomes: &[DeliveryOutcome]) -> Result<()> {
        self.announce(Topic::Anything);
        statement!("UPDATE deliveries SET outcomes = $1 WHERE id = $2", to_json(&outcomes)?, id).execute(self).await
    }

    pub async fn forget_deliveries(&mut self, before: Timestamp) -> Result<()> {
        statement!("DELETE FROM deliveries WHERE received_at < $1", before).long_running().execute(self).await
    }
}
