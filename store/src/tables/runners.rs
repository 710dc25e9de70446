//! The runners that have called lately.

use pipeline_core::definition::Labels;
use pipeline_core::ids::Digest;
use pipeline_core::protocol::Runner;
use pipeline_core::time::Timestamp;

use crate::database::{Db, Topic, Tx, to_json};
use crate::error::Result;

#[derive(Debug, Clone)]
pub struct RunnerRecord {
    pub id: Digest,
    pub name: String,
    pub labels: Labels,
    pub slots: u32,
    /// False once it drains.
    pub asking: bool,
    pub drained_by: Option<String>,
    pub last_seen: Timestamp,
}

row!(RunnerRecord { id, name, labels as Json, slots, asking, drained_by, last_seen });

impl Db {
    pub async fn runners(&mut self) -> Result<Vec<RunnerRecord>> {
        query!(RunnerRecord, "SELECT * FROM runners ORDER BY name, last_seen DESC").all(self).await
    }

    pub async fn knows_session(&mut self, runner: Digest, session: Digest) -> Result<bool> {
        let statement = statement!("SELECT 1 FROM runners WHERE id = $1 AND session = $2", runner, session);
        statement.finds_rows(self).await
    }
}

impl Tx {
    /// Records the call and locks the runner, so that its claims take turns. Once its session
    /// has said that it takes no more work, a claim that arrives late cannot undo that.
    pub async fn runner_called(
        &mut self,
        runner: &Runner,
        session: Digest,
        asking: bool,
        now: Timestamp,
    ) -> Result<RunnerRecord> {
        query!(
            RunnerRecord,
            "INSERT INTO runners (id, session, name, labels, slots, asking, last_seen)
             VALUES ($1, $2, $3, $4, $5, $6, $7)
             ON CONFLICT (id) DO UPDATE SET
             asking = CASE WHEN runners.session = $2 THEN runners.asking * $6 ELSE $6 END,
             session = $2, name = $3, labels = $4, slots = $5, last_seen = $7
             RETURNING *",
            runner.id,
            session,
            runner.name,
            to_json(&runner.labels)?,
            runner.slots,
            asking,
            now
        )
        .one(self)
        .await
    }

    /// For a runner that is too busy to ask for work, or has asked in vain.
    pub async fn runner_seen(&mut self, id: Digest, now: Timestamp) -> Result<()> {
        statement!("UPDATE runners SET last_seen = $1 WHERE id = $2 AND last_seen < $1", now, id).execute(self).await
    }

    pub async fn set_drained(&mut self, id: Digest, by: Option<&str>) -> Result<()> {
        self.announce(Topic::Runners);
        self.announce(Topic::Anything);
        statement!("UPDATE runners SET drained_by = $1 WHERE id = $2", by, id).execute(self).await
    }

    pub async fn remove_runner(&mut self, id: Digest) -> Result<()> {
        self.announce(Topic::Anything);
        statement!("DELETE FROM runners WHERE id = $1", id).execute(self).await
    }

    pub async fn forget_runners(&mut self, unseen_since: Timestamp) -> Result<()> {
        statement!("DELETE FROM runners WHERE last_seen < $1", unseen_since).execute(self).await
    }
}
