//! Fleets that may have hosts. A row goes only when its hosts have.

use pipeline_core::api::FleetEntry;
use pipeline_core::fleet::{Fleet, FleetState};
use pipeline_core::ids::{RunId, RunName};
use pipeline_core::names;
use pipeline_core::run::Status;
use pipeline_core::time::Timestamp;

use crate::database::{Db, Topic, Tx, to_json};
use crate::error::Result;

/// A stage of a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StageId {
    pub run: RunId,
    pub stage: usize,
}

#[derive(Debug, Clone)]
pub struct FleetRecord {
    pub fleet: Fleet,
    pub pipeline: String,
    pub origin: StageId,
    pub origin_run: RunName,
    pub holder: StageId,
    pub holder_run: RunName,
    pub holder_status: Status,
    pub cleanups: u32,
    pub last_cleanup_at: Option<Timestamp>,
}

impl FleetRecord {
    /// Whether a stage that has not ended is creating or destroying it.
    pub fn is_changing(&self) -> bool {
        self.fleet.state != FleetState::Ready && !self.holder_status.is_finished()
    }

    /// A holder that is only queued is not waited for: it may need the very slot of the one who waits.
    pub fn is_busy_for(&self, stage: StageId) -> bool {
        self.is_changing() && self.holder_status == Status::Running && self.holder != stage
    }

    pub fn entry(self) -> FleetEntry {
        let cleanup = names::is_cleanup(&self.holder_run.pipeline).then_some(self.holder_run);
        FleetEntry {
            fleet: self.fleet,
            pipeline: self.pipeline,
            run: self.origin_run.number,
            made_by: self.origin_run,
            cleanup,
        }
    }
}

macro_rules! select_fleets {
    ($rest:literal $(, $parameter:expr)* $(,)?) => {
        query!(FleetRow, concat!(
            "SELECT fleets.*, origin.number AS origin_number, holder.number AS holder_number,
             maker.name AS origin_pipeline, pipelines.name AS holder_pipeline, stages.status AS holder_status
             FROM fleets JOIN runs origin ON origin.id = origin_run JOIN runs holder ON holder.id = holder_run
             JOIN pipelines ON pipelines.id = holder.pipeline_id
             JOIN pipelines maker ON maker.id = origin.pipeline_id
             JOIN stages ON stages.run_id = holder_run AND stages.position = holder_stage ",
            $rest
        ) $(, $parameter)*)
    };
}

struct FleetRow {
    body: Fleet,
    pipeline: String,
    origin_run: RunId,
    origin_stage: usize,
    origin_pipeline: String,
    origin_number: i64,
    holder_run: RunId,
    holder_stage: usize,
    holder_pipeline: String,
    holder_number: i64,
    holder_status: Status,
    cleanups: u32,
    last_cleanup_at: Option<Timestamp>,
}

row!(FleetRow {
    body as Json,
    pipeline,
    origin_run,
    origin_stage,
    origin_pipeline,
    origin_number,
    holder_run,
    holder_stage,
    holder_pipeline,
    holder_number,
    holder_status,
    cleanups,
    last_cleanup_at,
});

impl From<FleetRow> for FleetRecord {
    fn from(row: FleetRow) -> Self {
        Self {
            fleet: row.body,
            pipeline: row.pipeline,
            origin: StageId { run: row.origin_run, stage: row.origin_stage },
            origin_run: RunName { pipeline: row.origin_pipeline, number: row.origin_number },
            holder: StageId { run: row.holder_run, stage: row.holder_stage },
            holder_run: RunName { pipeline: row.holder_pipeline, number: row.holder_number },
            holder_status: row.holder_status,
            cleanups: row.cleanups,
            last_cleanup_at: row.last_cleanup_at,
        }
    }
}

impl Db {
    pub async fn fleets(&mut self) -> Result<Vec<FleetRecord>> {
        select_fleets!("ORDER BY fleets.pipeline, origin_run, fleets.name")
            .all(self)
            .await
            .map(|rows| rows.into_iter().map(FleetRecord::from).collect())
    }

    pub async fn fleet(&mut self, id: &str) -> Result<Option<FleetRecord>> {
        select_fleets!("WHERE fleets.id = $1", id).optional(self).await.map(|row| row.map(FleetRecord::from))
    }

    /// What a name means to a run: its own fleet, else the pipeline's kept one. To a clean-up it
    /// means the fleet that it was started for.
    pub async fn fleet_named(&mut self, pipeline: &str, run: RunId, name: &str) -> Result<Option<FleetRecord>> {
        let query = select_fleets!(
            "WHERE fleets.name = $1 AND (holder_run = $3 OR (fleets.pipeline = $2 AND scope IN (0, $3)))
             ORDER BY scope DESC LIMIT 1",
            name,
            pipeline,
            run
        );
        query.optional(self).await.map(|row| row.map(FleetRecord::from))
    }
}

impl Tx {
    /// Keeps others from changing the fleet until the commit.
    pub async fn lock_fleet(&mut self, id: &str) -> Result<Option<FleetRecord>> {
        statement!("UPDATE fleets SET cleanups = cleanups WHERE id = $1", id).execute(self).await?;
        self.fleet(id).await
    }

    /// Returns `false` if the name or the id is taken.
    pub async fn add_fleet(&mut self, pipeline: &str, fleet: &Fleet, origin: StageId) -> Result<bool> {
        self.announce(Topic::Anything);
        statement!(
            "INSERT INTO fleets (id, pipeline, scope, name, body, origin_run, origin_stage, holder_run,
             holder_stage)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $6, $7) ON CONFLICT DO NOTHING",
            fleet.id,
            pipeline,
            if fleet.kept { RunId(0) } else { origin.run },
            fleet.name,
            to_json(fleet)?,
            origin.run,
            origin.stage
        )
        .changes_rows(self)
        .await
    }

    pub async fn update_fleet(&mut self, fleet: &Fleet, holder: StageId) -> Result<()> {
        self.announce(Topic::Anything);
        let statement = statement!(
            "UPDATE fleets SET body = $1, holder_run = $2, holder_stage = $3 WHERE id = $4",
            to_json(fleet)?,
            holder.run,
            holder.stage,
            fleet.id
        );
        statement.execute(self).await
    }

    pub async fn count_cleanup(&mut self, id: &str, now: Timestamp) -> Result<()> {
        let statement =
            statement!("UPDATE fleets SET cleanups = cleanups + 1, last_cleanup_at = $1 WHERE id = $2", now, id);
        statement.execute(self).await
    }

    pub async fn remove_fleet(&mut self, id: &str) -> Result<()> {
        self.announce(Topic::Anything);
        statement!("DELETE FROM fleets WHERE id = $1", id).execute(self).await
    }
}
