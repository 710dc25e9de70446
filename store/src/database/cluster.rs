//! What lets several servers share one PostgreSQL: hints pass between them, and locks give them turns.
//!
//! SQLite has one server, so there none of this does anything.

use std::time::Duration;

use pipeline_core::ids::RunId;
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use sqlx::{Connection, Executor, PgConnection};
use tokio::time::{sleep, timeout};

use super::{Db, Store, Topic, Tx, to_json};
use crate::error::{Error, Result};

const CHANNEL: &str = "pipeline";

/// A notification has at most 8,000 bytes.
const TOPICS_AT_ONCE: usize = 200;

/// The advisory lock of the background loops.
const LOOPS: i64 = 0x7069_7065_6c69_6e65;

const PAUSE: Duration = Duration::from_secs(1);
const QUIET_FOR: Duration = Duration::from_secs(10);

impl Store {
    /// A transaction that no other of its kind overlaps, for what has no one row to lock.
    pub async fn write_alone(&self) -> Result<Tx> {
        let mut tx = self.write().await?;
        if tx.is_postgres() {
            statement!("/* PostgreSQL */ SELECT 1 FROM pg_advisory_xact_lock($1)", LOOPS + 1).execute(&mut tx).await?;
        }
        Ok(tx)
    }

    /// Passes on the hints of the other servers, for as long as it is polled.
    pub async fn listen(&self) {
        let Some(options) = self.postgres_options() else { return std::future::pending().await };
        loop {
            if let Err(error) = self.listen_once(&options).await {
                tracing::warn!("cannot hear the other servers: {error}");
            }
            sleep(PAUSE).await;
        }
    }

    async fn listen_once(&self, options: &PgConnectOptions) -> Result<()> {
        let pool = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
        let pool = pool.connect_lazy_with(options.clone());
        let mut listener = timeout(QUIET_FOR, PgListener::connect_with(&pool)).await.map_err(Error::unavailable)??;
        listener.eager_reconnect(false);
        timeout(QUIET_FOR, listener.listen(CHANNEL)).await.map_err(Error::unavailable)??;
        // Anything may have happened while nobody listened.
        self.memory.hints.publish_all();
        loop {
            let Ok(received) = timeout(QUIET_FOR, listener.try_recv()).await else {
                timeout(QUIET_FOR, listener.execute("SELECT 1")).await.map_err(Error::unavailable)??;
                continue;
            };
            let notification = received?.ok_or_else(|| Error::unavailable("the connection was closed"))?;
            // A newer server may know more topics.
            let (sender, topics): (u64, Vec<serde_json::Value>) =
                serde_json::from_str(notification.payload()).unwrap_or_default();
            let known = topics.into_iter().filter(|_| sender != self.memory.id).flat_map(serde_json::from_value);
            known.for_each(|topic| self.memory.hints.publish(topic));
        }
    }

    /// Does the work while no other server does, and returns when it has ended.
    ///
    /// A server that has been silent for `max_wait` loses the lock, and has dropped the work before then.
    pub async fn run_as_leader<F: Future<Output = ()>>(&self, max_wait: Duration, work: impl Fn() -> F) {
        let Some(options) = self.postgres_options() else { return work().await };
        loop {
            let turn = async {
                let mut session =
                    timeout(max_wait, PgConnection::connect_with(&options)).await.map_err(Error::unavailable)??;
                let limit = sqlx::query("SELECT set_config('idle_session_timeout', $1, false)");
                limit.bind(max_wait.as_millis().to_string()).execute(&mut session).await?;
                // A statement that waited for the lock would keep old rows from being vacuumed.
                while !holds(&mut session, max_wait / 2).await? {
                    sleep(PAUSE).await;
                }
                let keep = async {
                    loop {
                        sleep(max_wait / 4).await;
                        timeout(max_wait / 2, session.ping()).await.map_err(Error::unavailable)??;
                    }
                };
                tokio::select! {
                    () = work() => Ok::<_, Error>(()),
                    lost = keep => lost,
                }
            };
            match turn.await {
                Ok(()) => return,
                Err(error) => {
                    tracing::warn!("the background work is left to another server for now: {error}")
                }
            }
            sleep(PAUSE).await;
        }
    }
}

async fn holds(session: &mut PgConnection, max_wait: Duration) -> Result<bool> {
    let asked = sqlx::query_scalar("SELECT pg_try_advisory_lock($1)").bind(LOOPS).fetch_one(session);
    Ok(timeout(max_wait, asked).await.map_err(Error::unavailable)??)
}

impl Db {
    /// What the blob store must be marked with.
    pub async fn installation(&mut self) -> Result<Option<String>> {
        query!(String, "SELECT id FROM installation").optional(self).await
    }
}

impl Tx {
    /// They are sent if, and when, the transaction commits.
    pub(crate) async fn notify(&mut self, topics: &[Topic]) -> Result<()> {
        for some in topics.chunks(TOPICS_AT_ONCE) {
            let payload = to_json(&(self.memory.id, some))?;
            statement!("/* PostgreSQL */ SELECT 1 FROM pg_notify($1, $2)", CHANNEL, payload).execute(self).await?;
        }
        Ok(())
    }

    /// Locks the run, unless another transaction has.
    pub async fn try_lock_run(&mut self, id: RunId) -> Result<bool> {
        if !self.is_postgres() || self.runs.contains_key(&id) {
            return Ok(true);
        }
        statement!("/* PostgreSQL */ SELECT id FROM runs WHERE id = $1 FOR NO KEY UPDATE SKIP LOCKED", id)
            .finds_rows(self)
            .await
    }

    pub async fn set_installation(&mut self, id: &str) -> Result<()> {
        statement!("INSERT INTO installation (id) VALUES ($1)", id).execute(self).await
    }
}
