//! The state of topologies, each in one environment.

use pipeline_core::ids::AttemptId;
use pipeline_core::time::Timestamp;
use pipeline_core::topology::Topology;

use super::sql::{Row, json, sql};
use super::{Db, StageId, Topic, Tx};
use crate::error::Result;

#[derive(Debug, Clone)]
pub struct TopologyRecord {
    pub environment: String,
    pub pipeline: String,
    pub topology: Topology,
    /// The stage that applied its model.
    pub origin: StageId,
    pub origin_number: i64,
    /// The attempt that has taken it, if that is still running.
    pub holder: Option<AttemptId>,
    pub changed_at: Timestamp,
}

fn topology(row: &Row) -> Result<TopologyRecord> {
    Ok(TopologyRecord {
        environment: row.get("environment")?,
        pipeline: row.get("pipeline")?,
        topology: row.json("body")?,
        origin: StageId { run: row.get("origin_run")?, stage: row.get("origin_stage")? },
        origin_number: row.get("number")?,
        holder: row.optional("running")?,
        changed_at: row.get("changed_at")?,
    })
}

impl Db {
    pub async fn topologies(&mut self, environment: &str) -> Result<Vec<TopologyRecord>> {
        sql("SELECT topologies.*, runs.number, attempts.id AS running FROM topologies JOIN runs ON runs.id = origin_run
             LEFT JOIN attempts ON attempts.id = holder AND attempts.status = 'running'
             WHERE environment = $1 ORDER BY pipeline, name")
        .with(environment)
        .all(self, topology)
        .await
    }
}

impl Tx {
    /// One without instances is removed.
    pub async fn put_topology(&mut self, record: &TopologyRecord) -> Result<()> {
        self.announce(Topic::Anything);
        let key = |text| {
            sql(text)
                .with(record.environment.as_str())
                .with(record.pipeline.as_str())
                .with(record.topology.name.as_str())
        };
        if record.topology.instances.is_empty() {
            return key("DELETE FROM topologies WHERE environment = $1 AND pipeline = $2 AND name = $3")
                .run(self)
                .await
                .map(drop);
        }
        key("INSERT INTO topologies (environment, pipeline, name, body, origin_run, origin_stage, holder, changed_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT (environment, pipeline, name)
             DO UPDATE SET body = $4, origin_run = $5, origin_stage = $6, holder = $7, changed_at = $8")
        .with(json(&record.topology)?)
        .with(record.origin.run)
        .with(record.origin.stage)
        .with(record.holder)
        .with(record.changed_at)
        .run(self)
        .await
        .map(drop)
    }
}
