//! Messages that wait to leave the server. A delivered one is removed, unless it is about a break.

use pipeline_core::breaks::{Recipient, Remedy};
use pipeline_core::git::ObjectId;
use pipeline_core::ids::{Digest, RunName};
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
    Notice(Notice),
    /// A rung starts another pipeline.
    Trigger {
        pipeline: String,
        break_id: i64,
        rung: usize,
    },
    /// A rung runs commands on a topology.
    Commands {
        remedy: Remedy,
        break_id: i64,
        rung: usize,
    },
    /// From a commands file.
    Mail {
        id: String,
        to: String,
        subject: String,
        body: String,
        run: RunName,
    },
}

/// It is worded when it is sent, from the break as it is then.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    pub break_id: i64,
    pub to: Recipient,
    pub about: About,
    /// The first that this recipient hears of the break.
    pub is_first: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum About {
    /// Counted from 1.
    Rung(usize),
    Error,
    Culprit,
    HandedOver,
    Fixed,
}

impl std::fmt::Display for About {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Rung(number) => write!(f, "rung {number}"),
            Self::Error => f.write_str("the error"),
            Self::Culprit => f.write_str("the culprit"),
            Self::HandedOver => f.write_str("the hand-over"),
            Self::Fixed => f.write_str("the fix"),
        }
    }
}

impl Message {
    /// Its break, and what sets its order apart from the pipeline's other messages.
    fn lane(&self) -> (Option<i64>, String) {
        match self {
            Self::CommitStatus(_) => (None, String::new()),
            Self::Notice(notice) => (Some(notice.break_id), Digest::of(format!("{:?}", notice.to)).short()),
            Self::Trigger { pipeline, break_id, .. } => (Some(*break_id), format!("trigger {pipeline}")),
            Self::Commands { break_id, .. } => (Some(*break_id), "commands".into()),
            Self::Mail { id, .. } => (None, id.clone()),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CommitStatus {
    pub run: RunName,
    pub commit: ObjectId,
    pub git_ref: Option<String>,
    pub status: Status,
    pub description: String,
    /// It says whether the line is stopped, under a name of its own.
    #[serde(default)]
    pub is_about_line: bool,
}

#[derive(Debug, Clone)]
pub struct Letter {
    pub id: i64,
    pub pipeline: String,
    pub lane: String,
    pub message: Message,
    pub created_at: Timestamp,
    pub tries: u32,
    /// `None` once it has been given up, or without an error delivered.
    pub due_at: Option<Timestamp>,
    pub error: Option<String>,
}

fn letter(row: &Row) -> Result<Letter> {
    Ok(Letter {
        id: row.get("id")?,
        pipeline: row.get("pipeline")?,
        lane: row.get("lane")?,
        message: row.json("message")?,
        created_at: row.get("created_at")?,
        tries: row.get("tries")?,
        due_at: row.optional("due_at")?,
        error: row.optional("error")?,
    })
}

impl Db {
    /// The oldest of each lane that has not been given up. The others wait behind it.
    pub async fn next_letters(&mut self) -> Result<Vec<Letter>> {
        sql("SELECT * FROM outbox WHERE id IN (SELECT MIN(id) FROM outbox WHERE due_at IS NOT NULL GROUP BY pipeline, lane)")
            .all(self, letter)
            .await
    }

    /// Its commit statuses.
    pub async fn letters(&mut self, pipeline: &str) -> Result<Vec<Letter>> {
        sql("SELECT * FROM outbox WHERE pipeline = $1 AND lane = '' ORDER BY id").with(pipeline).all(self, letter).await
    }

    /// Those about one break, or about any of the pipeline's. Newest first.
    pub async fn letters_about(
        &mut self,
        pipeline: &str,
        break_id: Option<i64>,
        before: Option<i64>,
        limit: usize,
    ) -> Result<Vec<Letter>> {
        let query = match break_id {
            Some(id) => sql("SELECT * FROM outbox WHERE break_id = $1 AND id < $3 ORDER BY id DESC LIMIT $2").with(id),
            None => sql("SELECT * FROM outbox WHERE pipeline = $1 AND break_id IS NOT NULL AND id < $3 ORDER BY id DESC LIMIT $2")
                .with(pipeline),
        };
        query.with(limit).with(before.unwrap_or(i64::MAX)).all(self, letter).await
    }

    /// Those that are neither delivered nor given up.
    pub async fn count_waiting_letters(&mut self) -> Result<u64> {
        sql("SELECT COUNT(*) AS count FROM outbox WHERE due_at IS NOT NULL").one(self, |row| row.get("count")).await
    }
}

impl Tx {
    pub async fn post_letter(&mut self, pipeline: &str, message: &Message, now: Timestamp) -> Result<()> {
        self.announce(Topic::Outbox);
        let query = sql(
            "INSERT INTO outbox (pipeline, message, created_at, due_at, break_id, lane) VALUES ($1, $2, $3, $3, $4, $5)",
        );
        let (break_id, lane) = message.lane();
        query.with(pipeline).with(json(message)?).with(now).with(break_id).with(lane).run(self).await.map(drop)
    }

    /// For a message with a lane of its own.
    pub async fn post_letter_once(&mut self, pipeline: &str, message: &Message, now: Timestamp) -> Result<()> {
        let query =
            sql("SELECT id FROM outbox WHERE pipeline = $1 AND lane = $2").with(pipeline).with(message.lane().1);
        if query.rows(self).await?.is_empty() { self.post_letter(pipeline, message, now).await } else { Ok(()) }
    }

    pub async fn letter_delivered(&mut self, letter: &Letter) -> Result<()> {
        let query = match letter.message {
            Message::CommitStatus(_) => sql("DELETE FROM outbox WHERE id = $1"),
            _ => sql("UPDATE outbox SET due_at = NULL, error = NULL, tries = tries + 1 WHERE id = $1"),
        };
        self.announce(Topic::Anything);
        query.with(letter.id).run(self).await.map(drop)
    }

    /// Without `due_at` it is given up.
    pub async fn defer_letter(&mut self, id: i64, error: &str, due_at: Option<Timestamp>) -> Result<()> {
        self.announce(Topic::Anything);
        let query = sql("UPDATE outbox SET tries = tries + 1, error = $1, due_at = $2 WHERE id = $3");
        query.with(error).with(due_at).with(id).run(self).await.map(drop)
    }

    /// For when what stood in their way may have been mended.
    pub async fn hurry_letters(&mut self, pipeline: &str, now: Timestamp) -> Result<()> {
        self.announce(Topic::Outbox);
        sql("DELETE FROM outbox WHERE pipeline = $1 AND lane = '' AND due_at IS NULL").with(pipeline).run(self).await?;
        sql("UPDATE outbox SET due_at = $1 WHERE pipeline = $2 AND lane = ''")
            .with(now)
            .with(pipeline)
            .run(self)
            .await
            .map(drop)
    }

    pub async fn forget_letters(&mut self, given_up_before: Timestamp) -> Result<()> {
        sql("DELETE FROM outbox WHERE due_at IS NULL AND break_id IS NULL AND created_at < $1")
            .with(given_up_before)
            .run(self)
            .await
            .map(drop)
    }
}
