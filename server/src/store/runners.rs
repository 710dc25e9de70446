//! The runners that have called lately.

use pipeline_core::definition::Labels;
use pipeline_core::ids::Digest;
use pipeline_core::protocol::Runner;
use pipeline_core::time::Timestamp;

use super::sql::{Row, json, sql};
use super::{Db, Topic, Tx};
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

fn runner(row: &Row) -> Result<RunnerRecord> {
    Ok(RunnerRecord {
        id: row.get("id")?,
        name: row.get("name")?,
        labels: row.json("labels")?,
        slots: row.get("slots")?,
        asking: row.get("asking")?,
        drained_by: row.optional("drained_by")?,
        last_seen: row.get("last_seen")?,
    })
}

impl Db {
    pub async fn runners(&mut self) -> Result<Vec<RunnerRecord>> {
        sql("SELECT * FROM runners ORDER BY name, last_seen DESC").all(self, runner).await
    }

    pub async fn knows_session(&mut self, runner: Digest, session: Digest) -> Result<bool> {
        let query = sql("SELECT 1 FROM runners WHERE id = $1 AND session = $2").with(runner).with(session);
        Ok(!query.rows(self).await?.is_empty())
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
        sql("INSERT INTO runners (id, session, name, labels, slots, asking, last_seen) VALUES ($1, $2, $3, $4, $5, $6, $7)
             ON CONFLICT (id) DO UPDATE SET
                 asking = CASE WHEN runners.session = $2 THEN runners.asking * $6 ELSE $6 END,
                 session = $2, name = $3, labels = $4, slots = $5, last_seen = $7
             RETURNING *")
        .with(runner.id)
        .with(session)
        .with(runner.name.as_str())
        .with(json(&runner.labels)?)
        .with(runner.slots)
        .with(asking)
        .with(now)
        .one(self, self::runner)
        .await
    }

    /// For a runner that is too busy to ask for work, or has asked in vain.
    pub async fn runner_seen(&mut self, id: Digest, now: Timestamp) -> Result<()> {
        sql("UPDATE runners SET last_seen = $1 WHERE id = $2 AND last_seen < $1")
            .with(now)
            .with(id)
            .run(self)
            .await
            .map(drop)
    }

    pub async fn set_drained(&mut self, id: Digest, by: Option<&str>) -> Result<()> {
        self.announce(Topic::Runners);
        self.announce(Topic::Anything);
        sql("UPDATE runners SET drained_by = $1 WHERE id = $2").with(by).with(id).run(self).await.map(drop)
    }

    pub async fn remove_runner(&mut self, id: Digest) -> Result<()> {
        self.announce(Topic::Anything);
        sql("DELETE FROM runners WHERE id = $1").with(id).run(self).await.map(drop)
    }

    pub async fn forget_runners(&mut self, unseen_since: Timestamp) -> Result<()> {
        sql("DELETE FROM runners WHERE last_seen < $1").with(unseen_since).run(self).await.map(drop)
    }
}
