//! One session with a database of any of the three kinds. Everything goes as text, as from its own client.

use std::fs::File;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use pipeline_core::ids::Digest;
use pipeline_core::migrations::{Dialect, Statement};
use sqlx::mysql::MySqlConnection;
use sqlx::postgres::{PgConnection, PgDatabaseError, PgErrorPosition};
use sqlx::sqlite::{SqliteConnectOptions, SqliteConnection};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection as _, Row};

use super::{Address, pooler};
use crate::error::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// Without this, PostgreSQL would finish the statement of a client that was killed, and hold its lock until then.
const WATCH_CLIENT: (&str, &str) = ("client_connection_check_interval", "1000");

enum Driver {
    Postgres(PgConnection),
    MySql(MySqlConnection),
    Sqlite(SqliteConnection),
}

pub struct Connection {
    driver: Driver,
    pub address: Address,
    /// Holds the lock on an SQLite file.
    locked_file: Option<File>,
    /// Whether a pooler is in front of PostgreSQL.
    pub is_pooled: bool,
}

/// Why the database did not carry something out.
#[derive(Debug)]
pub struct Fault {
    pub message: String,
    pub code: Option<String>,
    /// How many lines into the statement, if the database says.
    pub lines_in: usize,
}

impl Fault {
    pub fn is_lock_timeout(&self) -> bool {
        self.code.as_deref() == Some("55P03") || self.message.starts_with("Lock wait timeout exceeded")
    }

    fn of(error: sqlx::Error, sql: &str) -> Self {
        let Some(error) = error.as_database_error() else {
            return Self { message: format!("the connection failed: {error}"), code: None, lines_in: 0 };
        };
        let mut fault = Self { message: error.message().into(), code: error.code().map(String::from), lines_in: 0 };
        if let Some(error) = error.try_downcast_ref::<PgDatabaseError>() {
            if let Some(PgErrorPosition::Original(position)) = error.position() {
                fault.lines_in = sql.chars().take(position.saturating_sub(1)).filter(|c| *c == '\n').count();
            }
            let more = [error.detail(), error.hint(), error.r#where()];
            fault.message.extend(more.into_iter().flatten().map(|more| format!("\n  {more}")));
        } else if let Some(line) = fault.message.rsplit_once("' at line ").and_then(|(_, n)| n.parse::<usize>().ok()) {
            fault.lines_in = line.saturating_sub(1);
        }
        fault
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault.message)
    }
}

impl Connection {
    /// Unless it `will_write`, an SQLite file that is not there counts as empty and is not made.
    pub async fn open(address: &Address, will_write: bool) -> Result<Self> {
        let mut db = Self::connect(address, will_write).await?;
        match address {
            Address::Postgres(..) if pooler::is_in_between(&mut db).await? => {
                db.is_pooled = true;
                if will_write || address.search_path().is_some() {
                    pooler::check_session_mode(&mut db).await?;
                    db.run(&address.session_settings().join("; ")).await?;
                }
            }
            // As options of the connection these outlast `RESET ALL`. Poolers refuse such options, or drop them.
            Address::Postgres(plain, path) => {
                let can_watch =
                    will_write && db.run(&format!("SET {} = {}", WATCH_CLIENT.0, WATCH_CLIENT.1)).await.is_ok();
                let path = path.as_deref().map(|path| ("search_path", path));
                let settings: Vec<_> = path.into_iter().chain(can_watch.then_some(WATCH_CLIENT)).collect();
                if !settings.is_empty() {
                    db.close().await;
                    let whole = Address::Postgres(plain.clone().options(settings).into(), None);
                    db = Self { address: address.clone(), ..Self::connect(&whole, will_write).await? };
                }
            }
            // The driver asks for `IGNORE_SPACE`, which makes the names of functions reserved words.
            Address::MySql(_) => db.run("SET SESSION sql_mode = @@GLOBAL.sql_mode").await?,
            Address::Sqlite(_) => {}
        }
        Ok(db)
    }

    /// The session as the driver leaves it.
    pub async fn connect(address: &Address, will_write: bool) -> Result<Self> {
        let connect = async {
            Ok::<_, sqlx::Error>(match address {
                Address::Postgres(options, _) => Driver::Postgres(options.connect().await?),
                Address::MySql(options) => Driver::MySql(options.connect().await?),
                Address::Sqlite(file) => {
                    let file = if will_write || file.exists() { file.as_path() } else { ":memory:".as_ref() };
                    // Off, as in SQLite's own shell. Otherwise rebuilding a table would empty those that refer to it.
                    let options =
                        SqliteConnectOptions::new().filename(file).create_if_missing(true).foreign_keys(false);
                    Driver::Sqlite(
                        options.busy_timeout(Duration::from_secs(60)).disable_statement_logging().connect().await?,
                    )
                }
            })
        };
        let cause = match tokio::time::timeout(CONNECT_TIMEOUT, connect).await {
            Ok(Ok(driver)) => {
                return Ok(Self { driver, address: address.clone(), locked_file: None, is_pooled: false });
            }
            Ok(Err(error)) => error.as_database_error().map_or_else(|| error.to_string(), |it| it.message().into()),
            Err(_) => format!("no answer in {} s", CONNECT_TIMEOUT.as_secs()),
        };
        Err(Error::Refused(format!("cannot open the database {address}: {cause}")))
    }

    pub fn dialect(&self) -> Dialect {
        self.address.dialect()
    }

