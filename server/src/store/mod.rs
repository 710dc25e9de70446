//! The database: the only truth, and the queue. One set of queries serves SQLite and PostgreSQL.
//!
//! Reads are methods of [`Db`], and writes of [`Tx`]. On PostgreSQL a transaction locks rows in
//! this order: attempt, fleet, environments, pipeline, runner, runs by rising id, breaks. SQLite has one writer at a time.

mod attempts;
mod audit;
mod breaks;
mod caches;
mod environments;
mod fleets;
mod hints;
mod logins;
mod logs;
mod open;
mod outbox;
mod overview;
mod pipelines;
mod provenance;
mod queue;
mod reports;
mod reuse;
mod runners;
mod runs;
mod secrets;
mod sql;
mod test_results;
mod tokens;
mod topologies;
mod users;
mod watching;

use std::collections::HashMap;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pipeline_core::dag::Plan;
use pipeline_core::ids::{Digest, RunId};
use sqlx::pool::PoolConnection;
use sqlx::{Any, AnyConnection, AnyPool, Transaction};

pub use attempts::{AttemptRecord, Ending, Holder};
pub use caches::CacheRecord;
pub use environments::{DeploymentRecord, EnvironmentRecord};
pub use fleets::{FleetRecord, StageId};
pub use hints::{Subscription, Topic};
pub use logins::{LoginKind, LoginRecord};
pub use logs::LogChunk;
pub use open::OpenError;
pub use outbox::{About, CommitStatus, Letter, Message, Notice};
pub use pipelines::PipelineRecord;
pub use queue::Queued;
pub use runners::RunnerRecord;
pub use runs::{Idempotency, NewRun, RunRecord};
pub use secrets::{Sealed, SecretRecord};
pub use topologies::TopologyRecord;
pub use users::UserRecord;
pub use watching::Seen;

use crate::error::{Error, Result};

/// Either cache is emptied when it reaches this many entries.
const CACHE_SIZE: usize = 1024;

#[derive(Clone)]
pub struct Store {
    readers: AnyPool,
    writers: AnyPool,
    begin: &'static str,
    memory: Arc<Memory>,
}

/// What the process remembers to spare the database. Any of it can be lost.
#[derive(Default)]
struct Memory {
    hints: Arc<hints::Hints>,
    plans: Mutex<HashMap<Digest, Arc<Plan>>>,
    /// Trusted only while its revision is the one in the database.
    runs: Mutex<HashMap<RunId, RunRecord>>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn remember<K: Eq + std::hash::Hash, V>(cache: &Mutex<HashMap<K, V>>, key: K, value: V) {
    let mut cache = locked(cache);
    if cache.len() >= CACHE_SIZE {
        cache.clear();
    }
    cache.insert(key, value);
}

/// A connection. Never hold one while waiting for anything else.
pub struct Db {
    handle: Handle,
    memory: Arc<Memory>,
}

enum Handle {
    Plain(PoolConnection<Any>),
    Transaction(Transaction<'static, Any>),
}

/// A transaction. Dropping it undoes it.
pub struct Tx {
    db: Db,
    runs: HashMap<RunId, RunRecord>,
    news: Vec<Topic>,
}

impl Store {
    pub async fn read(&self) -> Result<Db> {
        Ok(Db { handle: Handle::Plain(self.readers.acquire().await?), memory: self.memory.clone() })
    }

    pub async fn write(&self) -> Result<Tx> {
        let handle = Handle::Transaction(self.writers.begin_with(self.begin).await?);
        Ok(Tx { db: Db { handle, memory: self.memory.clone() }, runs: HashMap::new(), news: Vec::new() })
    }

    /// Subscribe first and read afterwards, so that nothing falls between the two.
    pub fn subscribe(&self, topic: Topic) -> Subscription {
        self.memory.hints.subscribe(topic)
    }

    pub async fn close(&self) {
        self.readers.close().await;
        self.writers.close().await;
    }
}

impl Db {
    pub async fn ping(&mut self) -> Result<()> {
        sql::sql("SELECT id FROM pipelines LIMIT 1").run(self).await.map(drop)
    }

    fn connection(&mut self) -> &mut AnyConnection {
        match &mut self.handle {
            Handle::Plain(connection) => connection,
            Handle::Transaction(transaction) => transaction,
        }
    }
}

impl Tx {
    /// Returns once the changes are on disk, and wakes whoever waits for them.
    pub async fn commit(self) -> Result<()> {
        let Self { db: Db { handle, memory }, runs, news } = self;
        // A task of its own, so that a caller who hangs up cannot part the commit from its hints.
        let commit = tokio::spawn(async move {
            if let Handle::Transaction(transaction) = handle {
                transaction.commit().await?;
            }
            for (id, run) in runs.into_iter().filter(|(_, run)| !run.state.status().is_finished()) {
                remember(&memory.runs, id, run);
            }
            news.into_iter().for_each(|topic| memory.hints.publish(topic));
            Ok(())
        });
        commit.await.map_err(Error::internal)?
    }

    fn announce(&mut self, topic: Topic) {
        if !self.news.contains(&topic) {
            self.news.push(topic);
        }
    }
}

impl Deref for Tx {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}

impl DerefMut for Tx {
    fn deref_mut(&mut self) -> &mut Db {
        &mut self.db
    }
}
