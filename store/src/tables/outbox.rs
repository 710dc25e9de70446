//! Messages that wait to leave the server. A delivered one is removed, unless it is about a break.

use pipeline_core::commit_status::CommitStatus;
use pipeline_core::definition::{Recipient, Remedy};
use pipeline_core::ids::{Digest, RunName};
use pipeline_core::time::Timestamp;
use serde::{Deserialize, Serialize};

use crate::database::{Db, Topic, Tx, to_json};
use crate::error::Result;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Message {
    CommitStatus(CommitStatus),
    /// For the pull requests whose head the run has built. It is worded when it is sent.
    Comment {
        run: RunName,
    },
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
    Claimed,
    /// The owner has given the break up.
    Released,
    Fixed,
}

impl std::fmt::Display for About {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Rung(number) => write!(f, "rung {number}"),
            Self::Error => f.write_str("the error"),
            Self::Culprit => f.write_str("the culprit"),
            Self::HandedOver => f.write_str("the hand-over"),
            Self::Claimed => f.write_str("the claim"),
            Self::Released => f.write_str("the end of the claim"),
            Self::Fixed => f.write_str("the fix"),
        }
    }
}

impl Message {
    /// Its break, and what sets its order apart from the pipeline's other messages.
    fn ordering_key(&self) -> (Option<i64>, String) {
        match self {
            Self::CommitStatus(_) => (None, String::new()),
            Self::Comment { .. } => (None, "comments".into()),
            Self::Notice(notice) => (Some(notice.break_id), Digest::of(format!("{:?}", notice.to)).short()),
            Self::Trigger { pipeline, break_id, .. } => (Some(*break_id), format!("trigger {pipeline}")),
            Self::Commands { break_id, .. } => (Some(*break_id), "commands".into()),
            Self::Mail { id, .. } => (None, id.clone()),
        }
    }
}

#[derive(Debug, Clone)]
pub struct OutboxMessage {
    pub id: i64,
    pub pipeline: String,
    /// Messages with the same value are sent in order. Its column is `lane`.
    pub ordering_key: String,
    pub message: Message,
    pub created_at: Timestamp,
    pub tries: u32,
    /// `None` once it has been given up, or without an error delivered.
    pub due_at: Option<Timestamp>,
    pub error: Option<String>,
}

row!(OutboxMessage { id, pipeline, ordering_key, message as Json, created_at, tries, due_at, error });

impl Db {
    /// The oldest of each ordering key that has not been given up. The others wait behind it.
    pub async fn next_messages(&mut self) -> Result<Vec<OutboxMessage>> {
        query!(
            OutboxMessage,
            "SELECT *, lane AS ordering_key FROM outbox
             WHERE id IN (SELECT MIN(id) FROM outbox WHERE due_at IS NOT NULL GROUP BY pipeline, lane)"
        )
        .all(self)
        .await
    }

    /// Its commit statuses and comments.
    pub async fn entries(&mut self, pipeline: &str) -> Result<Vec<OutboxMessage>> {
        query!(
            OutboxMessage,
            "SELECT *, lane AS ordering_key FROM outbox WHERE pipeline = $1 AND lane IN ('', 'comments') ORDER BY id",
            pipeline
        )
        .all(self)
        .await
    }

    pub async fn given_up_statuses(&mut self, pipeline: &str) -> Result<Vec<OutboxMessage>> {
        query!(
            OutboxMessage,
            "SELECT *, lane AS ordering_key FROM outbox WHERE pipeline = $1 AND lane = '' AND due_at IS NULL",
            pipeline
        )
        .all(self)
        .await
    }

