//! The queues are the stages whose status is `queued`: one for each pipeline and set of labels.

use std::collections::BTreeMap;

use pipeline_core::definition::Labels;
use pipeline_core::ids::RunId;
use pipeline_core::names::is_trials;
use pipeline_core::run::{Event, Share, Standing, can_take, deal};
use pipeline_core::time::Timestamp;

use super::sql::{Row, json, sql};
use super::{Db, Topic, Tx};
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
    pub standing: Standing,
}

/// No pipeline's name has a space.
pub(super) fn key(pipeline: &str, runs_on: &Labels) -> Result<String> {
    Ok(format!("{pipeline} {}", json(runs_on)?))
}

fn share(row: &Row) -> Result<Share> {
    Ok(Share { priority: row.optional("priority")?.unwrap_or(0), concurrency: row.optional("concurrency")? })
}

fn queue(row: &Row) -> Result<Queue> {
    let key: String = row.get("queue")?;
    let (pipeline, labels) = key.split_once(' ').unwrap_or_default();
    let last_turn = row.optional("last_turn")?.unwrap_or_default();
    let standing = Standing { share: share(row)?, yields: is_trials(pipeline), running: 0, holds: 0, last_turn };
    Ok(Queue { pipeline: pipeline.into(), runs_on: serde_json::from_str(labels).map_err(Error::internal)?, standing })
}

impl Db {
    /// It steps from one to the next in the index, so their lengths cost nothing.
    pub async fn queues(&mut self) -> Result<Vec<Queue>> {
        let mut queues = sql("WITH RECURSIVE queues(queue) AS (
                 SELECT MIN(queue) FROM stages WHERE status = 'queued'
                 UNION ALL SELECT (SELECT MIN(s.queue) FROM stages s WHERE status = 'queued' AND s.queue > q.queue)
                 FROM queues q WHERE q.queue IS NOT NULL)
             SELECT queue, shares.* FROM queues q LEFT JOIN shares ON pipeline = (
                 SELECT name FROM pipelines JOIN runs ON pipeline_id = pipelines.id
                 WHERE runs.id = (SELECT run_id FROM stages s WHERE status = 'queued' AND s.queue = q.queue ORDER BY queued_at LIMIT 1))
             WHERE queue IS NOT NULL")
        .all(self, queue)
        .await?;
        if queues.iter().any(|it| it.standing.share.concurrency.is_some()) {
            let running = self.running_by_pipeline().await?;
            queues.iter_mut().for_each(|it| it.standing.running = running.get(&it.pipeline).copied().unwrap_or(0));
        }
        Ok(queues)
    }

    pub async fn running_by_pipeline(&mut self) -> Result<BTreeMap<String, u32>> {
        self.running_on(None).await
    }

