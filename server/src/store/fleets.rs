//! Fleets that may have hosts. A row goes only when its hosts have.

use pipeline_core::fleet::Fleet;
use pipeline_core::ids::{RunId, RunName};
use pipeline_core::run::Status;
use pipeline_core::time::Timestamp;

use super::sql::{Row, json, sql};
use super::{Db, Topic, Tx};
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

macro_rules! select_fleets {
    ($rest:literal) => {
        sql(concat!(
            "SELECT fleets.*, origin.number AS origin_number, holder.number AS holder_number,
                    maker.name AS origin_pipeline, pipelines.name AS holder_pipeline, stages.status AS holder_status
             FROM fleets JOIN runs origin ON origin.id = origin_run JOIN runs holder ON holder.id = holder_run
             JOIN pipelines ON pipelines.id = holder.pipeline_id JOIN pipelines maker ON maker.id = origin.pipeline_id
             JOIN stages ON stages.run_id = holder_run AND stages.position = holder_stage ",
            $rest
        ))
    };
}

fn fleet(row: &Row) -> Result<FleetRecord> {
    Ok(FleetRecord {
        fleet: row.json("body")?,
        pipeline: row.get("pipeline")?,
        origin: StageId { run: row.get("origin_run")?, stage: row.get("origin_stage")? },
        origin_run: RunName { pipeline: row.get("origin_pipeline")?, number: row.get("origin_number")? },
        holder: StageId { run: row.get("holder_run")?, stage: row.get("holder_stage")? },
        holder_run: RunName { pipeline: row.get("holder_pipeline")?, number: row.get("holder_number")? },
        holder_status: row.get("holder_status")?,
        cleanups: row.get("cleanups")?,
        last_cleanup_at: row.optional("last_cleanup_at")?,
    })
}

impl Db {
    pub async fn fleets(&mut self) -> Result<Vec<FleetRecord>> {
        select_fleets!("ORDER BY fleets.pipeline, origin_run, fleets.name").all(self, fleet).await
    }

    pub async fn fleet(&mut self, id: &str) -> Result<Option<FleetRecord>> {
        select_fleets!("WHERE fleets.id = $1").with(id).optional(self, fleet).await
    }

    /// What a name means to a run: its own fleet, else the pipeline's kept one. To a clean-up it
    /// means the fleet that it was started for.
    pub async fn fleet_named(&mut self, pipeline: &str, run: RunId, name: &str) -> Result<Option<FleetRecord>> {
        let query = select_fleets!(
            "WHERE fleets.name = $1 AND (holder_run = $3 OR (fleets.pipeline = $2 AND scope IN (0, $3)))
             ORDER BY scope DESC LIMIT 1"
        );
        query.with(name).with(pipeline).with(run).optional(self, fleet).await
    }
}

impl Tx {
    /// Keeps others from changing the fleet until the commit.
    pub async fn lock_fleet(&mut self, id: &str) -> Result<Option<FleetRecord>> {
        sql("UPDATE fleets SET cleanups = cleanups WHERE id = $1").with(id).run(self).await?;
        self.fleet(id).await
    }

    /// Returns `false` if the name or the id is taken.
    pub async fn add_fleet(&mut self, pipeline: &str, fleet: &Fleet, origin: StageId) -> Result<bool> {
        self.announce(Topic::Anything);
        sql("INSERT INTO fleets (id, pipeline, scope, name, body, origin_run, origin_stage, holder_run, holder_stage)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $6, $7) ON CONFLICT DO NOTHING")
        .with(fleet.id.as_str())
        .with(pipeline)
        .with(if fleet.kept { RunId(0) } else { origin.run })
        .with(fleet.name.as_str())
        .with(json(fleet)?)
        .with(origin.run)
        .with(origin.stage)
        .run(self)
        .await
    }

    pub async fn update_fleet(&mut self, fleet: &Fleet, holder: StageId) -> Result<()> {
        self.announce(Topic::Anything);
        let query = sql("UPDATE fleets SET body = $1, holder_run = $2, holder_stage = $3 WHERE id = $4");
        query.with(json(fleet)?).with(holder.run).with(holder.stage).with(fleet.id.as_str()).run(self).await.map(drop)
    }

    pub async fn count_cleanup(&mut self, id: &str, now: Timestamp) -> Result<()> {
        let query = sql("UPDATE fleets SET cleanups = cleanups + 1, last_cleanup_at = $1 WHERE id = $2");
        query.with(now).with(id).run(self).await.map(drop)
    }

    pub async fn remove_fleet(&mut self, id: &str) -> Result<()> {
        self.announce(Topic::Anything);
        sql("DELETE FROM fleets WHERE id = $1").with(id).run(self).await.map(drop)
    }
}