    pub async fn run(&mut self, sql: &str) -> Result<(), Fault> {
        let query = sqlx::raw_sql(AssertSqlSafe(sql));
        let ran = match &mut self.driver {
            Driver::Postgres(connection) => query.execute(connection).await.map(drop),
            Driver::MySql(connection) => query.execute(connection).await.map(drop),
            Driver::Sqlite(connection) => query.execute(connection).await.map(drop),
        };
        ran.map_err(|error| Fault::of(error, sql))
    }

    /// A null is empty text.
    pub async fn rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Fault> {
        // MySQL gives some text of its catalog as bytes.
        let lossy = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        macro_rules! texts {
            ($connection:expr, $as_text:expr) => {{
                let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all($connection).await;
                rows.and_then(|rows| {
                    let cells = |row: &_| {
                        let cell =
                            |at| Ok(Row::try_get_unchecked::<Option<_>, _>(row, at)?.map($as_text).unwrap_or_default());
                        (0..Row::len(row)).map(cell).collect()
                    };
                    rows.iter().map(cells).collect()
                })
            }};
        }
        let rows = match &mut self.driver {
            Driver::Postgres(connection) => texts!(connection, |text: String| text),
            Driver::MySql(connection) => texts!(connection, lossy),
            Driver::Sqlite(connection) => texts!(connection, lossy),
        };
        rows.map_err(|error| Fault::of(error, sql))
    }

    pub async fn rows_of<const COLUMNS: usize>(&mut self, sql: &str) -> Result<Vec<[String; COLUMNS]>, Fault> {
        let wrong = |_| Fault { message: format!("a row does not have {COLUMNS} columns"), code: None, lines_in: 0 };
        self.rows(sql).await?.into_iter().map(|row| row.try_into().map_err(wrong)).collect()
    }

    /// The first column of each row.
    pub async fn column(&mut self, sql: &str) -> Result<Vec<String>, Fault> {
        Ok(self.rows(sql).await?.into_iter().filter_map(|row| row.into_iter().next()).collect())
    }

    pub async fn execute(&mut self, statement: &Statement) -> Result<(), Fault> {
        if let (Some(rows), Driver::Postgres(connection)) = (&statement.rows, &mut self.driver) {
            let copy = async {
                let mut copy = connection.copy_in_raw(&statement.text).await?;
                copy.send(rows.as_bytes()).await?;
                copy.finish().await
            };
            return copy.await.map(drop).map_err(|error| Fault::of(error, &statement.text));
        }
        if statement.starts_with(&["PRAGMA"]) && statement.has("FOREIGN_KEY_CHECK") {
            // It reports by rows, which nobody would see.
            return self.rows(&statement.text).await?.first().map_or(Ok(()), |row| {
                let message = format!("a foreign key is broken (table, row, parent, key): {}", row.join(", "));
                Err(Fault { message, code: None, lines_in: 0 })
            });
        }
        self.run(&statement.text).await
    }

    /// The lock ends with the connection, however that ends.
    ///
    /// It is tried again and again, because a session that waits for it on PostgreSQL would hold up
    /// the holder's `CREATE INDEX CONCURRENTLY`.
    pub async fn lock(&mut self) -> Result {
        let key = self.lock_key();
        if self.try_lock(&key).await? {
            return Ok(());
        }
        tell!("Waiting for another migration of this database");
        let backoff = ExponentialBuilder::new()
            .with_min_delay(Duration::from_millis(10))
            .with_max_delay(Duration::from_millis(500));
        for pause in backoff.without_max_times().build() {
            tokio::time::sleep(pause).await;
            if self.try_lock(&key).await? {
                return Ok(());
            }
        }
        Err(Error::Failed("another migration still holds the lock of this database".into()))
    }

    /// PostgreSQL's locks belong to one database, and MySQL's to the whole server.
    fn lock_key(&self) -> String {
        let database = if let Address::MySql(it) = &self.address { it.get_database() } else { None };
        Digest::of(format!("migrations of {}", database.unwrap_or_default())).to_string()
    }

    async fn try_lock(&mut self, key: &str) -> Result<bool> {
        let sql = match &self.address {
            Address::Postgres(..) => format!("SELECT pg_try_advisory_lock(x'{}'::bigint)::int", &key[..15]),
            Address::MySql(_) => format!("SELECT GET_LOCK('pipeline.{}', 0)", &key[..40]),
            // SQLite's own locks are of another kind, which this one does not meet.
            Address::Sqlite(file) => {
                let file = self.locked_file.take().map_or_else(|| File::open(file), Ok)?;
                return match self.locked_file.insert(file).try_lock() {
                    Err(std::fs::TryLockError::Error(error)) => Err(error.into()),
                    tried => Ok(tried.is_ok()),
                };
            }
        };
        Ok(self.column(&sql).await? == ["1"])
    }

    /// A new session in the place of this one, with the lock.
    pub async fn renew(&mut self) -> Result {
        if self.dialect() == Dialect::MySql {
            // The server may take a moment to notice that the connection has ended.
            self.run(&format!("DO RELEASE_LOCK('pipeline.{}')", &self.lock_key()[..40])).await?;
        }
        let fresh = Self { locked_file: self.locked_file.take(), ..Self::open(&self.address, true).await? };
        std::mem::replace(self, fresh).close().await;
        self.lock().await
    }

    pub async fn close(self) {
        // All that matters has been committed.
        let _ = match self.driver {
            Driver::Postgres(connection) => connection.close().await,
            Driver::MySql(connection) => connection.close().await,
            Driver::Sqlite(connection) => connection.close().await,
        };
    }
}
