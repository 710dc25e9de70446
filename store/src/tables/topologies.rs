//! The state of topologies, each in one environment.

use pipeline_core::ids::{AttemptId, RunId};
use pipeline_core::time::Timestamp;
use pipeline_topology::Topology;

use super::StageId;
use crate::database::{Db, Topic, Tx, to_json};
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

struct TopologyRow {
    environment: String,
    pipeline: String,
    body: Topology,
    origin_run: RunId,
    origin_stage: usize,
    number: i64,
    running: Option<AttemptId>,
    changed_at: Timestamp,
}

row!(TopologyRow { environment, pipeline, body as Json, origin_run, origin_stage, number, running, changed_at });

impl From<TopologyRow> for TopologyRecord {
    fn from(row: TopologyRow) -> Self {
        Self {
            environment: row.environment,
            pipeline: row.pipeline,
            topology: row.body,
            origin: StageId { run: row.origin_run, stage: row.origin_stage },
            origin_number: row.number,
            holder: row.running,
            changed_at: row.changed_at,
        }
    }
}

impl Db {
    pub async fn topologies(&mut self, environment: &str) -> Result<Vec<TopologyRecord>> {
        query!(
            TopologyRow,
            "SELECT topologies.*, runs.number, attempts.id AS running FROM topologies
             JOIN runs ON runs.id = origin_run
             LEFT JOIN attempts ON attempts.id = holder AND attempts.status = 'running'
             WHERE environment = $1 ORDER BY pipeline, name",
            environment
        )
        .all(self)
        .await
        .map(|rows| rows.into_iter().map(TopologyRecord::from).collect())
    }
}

impl Tx {
    /// One without instances is removed.
    pub async fn put_topology(&mut self, record: &TopologyRecord) -> Result<()> {
        self.announce(Topic::Anything);
        let TopologyRecord { environment, pipeline, topology, origin, .. } = record;
        let statement = if topology.instances.is_empty() {
            statement!(
                "DELETE FROM topologies WHERE environment = $1 AND pipeline = $2 AND name = $3",
                environment,
                pipeline,
                topology.name
            )
        } else {
            statement!(
                "INSERT INTO topologies (environment, pipeline, name, body, origin_run, origin_stage, holder,
                 changed_at)
                 VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT (environment, pipeline, name)
                 DO UPDATE SET body = $4, origin_run = $5, origin_stage = $6, holder = $7, changed_at = $8",
                environment,
                pipeline,
                topology.name,
                to_json(topology)?,
                origin.run,
                origin.stage,
                record.holder,
                record.changed_at
            )
        };
        statement.execute(self).await
    }
}
