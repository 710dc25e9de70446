//! What the triggers have dealt with: refs, the slots of schedules, and deliveries.

use std::collections::BTreeMap;

use pipeline_core::api::{Delivery, DeliveryOutcome};
use pipeline_core::ids::Digest;
use pipeline_core::time::Timestamp;

use super::sql::{Row, json, sql};
use super::{Db, PipelineRecord, Topic, Tx};
use crate::error::Result;

#[derive(Debug, Clone, PartialEq)]
pub struct Seen {
    pub commit: String,
    /// What was done about it. `None` if it stood there before the pipeline watched it.
    pub verdict: Option<String>,
}

fn seen(row: &Row) -> Result<Seen> {
    Ok(Seen { commit: row.get("commit_id")?, verdict: row.optional("verdict")? })
}

macro_rules! select_deliveries {
    ($rest:literal) => {
        sql(concat!(
            "SELECT deliveries.*, pipelines.name FROM deliveries JOIN pipelines ON pipelines.id = pipeline_id ",
            $rest
        ))
    };
}

fn delivery(row: &Row) -> Result<Delivery> {
    let (forge, forge_id, hints) = row.json("body")?;
    Ok(Delivery {
        id: row.get("id")?,
        received_at: row.get("received_at")?,
        pipeline: row.get("name")?,
        outcomes: row.json("outcomes")?,
        forge,
        forge_id,
        hints,
    })
}

impl Db {
    pub async fn seen_refs(&mut self, pipeline: &PipelineRecord) -> Result<BTreeMap<String, Seen>> {
        let query = sql("SELECT * FROM seen_refs WHERE pipeline_id = $1").with(pipeline.id);
        Ok(query.all(self, |row| Ok((row.get("name")?, seen(row)?))).await?.into_iter().collect())
    }

    pub async fn seen_ref(&mut self, pipeline: &PipelineRecord, name: &str) -> Result<Option<Seen>> {
        sql("SELECT * FROM seen_refs WHERE pipeline_id = $1 AND name = $2")
            .with(pipeline.id)
            .with(name)
            .optional(self, seen)
            .await
    }

    pub async fn schedule_marks(&mut self, pipeline: &PipelineRecord) -> Result<Vec<(Digest, Timestamp)>> {
        let query = sql("SELECT * FROM schedule_marks WHERE pipeline_id = $1").with(pipeline.id);
        query.all(self, |row| Ok((row.get("schedule")?, row.get("done_until")?))).await
    }

    /// Newest first.
    pub async fn deliveries(&mut self, repository: &str, before: Option<i64>, limit: usize) -> Result<Vec<Delivery>> {
        let query =
            select_deliveries!("WHERE repository = $1 AND deliveries.id < $2 ORDER BY deliveries.id DESC LIMIT $3");
        query.with(repository).with(before.unwrap_or(i64::MAX)).with(limit).all(self, delivery).await
    }

    /// Those that have not been dealt with, oldest first, each with its repository.
    pub async fn open_deliveries(&mut self) -> Result<Vec<(String, Delivery)>> {
        let query = select_deliveries!("WHERE outcomes IS NULL ORDER BY deliveries.id");
        query.all(self, |row| Ok((row.get("repository")?, delivery(row)?))).await
    }
}

