//! Finds the runs that have had an artifact.

use pipeline_core::ids::{Digest, RunId};
use pipeline_core::run::RunRecord;

use super::PipelineRecord;
use crate::database::Db;
use crate::error::Result;

/// Of each kind, the latest.
const MAX_RUNS: usize = 100;

impl Db {
    /// Those of the builder's pipeline that have built or reused these bytes.
    pub async fn runs_with_upload(&mut self, builder: &RunRecord, digest: Digest) -> Result<Vec<RunId>> {
        let query = query!(
            RunId,
            "SELECT DISTINCT run_id FROM uploads JOIN attempts ON attempts.id = attempt_id
             JOIN runs ON runs.id = run_id
             WHERE digest = $1 AND pipeline_id = (SELECT pipeline_id FROM runs WHERE id = $2)
             ORDER BY run_id DESC LIMIT $3",
            digest,
            builder.id,
            MAX_RUNS
        );
        query.all(self).await
    }

    /// Those that were handed the bytes: as fed runs, or as rollbacks.
    pub async fn runs_handed(
        &mut self,
        pipeline: &PipelineRecord,
        builder: &RunRecord,
        digest: Digest,
    ) -> Result<Vec<RunId>> {
        let query = query!(
            RunId,
            "SELECT id FROM runs WHERE pipeline_id = $1 AND id > $2 AND upstream LIKE $3
             ORDER BY number DESC LIMIT $4",
            pipeline.id,
            builder.id,
            format!("%{digest}%"),
            MAX_RUNS
        );
        query.long_running().all(self).await
    }
}
