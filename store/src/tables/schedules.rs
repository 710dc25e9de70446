//! Up to which time each schedule has been dealt with.

use pipeline_core::ids::Digest;
use pipeline_core::time::Timestamp;

use super::PipelineRecord;
use crate::database::{Db, Tx};
use crate::error::Result;

impl Db {
    pub async fn schedule_marks(&mut self, pipeline: &PipelineRecord) -> Result<Vec<(Digest, Timestamp)>> {
        let query = query!(
            (Digest, Timestamp),
            "SELECT schedule, done_until FROM schedule_marks WHERE pipeline_id = $1",
            pipeline.id
        );
        query.all(self).await
    }
}

impl Tx {
    /// Keeps the marks of these schedules, starts those that have none at `now`, and drops the rest.
    pub async fn keep_schedules(
        &mut self,
        pipeline: &PipelineRecord,
        schedules: &[Digest],
        now: Timestamp,
    ) -> Result<()> {
        let known = self.schedule_marks(pipeline).await?;
        for (gone, _) in known.iter().filter(|(schedule, _)| !schedules.contains(schedule)) {
            statement!("DELETE FROM schedule_marks WHERE pipeline_id = $1 AND schedule = $2", pipeline.id, *gone)
                .execute(self)
                .await?;
        }
        for &schedule in schedules {
            let statement = statement!(
                "INSERT INTO schedule_marks (pipeline_id, schedule, done_until) VALUES ($1, $2, $3)
                 ON CONFLICT DO NOTHING",
                pipeline.id,
                schedule,
                now
            );
            statement.execute(self).await?;
        }
        Ok(())
    }

    /// The mark does not go back, so a clock that does by a little cannot repeat a slot.
    pub async fn mark_schedule(&mut self, pipeline: &PipelineRecord, schedule: Digest, until: Timestamp) -> Result<()> {
        let statement = statement!(
            "UPDATE schedule_marks SET done_until = $1
             WHERE pipeline_id = $2 AND schedule = $3 AND done_until < $1",
            until,
            pipeline.id,
            schedule
        );
        statement.execute(self).await
    }

    pub async fn rewind_schedule(&mut self, pipeline: &PipelineRecord, schedule: Digest, to: Timestamp) -> Result<()> {
        let statement = statement!(
            "UPDATE schedule_marks SET done_until = $1 WHERE pipeline_id = $2 AND schedule = $3",
            to,
            pipeline.id,
            schedule
        );
        statement.execute(self).await
    }

    /// Of the runs that this actor made after that time.
    pub async fn forget_idempotency_keys(
        &mut self,
        pipeline: &PipelineRecord,
        by: &str,
        after: Timestamp,
    ) -> Result<()> {
        let statement = statement!(
            "UPDATE runs SET idempotency_key = NULL
             WHERE pipeline_id = $1 AND triggered_by = $2 AND created_at > $3",
            pipeline.id,
            by,
            after
        );
        statement.long_running().execute(self).await
    }
}