    /// Those about one break, or about any of the pipeline's. Newest first.
    pub async fn messages_about(
        &mut self,
        pipeline: &str,
        break_id: Option<i64>,
        before: Option<i64>,
        limit: usize,
    ) -> Result<Vec<OutboxMessage>> {
        let before = before.unwrap_or(i64::MAX);
        let query = match break_id {
            Some(id) => query!(
                OutboxMessage,
                "SELECT *, lane AS ordering_key FROM outbox WHERE break_id = $1 AND id < $2 ORDER BY id DESC LIMIT $3",
                id,
                before,
                limit
            ),
            None => query!(
                OutboxMessage,
                "SELECT *, lane AS ordering_key FROM outbox WHERE pipeline = $1 AND break_id IS NOT NULL AND id < $2
                 ORDER BY id DESC LIMIT $3",
                pipeline,
                before,
                limit
            ),
        };
        query.all(self).await
    }

    /// Those that are neither delivered nor given up.
    pub async fn count_waiting_messages(&mut self) -> Result<u64> {
        query!(u64, "SELECT COUNT(*) AS count FROM outbox WHERE due_at IS NOT NULL").one(self).await
    }
}

impl Tx {
    pub async fn enqueue_message(&mut self, pipeline: &str, message: &Message, now: Timestamp) -> Result<()> {
        self.announce(Topic::Outbox);
        let (break_id, ordering_key) = message.ordering_key();
        let statement = statement!(
            "INSERT INTO outbox (pipeline, message, created_at, due_at, break_id, lane)
             VALUES ($1, $2, $3, $3, $4, $5)",
            pipeline,
            to_json(message)?,
            now,
            break_id,
            ordering_key
        );
        statement.execute(self).await
    }

    /// For a message with an ordering key of its own.
    pub async fn enqueue_message_once(&mut self, pipeline: &str, message: &Message, now: Timestamp) -> Result<()> {
        let statement =
            statement!("SELECT id FROM outbox WHERE pipeline = $1 AND lane = $2", pipeline, message.ordering_key().1);
        if statement.finds_rows(self).await? { Ok(()) } else { self.enqueue_message(pipeline, message, now).await }
    }

    pub async fn mark_message_delivered(&mut self, entry: &OutboxMessage) -> Result<()> {
        let query = match entry.message {
            Message::CommitStatus(_) | Message::Comment { .. } => {
                statement!("DELETE FROM outbox WHERE id = $1", entry.id)
            }
            _ => {
                statement!("UPDATE outbox SET due_at = NULL, error = NULL, tries = tries + 1 WHERE id = $1", entry.id)
            }
        };
        self.announce(Topic::Anything);
        query.execute(self).await
    }

    /// Without `due_at` it is given up.
    pub async fn defer_message(&mut self, id: i64, error: &str, due_at: Option<Timestamp>) -> Result<()> {
        self.announce(Topic::Anything);
        let statement =
            statement!("UPDATE outbox SET tries = tries + 1, error = $1, due_at = $2 WHERE id = $3", error, due_at, id);
        statement.execute(self).await
    }

    /// Has all unsent statuses and comments tried again, also those that were given up.
    pub async fn retry_messages_now(&mut self, pipeline: &str, now: Timestamp) -> Result<()> {
        self.announce(Topic::Outbox);
        // Version 0.1.0 kept a status that it had given up even after it had sent a later one.
        let of_old_version = statement!(
            "DELETE FROM outbox WHERE pipeline = $1 AND lane = '' AND due_at IS NULL AND message NOT LIKE '%is_repeat%'",
            pipeline
        );
        of_old_version.execute(self).await?;
        let statement = statement!(
            "UPDATE outbox SET due_at = $1, tries = 0, error = NULL WHERE pipeline = $2 AND lane IN ('', 'comments')",
            now,
            pipeline
        );
        statement.execute(self).await
    }

    pub async fn forget_messages(&mut self, given_up_before: Timestamp) -> Result<()> {
        statement!("DELETE FROM outbox WHERE due_at IS NULL AND break_id IS NULL AND created_at < $1", given_up_before)
            .long_running()
            .execute(self)
            .await
    }
}
