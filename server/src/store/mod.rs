//! The database: the only truth, and the queue. One set of queries serves SQLite and PostgreSQL.
//!
//! Reads are methods of [`Db`], and writes of [`Tx`]. On PostgreSQL a transaction locks rows in
//! this order: attempt, fleet, environments, pipeline, runner, runs by rising id, shares by name,
//! breaks. A claim takes further runs only if they are free. SQLite has one writer at a time.

mod attempts;
mod audit;
mod breaks;
mod caches;
mod cluster;
mod environments;
mod fleets;
mod hints;
mod logins;
mod logs;
mod loose;
mod migrations;
mod open;
mod outbox;
mod overview;
mod packs;
mod pipelines;
mod provenance;
mod queue;
mod reports;
mod retention;
mod reuse;
mod run_changes;
mod runners;
mod runs;
mod secrets;
mod snapshot;
mod sql;
mod sqlite;
mod test_results;
mod tokens;
mod topologies;
mod transfer;
mod users;
mod watching;

use std::collections::HashMap;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pipeline_core::dag::Plan;
use pipeline_core::ids::{Digest, RunId};
use pipeline_core::secret::Secret;
use sqlx::pool::PoolConnection;
use sqlx::{Any, AnyPool, Transaction};

pub use attempts::{AttemptRecord, Ending, Holder};
pub use caches::CacheRecord;
pub use environments::{DeploymentRecord, EnvironmentRecord};
pub use fleets::{FleetRecord, StageId};
pub use hints::{Subscription, Topic};
pub use logins::{LoginKind, LoginRecord};
pub use logs::LogChunk;
pub use open::{OpenError, url_of};
pub use outbox::{About, CommitStatus, Letter, Message, Notice};
pub use packs::Pack;
pub use pipelines::PipelineRecord;
pub use queue::{Queue, Queued};
pub use retention::StoredRun;
pub use run_changes::{Idempotency, NewRun};
pub use runners::RunnerRecord;
pub use runs::RunRecord;
pub use secrets::{Scope, Sealed, SecretRecord};
pub use topologies::TopologyRecord;
pub use users::UserRecord;
pub use watching::Seen;

use crate::error::{Error, Result};

/// Either cache is emptied when it reaches this many entries.
const CACHE_SIZE: usize = 1024;

#[derive(Clone)]
pub struct Store {
    pools: Pools,
    memory: Arc<Memory>,
}

#[derive(Clone)]
enum Pools {
    Sqlite { readers: Arc<sqlite::Pool>, writer: Arc<sqlite::Pool> },
    Postgres { pool: AnyPool, url: Secret },
}

/// What the process remembers to spare the database. Any of it can be lost.
#[derive(Default)]
struct Memory {
    /// Tells its own notifications from those of other servers.
    id: u64,
    hints: Arc<hints::Hints>,
    plans: Mutex<HashMap<Digest, Arc<Plan>>>,
    /// Trusted only while its revision is the one in the database.
    runs: Mutex<HashMap<RunId, RunRecord>>,
}

/// What a mutex guards here is whole at every moment, so a panic elsewhere has not spoilt it.
pub(crate) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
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
    Sqlite(sqlite::Lent),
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
        let handle = match &self.pools {
            Pools::Sqlite { readers, .. } => Handle::Sqlite(readers.lend().await?),
            Pools::Postgres { pool, .. } => Handle::Plain(Box::pin(pool.acquire()).await?),
        };
        Ok(Db { handle, memory: self.memory.clone() })
    }

    pub async fn write(&self) -> Result<Tx> {
        let handle = match &self.pools {
            Pools::Sqlite { writer, .. } => Handle::Sqlite(writer.lend().await?.begin().await?),
            Pools::Postgres { pool, .. } => {
                // A task of its own: a `BEGIN` that is dropped halfway would go back to the pool still open.
                let pool = pool.clone();
                Handle::Transaction(tokio::spawn(async move { pool.begin().await }).await.map_err(Error::internal)??)
            }
        };
        Ok(Tx { db: Db { handle, memory: self.memory.clone() }, runs: HashMap::new(), news: Vec::new() })
    }

    fn postgres_url(&self) -> Option<&str> {
        if let Pools::Postgres { url, .. } = &self.pools { Some(url.expose()) } else { None }
    }

    /// Subscribe first and read afterwards, so that nothing falls between the two.
    pub fn subscribe(&self, topic: Topic) -> Subscription {
        self.memory.hints.subscribe(topic)
    }

    pub async fn close(&self) {
        match &self.pools {
            Pools::Sqlite { readers, writer } => {
                readers.close().await;
                writer.close().await;
            }
            Pools::Postgres { pool, .. } => pool.close().await,
        }
    }
}

impl Db {
    pub async fn ping(&mut self) -> Result<()> {
        sql::sql("SELECT id FROM pipelines LIMIT 1").run(self).await.map(drop)
    }

    fn is_postgres(&self) -> bool {
        !matches!(self.handle, Handle::Sqlite(_))
    }
}

impl Tx {
    /// Returns once the changes are on disk, and wakes whoever waits for them.
    pub async fn commit(mut self) -> Result<()> {
        let news = std::mem::take(&mut self.news);
        if self.is_postgres() {
            self.notify(&news).await?;
        }
        let Self { db: Db { handle, memory }, runs, .. } = self;
        let tell = move || {
            for (id, run) in runs.into_iter().filter(|(_, run)| !run.state.status().is_finished()) {
                remember(&memory.runs, id, run);
            }
            news.into_iter().for_each(|topic| memory.hints.publish(topic));
        };
        // A task of its own, so that a caller who hangs up cannot part the commit from its hints.
        let commit = match handle {
            Handle::Sqlite(mut lent) => {
                tokio::task::spawn_blocking(move || Ok(lent.query("COMMIT", &[]).map(|_| tell())?))
            }
            Handle::Transaction(transaction) => {
                tokio::spawn(async move { Ok(transaction.commit().await.map(|()| tell())?) })
            }
            Handle::Plain(_) => return Ok(()),
        };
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