    /// On the runners that have just these labels, or on all.
    async fn running_on(&mut self, labels: Option<&Labels>) -> Result<BTreeMap<String, u32>> {
        let query = sql("SELECT pipelines.name, COUNT(*) AS count FROM attempts CROSS JOIN runs CROSS JOIN pipelines
                         WHERE attempts.status = 'running' AND runs.id = run_id AND pipelines.id = pipeline_id
                           AND ($1 = '' OR $1 = (SELECT labels FROM runners WHERE runners.id = runner_id))
                         GROUP BY pipelines.name");
        let query = query.with(labels.map(json).transpose()?.unwrap_or_default());
        Ok(query.all(self, |row| Ok((row.get("name")?, row.get("count")?))).await?.into_iter().collect())
    }

    /// Longest waiting first.
    pub async fn queued(&mut self, queue: &Queue, limit: usize) -> Result<Vec<Queued>> {
        let queued = |row: &Row| {
            let pipeline = queue.pipeline.clone();
            Ok(Queued { since: row.get("queued_at")?, run: row.get("run_id")?, stage: row.get("position")?, pipeline })
        };
        sql("SELECT queued_at, run_id, position FROM stages WHERE status = 'queued' AND queue = $1
             ORDER BY queued_at, run_id, position LIMIT $2")
        .with(key(&queue.pipeline, &queue.runs_on)?)
        .with(limit)
        .all(self, queued)
        .await
    }

    /// How many wait in each queue, and since when the first has.
    pub async fn queue_lengths(&mut self) -> Result<Vec<(Queue, u32, Timestamp)>> {
        let query = sql(
            "SELECT queue, COUNT(*) AS count, MIN(queued_at) AS since FROM stages WHERE status = 'queued' GROUP BY queue",
        );
        let lengths = query.all(self, |row| Ok((row.get("queue")?, (row.get("count")?, row.get("since")?)))).await?;
        let lengths: BTreeMap<String, _> = lengths.into_iter().collect();
        let with_length =
            |it: Queue| lengths.get(&key(&it.pipeline, &it.runs_on).ok()?).map(|&(count, since)| (it, count, since));
        Ok(self.queues().await?.into_iter().filter_map(with_length).collect())
    }

    /// The stages whose turn it is, among those that a runner with these labels can take.
    pub async fn work_for(&mut self, offered: &Labels, limit: usize) -> Result<Vec<Queued>> {
        let mut queues = self.queues().await?;
        queues.retain(|it| can_take(offered, &it.runs_on) && it.standing.room() > 0);
        queues.sort_by(|a, b| a.pipeline.cmp(&b.pipeline));
        if queues.iter().any(|it| it.pipeline != queues[0].pipeline) {
            let held = self.running_on(Some(offered)).await?;
            queues.iter_mut().for_each(|it| it.standing.holds = held.get(&it.pipeline).copied().unwrap_or(0));
        }
        let mut pipelines: Vec<&[Queue]> = queues.chunk_by(|a, b| a.pipeline == b.pipeline).collect();
        pipelines.sort_by_key(|own| own[0].standing.rank());
        let mut hands = Vec::new();
        for own in pipelines.into_iter().take(limit) {
            let mut stages = Vec::new();
            for queue in own {
                stages.extend(self.queued(queue, limit).await?);
            }
            stages.sort();
            hands.push((own[0].standing, stages));
        }
        Ok(deal(hands, limit))
    }

    pub async fn share(&mut self, pipeline: &str) -> Result<Share> {
        Ok(sql("SELECT * FROM shares WHERE pipeline = $1")
            .with(pipeline)
            .optional(self, share)
            .await?
            .unwrap_or_default())
    }

    /// Those that differ from the usual, by pipeline.
    pub async fn shares(&mut self) -> Result<BTreeMap<String, Share>> {
        let query = sql("SELECT * FROM shares WHERE priority <> 0 OR concurrency IS NOT NULL");
        Ok(query.all(self, |row| Ok((row.get("pipeline")?, share(row)?))).await?.into_iter().collect())
    }

    /// Its limit, if so many of its stages are running.
    pub async fn reached_limit(&mut self, pipeline: &str) -> Result<Option<u32>> {
        let Some(limit) = self.share(pipeline).await?.concurrency else { return Ok(None) };
        Ok(self.running_by_pipeline().await?.get(pipeline).is_some_and(|running| *running >= limit).then_some(limit))
    }
}

impl Tx {
    /// Notes that the pipeline has had a turn, and locks its share. Returns `false` if it is at its limit.
    pub async fn take_turn(&mut self, pipeline: &str, now: Timestamp) -> Result<bool> {
        let query = sql(
            "INSERT INTO shares (pipeline, last_turn) VALUES ($1, $2) ON CONFLICT (pipeline) DO UPDATE SET last_turn = $2 RETURNING *",
        );
        let share = query.with(pipeline).with(now).one(self, share).await?;
        Ok(share.concurrency.is_none() || self.reached_limit(pipeline).await?.is_none())
    }

    pub async fn set_share(&mut self, pipeline: &str, share: Share) -> Result<()> {
        self.announce(Topic::Queue);
        self.announce(Topic::Anything);
        let query = sql("INSERT INTO shares (pipeline, priority, concurrency) VALUES ($1, $2, $3)
                         ON CONFLICT (pipeline) DO UPDATE SET priority = $2, concurrency = $3");
        query.with(pipeline).with(share.priority).with(share.concurrency).run(self).await.map(drop)
    }

    /// Ends the stage as errored, unless it has left the queue since it was read.
    pub async fn cannot_start(&mut self, queued: &Queued, reason: String, now: Timestamp) -> Result<()> {
        let event = Event::CannotStart { stage: queued.stage, queued_at: queued.since, reason };
        match self.apply(queued.run, event, now).await {
            Ok(_) | Err(Error::Refused(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }
}
