//! Messages that wait to leave the server. A delivered one is removed.

use pipeline_core::git::ObjectId;
use pipeline_core::ids::RunName;
use pipeline_core::run::Status;
use pipeline_core::time::Timestamp;
use serde::{Deserialize, Serialize};

use super::sql::{Row, json, sql};
use super::{Db, Topic, Tx};
use crate::error::Result;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Message {
    CommitStatus(CommitStatus),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CommitStatus {
    pub run: RunName,
    pub commit: ObjectId,
    pub git_ref: Option<String>,
    pub status: Status,
    pub description: String,
}

#[derive(Debug, Clone)]
pub struct Letter {
    pub id: i64,
    pub pipeline: String,
    pub message: Message,
    pub created_at: Timestamp,
    pub tries: u32,
    /// `None` once it has been given up.
    pub due_at: Option<Timestamp>,
    pub error: Option<String>,
}

fn letter(row: &Row) -> Result<Letter> {
    Ok(Letter {
        id: row.get("id")?,
        pipeline: row.get("pipeline")?,
        message: row.json("message")?,
        created_at: row.get("created_at")?,
        tries: row.get("tries")?,
        due_at: row.optional("due_at")?,
        error: row.optional("error")?,
    })
}

impl Db {
    /// The oldest of each pipeline that has not been given up. The others wait behind it.
    pub async fn next_letters(&mut self) -> Result<Vec<Letter>> {
        sql("SELECT * FROM outbox WHERE id IN (SELECT MIN(id) FROM outbox WHERE due_at IS NOT NULL GROUP BY pipeline)")
            .all(self, letter)
            .await
    }

    pub async fn letters(&mut self, pipeline: &str) -> Result<Vec<Letter>> {
        sql("SELECT * FROM outbox WHERE pipeline = $1 ORDER BY id").with(pipeline).all(self, letter).await
    }
}

impl Tx {
    pub async fn post_letter(&mut self, pipeline: &str, message: &Message, now: Timestamp) -> Result<()> {
        self.announce(Topic::Outbox);
        let query = sql("INSERT INTO outbox (pipeline, message, created_at, due_at) VALUES ($1, $2, $3, $3)");
        query.with(pipeline).with(json(message)?).with(now).run(self).await.map(drop)
    }

    pub async fn remove_letter(&mut self, id: i64) -> Result<()> {
        sql("DELETE FROM outbox WHERE id = $1").with(id).run(self).await.map(drop)
    }

    /// Without `due_at` it is given up.
    pub async fn defer_letter(&mut self, id: i64, error: &str, due_at: Option<Timestamp>) -> Result<()> {
        let query = sql("UPDATE outbox SET tries = tries + 1, error = $1, due_at = $2 WHERE id = $3");
        query.with(error).with(due_at).with(id).run(self).await.map(drop)
    }

    /// For when what stood in their way may have been mended.
    pub async fn hurry_letters(&mut self, pipeline: &str, now: Timestamp) -> Result<()> {
        self.announce(Topic::Outbox);
        sql("DELETE FROM outbox WHERE pipeline = $1 AND due_at IS NULL").with(pipeline).run(self).await?;
        sql("UPDATE outbox SET due_at = $1 WHERE pipeline = $2").with(now).with(pipeline).run(self).await.map(drop)
    }

    pub async fn forget_letters(&mut self, given_up_before: Timestamp) -> Result<()> {
        sql("DELETE FROM outbox WHERE due_at IS NULL AND created_at < $1")
            .with(given_up_before)
            .run(self)
            .await
            .map(drop)
    }
}
