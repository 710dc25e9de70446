//! The queues are the stages whose status is `queued`: one for each pipeline, set of labels and lock.

use std::collections::BTreeMap;

use pipeline_core::definition::Labels;
use pipeline_core::ids::{RunId, RunName};
use pipeline_core::names::is_trials;
use pipeline_core::run::{Share, ShareUsage};
use pipeline_core::time::Timestamp;

use crate::database::{Db, Topic, Tx, to_json};
use crate::error::{Error, Result};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Queued {
    pub since: Timestamp,
    pub run: RunId,
    pub stage: usize,
    pub pipeline: String,
}

/// One that is not empty.
#[derive(Debug, Clone)]
pub struct Queue {
    pub pipeline: String,
    pub runs_on: Labels,
    /// Its pipeline's. Running stages are counted only where they decide something.
    pub usage: ShareUsage,
    pub lock: Option<String>,
    pub is_lock_held: bool,
}

impl Queue {
    /// How many of its stages may start now.
    pub fn room(&self) -> u32 {
        self.usage.room().min(if self.lock.is_some() { u32::from(!self.is_lock_held) } else { u32::MAX })
    }

    fn key(&self) -> Result<String> {
        key(&self.pipeline, &self.runs_on, self.lock.clone())
    }
}

/// No name or label has a space.
pub(super) fn key(pipeline: &str, runs_on: &Labels, lock: Option<String>) -> Result<String> {
    Ok(format!("{pipeline} {}{}", to_json(runs_on)?, lock.map(|lock| format!(" {lock}")).unwrap_or_default()))
}

/// The columns of `shares` are null for a pipeline that has no row there.
struct QueueRow {
    queue: String,
    priority: Option<i32>,
    concurrency: Option<u32>,
    last_turn: Option<Timestamp>,
}

row!(QueueRow { queue, priority, concurrency, last_turn });

row!(Share { priority, concurrency });

impl TryFrom<QueueRow> for Queue {
    type Error = Error;

    fn try_from(row: QueueRow) -> Result<Self> {
        let (pipeline, rest) = row.queue.split_once(' ').unwrap_or_default();
        let (labels, lock) = rest.split_once(' ').map_or((rest, None), |(labels, lock)| (labels, Some(lock.into())));
        let usage = ShareUsage {
            share: Share { priority: row.priority.unwrap_or(0), concurrency: row.concurrency },
            yields: is_trials(pipeline),
            running: 0,
            holds: 0,
            last_turn: row.last_turn.unwrap_or_default(),
        };
        let runs_on = serde_json::from_str(labels).map_err(Error::internal)?;
        Ok(Self { pipeline: pipeline.into(), runs_on, usage, lock, is_lock_held: false })
    }
}

