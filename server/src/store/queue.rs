//! The queue is the stages whose status is `queued`.

use pipeline_core::definition::Labels;
use pipeline_core::ids::RunId;
use pipeline_core::run::{Event, can_take};
use pipeline_core::time::Timestamp;

use super::sql::{json, sql};
use super::{Db, Tx};
use crate::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Queued {
    /// A trial, which all other stages go before.
    pub yields: bool,
    pub since: Timestamp,
    pub run: RunId,
    pub stage: usize,
}

impl Db {
    /// Each set of labels for which some stage is queued.
    pub async fn queues(&mut self) -> Result<Vec<Labels>> {
        sql("SELECT DISTINCT runs_on FROM stages WHERE status = 'queued'").all(self, |row| row.json("runs_on")).await
    }

    /// The stages that ask for exactly these labels, longest waiting first.
    pub async fn queue(&mut self, runs_on: &Labels, limit: usize) -> Result<Vec<Queued>> {
        sql("SELECT yields, queued_at, run_id, position FROM stages WHERE status = 'queued' AND runs_on = $1
             ORDER BY yields, queued_at, run_id, position LIMIT $2")
        .with(json(runs_on)?)
        .with(limit)
        .all(self, |row| {
            Ok(Queued {
                yields: row.get("yields")?,
                since: row.get("queued_at")?,
                run: row.get("run_id")?,
                stage: row.get("position")?,
            })
        })
        .await
    }

    /// The longest waiting stages that a runner with these labels can take.
    pub async fn work_for(&mut self, offered: &Labels, limit: usize) -> Result<Vec<Queued>> {
        let mut work = Vec::new();
        for runs_on in self.queues().await?.iter().filter(|runs_on| can_take(offered, runs_on)) {
            work.extend(self.queue(runs_on, limit).await?);
        }
        work.sort();
        work.truncate(limit);
        Ok(work)
    }
}

impl Tx {
    /// Ends the stage as errored, unless it has left the queue since it was read.
    pub async fn cannot_start(&mut self, queued: Queued, reason: String, now: Timestamp) -> Result<()> {
        match self
            .apply(queued.run, Event::CannotStart { stage: queued.stage, queued_at: queued.since, reason }, now)
            .await
        {
            Ok(_) | Err(Error::Refused(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }
}
