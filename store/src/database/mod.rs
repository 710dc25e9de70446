//! Connections and transactions, and the typed queries that run on them.

#[macro_use]
mod query;
#[macro_use]
mod row;

mod cluster;
mod hints;
mod migrations;
mod open;
mod postgres;
mod snapshot;
mod sqlite;
#[cfg(test)]
mod tests;
mod transfer;
mod value;

use std::collections::HashMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use parking_lot::Mutex;
use pipeline_core::dag::Plan;
use pipeline_core::ids::{Digest, RunId};
use pipeline_core::run::RunRecord;
use sqlx::pool::PoolConnection;
use sqlx::postgres::PgConnectOptions;
use sqlx::{PgPool, Postgres, Transaction};

pub use self::hints::{Subscription, Topic};
pub use self::open::{OpenError, url_of};
pub(crate) use self::query::Query;
pub(crate) use self::row::{FromRow, Row};
pub(crate) use self::value::{Json, ToValue, to_json};
use crate::error::{Error, Result};

#[cfg(test)]
pub(crate) use self::query::Declared;
#[cfg(test)]
pub(crate) use self::row::ExpectedColumn;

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
    Postgres { pool: PgPool },
}

/// What the process remembers to spare the database. Any of it can be lost.
#[derive(Default)]
pub(crate) struct Memory {
    /// Tells its own notifications from those of other servers.
    id: u64,
    hints: Arc<hints::Hints>,
    pub plans: Mutex<HashMap<Digest, Arc<Plan>>>,
    /// Trusted only while its revision is the one in the database.
    pub runs: Mutex<HashMap<RunId, RunRecord>>,
}

pub(crate) fn remember<K: Eq + std::hash::Hash, V>(cache: &Mutex<HashMap<K, V>>, key: K, value: V) {
    let mut cache = cache.lock();
    if cache.len() >= CACHE_SIZE {
        cache.clear();
    }
    cache.insert(key, value);
}

/// A connection. Never hold one while waiting for anything else.
pub struct Db {
    handle: Handle,
    pub(crate) memory: Arc<Memory>,
}

enum Handle {
    Sqlite(sqlite::PooledConnection),
    Plain(PoolConnection<Postgres>),
    Transaction(Transaction<'static, Postgres>),
}

/// A transaction. Dropping it undoes it.
pub struct Tx {
    db: Db,
    /// The runs that this transaction has locked, with its changes to them.
    pub(crate) runs: HashMap<RunId, RunRecord>,
    news: Vec<Topic>,
}

impl Store {
    pub async fn read(&self) -> Result<Db> {
        let handle = match &self.pools {
            Pools::Sqlite { readers, .. } => Handle::Sqlite(readers.acquire().await?),
            Pools::Postgres { pool } => Handle::Plain(Box::pin(pool.acquire()).await?),
        };
        Ok(Db { handle, memory: self.memory.clone() })
    }

    pub async fn write(&self) -> Result<Tx> {
        let handle = match &self.pools {
            Pools::Sqlite { writer, .. } => Handle::Sqlite(writer.acquire().await?.begin().await?),
            Pools::Postgres { pool } => {
                // A task of its own: a `BEGIN` that is dropped halfway would go back to the pool still open.
                let pool = pool.clone();
                Handle::Transaction(tokio::spawn(async move { pool.begin().await }).await.map_err(Error::internal)??)
            }
        };
        Ok(Tx { db: Db { handle, memory: self.memory.clone() }, runs: HashMap::new(), news: Vec::new() })
    }

    fn postgres_options(&self) -> Option<Arc<PgConnectOptions>> {
        if let Pools::Postgres { pool } = &self.pools { Some(pool.connect_options()) } else { None }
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
            Pools::Postgres { pool } => pool.close().await,
        }
    }
}

impl Db {
    pub async fn ping(&mut self) -> Result<()> {
        statement!("SELECT id FROM pipelines LIMIT 1").execute(self).await
    }

    pub(crate) fn is_postgres(&self) -> bool {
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
        let publish = move || {
            for (id, run) in runs.into_iter().filter(|(_, run)| !run.state.status().is_finished()) {
                remember(&memory.runs, id, run);
            }
            news.into_iter().for_each(|topic| memory.hints.publish(topic));
        };
        // A task of its own, so that a caller who hangs up cannot part the commit from its hints.
        let commit = match handle {
            Handle::Sqlite(mut connection) => {
                tokio::task::spawn_blocking(move || connection.query("COMMIT", &[]).map(|_| publish()))
            }
            Handle::Transaction(transaction) => {
                tokio::spawn(async move { Ok(transaction.commit().await.map(|()| publish())?) })
            }
            Handle::Plain(_) => return Ok(()),
        };
        commit.await.map_err(Error::internal)?
    }

    /// Publishes the hint when the transaction commits.
    pub fn announce(&mut self, topic: Topic) {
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