impl Db {
    /// It steps from one to the next in the index, so their lengths cost nothing.
    pub async fn queues(&mut self) -> Result<Vec<Queue>> {
        let rows = query!(
            QueueRow,
            "WITH RECURSIVE queues(queue) AS (
             SELECT MIN(queue) FROM stages WHERE status = 'queued'
             UNION ALL SELECT (SELECT MIN(s.queue) FROM stages s WHERE status = 'queued' AND s.queue > q.queue)
             FROM queues q WHERE q.queue IS NOT NULL)
             SELECT queue, shares.* FROM queues q LEFT JOIN shares ON pipeline = (
             SELECT name FROM pipelines JOIN runs ON pipeline_id = pipelines.id
             WHERE runs.id = (SELECT run_id FROM stages s WHERE status = 'queued' AND s.queue = q.queue
             ORDER BY queued_at LIMIT 1))
             WHERE queue IS NOT NULL"
        )
        .all(self)
        .await?;
        let mut queues = rows.into_iter().map(Queue::try_from).collect::<Result<Vec<_>>>()?;
        if queues.iter().any(|it| it.usage.share.concurrency.is_some()) {
            let running = self.running_by_pipeline().await?;
            queues.iter_mut().for_each(|it| it.usage.running = running.get(&it.pipeline).copied().unwrap_or(0));
        }
        if queues.iter().any(|it| it.lock.is_some()) {
            let held = self.held_locks().await?;
            queues.iter_mut().for_each(|it| it.is_lock_held = it.lock.as_ref().is_some_and(|it| held.contains_key(it)));
        }
        Ok(queues)
    }

    /// Each lock of a running stage, with the stage's run and name.
    pub async fn held_locks(&mut self) -> Result<BTreeMap<String, (RunName, String)>> {
        let query = query!(
            (String, String, i64, String),
            "SELECT held_lock, pipelines.name AS pipeline, number, stages.name AS stage
             FROM stages JOIN runs ON runs.id = run_id JOIN pipelines ON pipelines.id = pipeline_id
             WHERE held_lock IS NOT NULL"
        );
        let rows = query.all(self).await?.into_iter();
        Ok(rows.map(|(lock, pipeline, number, stage)| (lock, (RunName { pipeline, number }, stage))).collect())
    }

    pub async fn running_by_pipeline(&mut self) -> Result<BTreeMap<String, u32>> {
        self.running_on(None).await
    }

    /// On the runners that have just these labels, or on all.
    pub async fn running_on(&mut self, labels: Option<&Labels>) -> Result<BTreeMap<String, u32>> {
        let query = query!(
            (String, u32),
            "SELECT pipelines.name, COUNT(*) AS count FROM attempts CROSS JOIN runs CROSS JOIN pipelines
             WHERE attempts.status = 'running' AND runs.id = run_id AND pipelines.id = pipeline_id
               AND ($1 = '' OR $1 = (SELECT labels FROM runners WHERE runners.id = runner_id))
             GROUP BY pipelines.name",
            labels.map(to_json).transpose()?.unwrap_or_default()
        );
        Ok(query.all(self).await?.into_iter().collect())
    }

    /// Longest waiting first.
    pub async fn queued(&mut self, queue: &Queue, limit: usize) -> Result<Vec<Queued>> {
        let query = query!(
            (Timestamp, RunId, usize),
            "SELECT queued_at, run_id, position FROM stages WHERE status = 'queued' AND queue = $1
             ORDER BY queued_at, run_id, position LIMIT $2",
            queue.key()?,
            limit
        );
        let queued = |(since, run, stage)| Queued { since, run, stage, pipeline: queue.pipeline.clone() };
        Ok(query.all(self).await?.into_iter().map(queued).collect())
    }

    /// How many wait in each queue, and since when the first has.
    pub async fn queue_lengths(&mut self) -> Result<Vec<(Queue, u32, Timestamp)>> {
        let query = query!(
            (String, u32, Timestamp),
            "SELECT queue, COUNT(*) AS count, MIN(queued_at) AS since FROM stages WHERE status = 'queued'
             GROUP BY queue"
        );
        let lengths = query.all(self).await?;
        let lengths: BTreeMap<String, _> =
            lengths.into_iter().map(|(queue, count, since)| (queue, (count, since))).collect();
        let with_length = |it: Queue| lengths.get(&it.key().ok()?).map(|&(count, since)| (it, count, since));
        Ok(self.queues().await?.into_iter().filter_map(with_length).collect())
    }

    pub async fn share(&mut self, pipeline: &str) -> Result<Share> {
        Ok(query!(Share, "SELECT * FROM shares WHERE pipeline = $1", pipeline)
            .optional(self)
            .await?
            .unwrap_or_default())
    }

    /// Those that differ from the default, by pipeline.
    pub async fn shares(&mut self) -> Result<BTreeMap<String, Share>> {
        let query = query!(
            (String, i32, Option<u32>),
            "SELECT pipeline, priority, concurrency FROM shares WHERE priority <> 0 OR concurrency IS NOT NULL"
        );
        let rows = query.all(self).await?.into_iter();
        Ok(rows.map(|(pipeline, priority, concurrency)| (pipeline, Share { priority, concurrency })).collect())
    }
}

impl Tx {
    /// Records that the pipeline has had a turn. Locks its share, and returns it.
    pub async fn record_turn(&mut self, pipeline: &str, now: Timestamp) -> Result<Share> {
        let query = query!(
            Share,
            "INSERT INTO shares (pipeline, last_turn) VALUES ($1, $2) ON CONFLICT (pipeline) DO UPDATE
             SET last_turn = $2 RETURNING *",
            pipeline,
            now
        );
        query.one(self).await
    }

    pub async fn set_share(&mut self, pipeline: &str, share: Share) -> Result<()> {
        self.announce(Topic::Queue);
        self.announce(Topic::Anything);
        let statement = statement!(
            "INSERT INTO shares (pipeline, priority, concurrency) VALUES ($1, $2, $3)
             ON CONFLICT (pipeline) DO UPDATE SET priority = $2, concurrency = $3",
            pipeline,
            share.priority,
            share.concurrency
        );
        statement.execute(self).await
    }
}
