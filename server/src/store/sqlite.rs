//! SQLite, called in place. Handing a query to another thread would take longer than most queries do.
//!
//! Only a commit, which waits for the disk, leaves the runtime's threads.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rusqlite::types::Value;
use rusqlite::{Connection, ErrorCode};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::locked;
use super::sql::Bound;
use crate::error::{Error, Result};

/// How long another program's lock is waited for.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Pool {
    file: PathBuf,
    pragmas: &'static str,
    size: u32,
    idle: Mutex<Vec<Connection>>,
    turns: Arc<Semaphore>,
}

/// Dropping it undoes a transaction that is open.
pub struct Lent {
    connection: Option<Connection>,
    pool: Arc<Pool>,
    _turn: OwnedSemaphorePermit,
}

#[derive(Default)]
pub struct Answer {
    pub names: Arc<[String]>,
    pub rows: Vec<Vec<Value>>,
    pub has_changed: bool,
}

impl Pool {
    /// Writers queue for one connection, which is fair and spares SQLite's sleeping retries.
    pub fn of_writer(file: PathBuf) -> Arc<Self> {
        Self::of(
            file,
            1,
            "PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON; PRAGMA busy_timeout = 0; PRAGMA temp_store = MEMORY",
        )
    }

    pub fn of_readers(file: PathBuf) -> Arc<Self> {
        Self::of(file, 8, "PRAGMA query_only = ON")
    }

    fn of(file: PathBuf, size: u32, pragmas: &'static str) -> Arc<Self> {
        Arc::new(Self { file, pragmas, size, idle: Mutex::default(), turns: Arc::new(Semaphore::new(size as usize)) })
    }

    pub async fn lend(self: &Arc<Self>) -> Result<Lent> {
        let turn = tokio::time::timeout(ACQUIRE_TIMEOUT, self.turns.clone().acquire_owned()).await;
        let turn = turn.map_err(Error::database)?.map_err(|_| Error::Stopping)?;
        let open = || {
            let connection = Connection::open(&self.file)?;
            connection.set_prepared_statement_cache_capacity(200);
            connection.execute_batch(self.pragmas).map(|()| connection)
        };
        let idle = locked(&self.idle).pop();
        Ok(Lent { connection: Some(idle.map_or_else(open, Ok)?), pool: self.clone(), _turn: turn })
    }

    pub async fn close(&self) {
        let _all = self.turns.acquire_many(self.size).await;
        self.turns.close();
        locked(&self.idle).clear();
    }
}

impl Lent {
    pub async fn begin(mut self) -> Result<Self> {
        let started = tokio::time::Instant::now();
        loop {
            match self.query("BEGIN IMMEDIATE", &[]) {
                Err(error)
                    if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
                        && started.elapsed() < BUSY_TIMEOUT => {}
                begun => return Ok(begun.map(|_| self)?),
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub fn query(&mut self, text: &str, values: &[Bound]) -> rusqlite::Result<Answer> {
        let Some(connection) = &self.connection else { return Ok(Answer::default()) };
        let mut statement = connection.prepare_cached(text)?;
        // SQLite counts `$2` as its first parameter if it comes first.
        for index in 1..=statement.parameter_count() {
            let number = statement.parameter_name(index).and_then(|name| name[1..].parse::<usize>().ok());
            match number.and_then(|number| values.get(number.checked_sub(1)?)) {
                Some(Bound::Number(number)) => statement.raw_bind_parameter(index, number)?,
                Some(Bound::Text(text)) => statement.raw_bind_parameter(index, text)?,
                None => return Err(rusqlite::Error::InvalidParameterCount(values.len(), index)),
            }
        }
        let width = statement.column_count();
        let rows = statement.raw_query().mapped(|row| (0..width).map(|at| row.get(at)).collect());
        let rows: Vec<Vec<Value>> = rows.collect::<Result<_, _>>()?;
        let names = if rows.is_empty() { Vec::new() } else { Vec::from_iter(statement.column_names()) };
        let has_changed = !statement.readonly() && connection.changes() > 0;
        Ok(Answer { names: names.into_iter().map(String::from).collect(), rows, has_changed })
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let is_clean =
            |connection: &Connection| connection.is_autocommit() || connection.execute_batch("ROLLBACK").is_ok();
        locked(&self.pool.idle).extend(self.connection.take().filter(is_clean));
    }
}