impl Tx {
    /// `None` forgets the ref.
    pub async fn see_ref(&mut self, pipeline: &PipelineRecord, name: &str, seen: Option<&Seen>) -> Result<()> {
        if seen.is_none() {
            self.stop_watching(pipeline, name, "Its branch was deleted").await?;
        }
        let query = match seen {
            None => sql("DELETE FROM seen_refs WHERE pipeline_id = $1 AND name = $2").with(pipeline.id).with(name),
            Some(seen) => sql("INSERT INTO seen_refs (pipeline_id, name, commit_id, verdict) VALUES ($1, $2, $3, $4)
                               ON CONFLICT (pipeline_id, name) DO UPDATE SET commit_id = $3, verdict = $4")
            .with(pipeline.id)
            .with(name)
            .with(seen.commit.as_str())
            .with(seen.verdict.as_deref()),
        };
        query.run(self).await.map(drop)
    }

    pub async fn forget_refs(&mut self, pipeline: &PipelineRecord) -> Result<()> {
        sql("DELETE FROM seen_refs WHERE pipeline_id = $1").with(pipeline.id).run(self).await.map(drop)
    }

    /// Keeps the marks of these schedules, starts those that have none at `now`, and drops the rest.
    pub async fn keep_schedules(
        &mut self,
        pipeline: &PipelineRecord,
        schedules: &[Digest],
        now: Timestamp,
    ) -> Result<()> {
        let known = self.schedule_marks(pipeline).await?;
        for (gone, _) in known.iter().filter(|(schedule, _)| !schedules.contains(schedule)) {
            sql("DELETE FROM schedule_marks WHERE pipeline_id = $1 AND schedule = $2")
                .with(pipeline.id)
                .with(*gone)
                .run(self)
                .await?;
        }
        for &schedule in schedules {
            let query = sql(
                "INSERT INTO schedule_marks (pipeline_id, schedule, done_until) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
            );
            query.with(pipeline.id).with(schedule).with(now).run(self).await?;
        }
        Ok(())
    }

    /// The mark does not go back, so a clock that does by a little cannot repeat a slot.
    pub async fn mark_schedule(&mut self, pipeline: &PipelineRecord, schedule: Digest, until: Timestamp) -> Result<()> {
        let query = sql(
            "UPDATE schedule_marks SET done_until = $1 WHERE pipeline_id = $2 AND schedule = $3 AND done_until < $1",
        );
        query.with(until).with(pipeline.id).with(schedule).run(self).await.map(drop)
    }

    pub async fn rewind_schedule(&mut self, pipeline: &PipelineRecord, schedule: Digest, to: Timestamp) -> Result<()> {
        let query = sql("UPDATE schedule_marks SET done_until = $1 WHERE pipeline_id = $2 AND schedule = $3");
        query.with(to).with(pipeline.id).with(schedule).run(self).await.map(drop)
    }

    /// Of the runs that this actor made after that time.
    pub async fn forget_idempotency_keys(
        &mut self,
        pipeline: &PipelineRecord,
        by: &str,
        after: Timestamp,
    ) -> Result<()> {
        let query = sql(
            "UPDATE runs SET idempotency_key = NULL WHERE pipeline_id = $1 AND triggered_by = $2 AND created_at > $3",
        );
        query.with(pipeline.id).with(by).with(after).run(self).await.map(drop)
    }

    /// Returns its id.
    pub async fn add_delivery(
        &mut self,
        pipeline: &PipelineRecord,
        repository: &str,
        delivery: &Delivery,
    ) -> Result<i64> {
        self.announce(Topic::Triggers);
        self.announce(Topic::Anything);
        sql("INSERT INTO deliveries (pipeline_id, repository, received_at, body, outcomes) VALUES ($1, $2, $3, $4, $5) RETURNING id")
            .with(pipeline.id)
            .with(repository)
            .with(delivery.received_at)
            .with(json(&(delivery.forge, &delivery.forge_id, &delivery.hints))?)
            .with(delivery.outcomes.as_ref().map(json).transpose()?)
            .one(self, |row| row.get("id"))
            .await
    }

    pub async fn close_delivery(&mut self, id: i64, outcomes: &[DeliveryOutcome]) -> Result<()> {
        self.announce(Topic::Anything);
        sql("UPDATE deliveries SET outcomes = $1 WHERE id = $2")
            .with(json(&outcomes)?)
            .with(id)
            .run(self)
            .await
            .map(drop)
    }

    pub async fn forget_deliveries(&mut self, before: Timestamp) -> Result<()> {
        sql("DELETE FROM deliveries WHERE received_at < $1").with(before).run(self).await.map(drop)
    }
}
