//! SQLite, called in place, because handing a query to another thread takes longer than most queries do.
//!
//! Only commits, which wait for the disk, and queries that are marked as long-running leave the runtime's threads.

use std::borrow::Cow;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::{Connection, ErrorCode};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::query::Response;
use super::row::Row;
use super::value::Value;
use crate::error::{Error, Result};

/// How long another program's lock is waited for.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Pool {
    file: PathBuf,
    pragmas: &'static str,
    size: u32,
    idle: Mutex<Vec<Connection>>,
    permits: Arc<Semaphore>,
}

/// Dropping it rolls back a transaction that is open.
pub struct PooledConnection {
    /// `None` while a blocking thread has the connection, and for good if the caller stopped waiting for that thread.
    open: Option<(Connection, OwnedSemaphorePermit)>,
    pool: Arc<Pool>,
}

impl Pool {
    /// Writers queue for one connection, which is fair and spares SQLite's sleeping retries.
    pub fn of_writer(file: PathBuf) -> Arc<Self> {
        let pragmas =
            "PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON; PRAGMA busy_timeout = 0; PRAGMA temp_store = MEMORY";
        Self::new(file, 1, pragmas)
    }

    pub fn of_readers(file: PathBuf) -> Arc<Self> {
        Self::new(file, 8, "PRAGMA query_only = ON")
    }

    fn new(file: PathBuf, size: u32, pragmas: &'static str) -> Arc<Self> {
        Arc::new(Self { file, pragmas, size, idle: Mutex::default(), permits: Arc::new(Semaphore::new(size as usize)) })
    }

    pub async fn acquire(self: &Arc<Self>) -> Result<PooledConnection> {
        let permit = tokio::time::timeout(ACQUIRE_TIMEOUT, self.permits.clone().acquire_owned()).await;
        let permit = permit.map_err(Error::unavailable)?.map_err(|_| Error::Closed)?;
        let idle = self.idle.lock().pop();
        let connection = idle.map_or_else(|| self.connect(), Ok)?;
        Ok(PooledConnection { open: Some((connection, permit)), pool: self.clone() })
    }

    fn connect(&self) -> rusqlite::Result<Connection> {
        let connection = Connection::open(&self.file)?;
        connection.set_prepared_statement_cache_capacity(200);
        connection.execute_batch(self.pragmas)?;
        Ok(connection)
    }

    pub async fn close(&self) {
        let _all = self.permits.acquire_many(self.size).await;
        self.permits.close();
        self.idle.lock().clear();
    }
}

impl PooledConnection {
    fn connection(&self) -> Result<&Connection> {
        let open =
            self.open.as_ref().ok_or_else(|| Error::internal("an earlier query of this connection was abandoned"))?;
        Ok(&open.0)
    }

    pub async fn begin(self) -> Result<Self> {
        let started = tokio::time::Instant::now();
        loop {
            let Err(error) = run(self.connection()?, "BEGIN IMMEDIATE", &[]) else { return Ok(self) };
            if error.sqlite_error_code() != Some(ErrorCode::DatabaseBusy) || started.elapsed() >= BUSY_TIMEOUT {
                return Err(error.into());
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub(super) fn query(&mut self, text: &str, values: &[Value]) -> Result<Response> {
        Ok(run(self.connection()?, text, values)?)
    }

    pub(super) async fn query_on_blocking_thread(
        &mut self,
        text: Cow<'static, str>,
        values: Vec<Value>,
    ) -> Result<Response> {
        // The permit goes along, so that no other writer starts while an abandoned query still holds SQLite's lock.
        let mut moved = Self { open: self.open.take(), pool: self.pool.clone() };
        let work = tokio::task::spawn_blocking(move || (moved.query(&text, &values), moved));
        let (response, returned) = work.await.map_err(Error::internal)?;
        *self = returned;
        response
    }
}

fn run(connection: &Connection, text: &str, values: &[Value]) -> rusqlite::Result<Response> {
    let mut statement = connection.prepare_cached(text)?;
    // SQLite counts `$2` as its first parameter if it comes first.
    for index in 1..=statement.parameter_count() {
        let number = statement.parameter_name(index).and_then(|name| name[1..].parse::<usize>().ok());
        match number.and_then(|number| values.get(number.checked_sub(1)?)) {
            Some(Value::Bigint(number)) => statement.raw_bind_parameter(index, number)?,
            Some(Value::Text(text)) => statement.raw_bind_parameter(index, text)?,
            None => return Err(rusqlite::Error::InvalidParameterCount(values.len(), index)),
        }
    }
    let width = statement.column_count();
    let rows = statement.raw_query().mapped(|row| (0..width).map(|position| row.get(position)).collect());
    let rows: Vec<Vec<rusqlite::types::Value>> = rows.collect::<Result<_, _>>()?;
    let names = if rows.is_empty() { Vec::new() } else { Vec::from_iter(statement.column_names()) };
    let names: Arc<[String]> = names.into_iter().map(String::from).collect();
    Ok(Response {
        rows: rows.into_iter().map(|values| Row::Sqlite(names.clone(), values)).collect(),
        has_changed_rows: !statement.readonly() && connection.changes() > 0,
    })
}

impl Drop for PooledConnection {
    fn drop(&mut self) {
        let Some((connection, _permit)) = self.open.take() else { return };
        if connection.is_autocommit() || connection.execute_batch("ROLLBACK").is_ok() {
            self.pool.idle.lock().push(connection);
        } else {
            // Closing it releases SQLite's lock, which must happen before the permit is released.
            drop(connection);
        }
    }
}
