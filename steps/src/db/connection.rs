//! One session with a database of any of the three kinds. Everything goes as text, as from its own client.

use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use pipeline_core::ids::Digest;
use sqlx::mysql::{MySqlConnectOptions, MySqlConnection};
use sqlx::postgres::{PgConnectOptions, PgConnection, PgDatabaseError, PgErrorPosition};
use sqlx::sqlite::{SqliteConnectOptions, SqliteConnection};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection as _, Row};

use super::Dialect;
use super::statements::Statement;
use crate::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

/// Where a database is.
#[derive(Clone)]
pub enum Address {
    Postgres(Box<PgConnectOptions>),
    MySql(Box<MySqlConnectOptions>),
    Sqlite(PathBuf),
}

impl Address {
    /// No message quotes the URL, which may hold a password.
    pub fn parse(url: &str) -> Result<Self> {
        let url = url.trim();
        let malformed = |_| {
            Error::Refused("the database's URL is malformed; write `/`, `#`, `?` and `@` in a password as `%2F`, `%23`, `%3F` and `%40`".into())
        };
        match url.split_once(':') {
            Some(("postgres" | "postgresql", _)) => {
                let mut options: PgConnectOptions = url.parse().map_err(malformed)?;
                // Other tools' names for it, which the driver would pass over.
                let given = url::Url::parse(url)
                    .ok()
                    .into_iter()
                    .flat_map(|url| url.query_pairs().into_owned().collect::<Vec<_>>());
                for (_, path) in
                    given.filter(|(key, _)| ["currentSchema", "schema", "search_path"].contains(&key.as_str()))
                {
                    options = options.options([("search_path", path)]);
                }
                Ok(Self::Postgres(options.application_name("pipeline").disable_statement_logging().into()))
            }
            Some(("mysql" | "mariadb", _)) => {
                let options: MySqlConnectOptions = url.parse().map_err(malformed)?;
                if options.get_database().is_none() {
                    return Err(Error::Refused("the URL names no database; end it with `/NAME`".into()));
                }
                // The driver would change what SQL means.
                let options = options.pipes_as_concat(false).no_engine_substitution(false).timezone(None);
                Ok(Self::MySql(options.disable_statement_logging().into()))
            }
            Some(("sqlite", rest)) => {
                let file = rest.strip_prefix("//").unwrap_or(rest).split('?').next().unwrap_or_default();
                match file {
                    "" | ":memory:" => Err(Error::Refused("the URL names no file; write `sqlite://FILE`".into())),
                    file => Ok(Self::Sqlite(file.into())),
                }
            }
            _ => Err(Error::Refused("a database's URL starts with `postgres://`, `mysql://` or `sqlite://`".into())),
        }
    }

    pub fn dialect(&self) -> Dialect {
        match self {
            Self::Postgres(_) => Dialect::Postgres,
            Self::MySql(_) => Dialect::MySql,
            Self::Sqlite(_) => Dialect::Sqlite,
        }
    }

    /// Another database on the same server.
    pub fn beside(&self, name: &str) -> Self {
        match self.clone() {
            Self::Postgres(options) => Self::Postgres(options.database(name).into()),
            Self::MySql(options) => Self::MySql(options.database(name).into()),
            Self::Sqlite(file) => Self::Sqlite(file.with_file_name(name)),
        }
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Postgres(it) => {
                write!(f, "{}:{}/{}", it.get_host(), it.get_port(), it.get_database().unwrap_or_default())
            }
            Self::MySql(it) => {
                write!(f, "{}:{}/{}", it.get_host(), it.get_port(), it.get_database().unwrap_or_default())
            }
            Self::Sqlite(file) => file.display().fmt(f),
        }
    }
}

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
        let connect = async {
            Ok::<_, sqlx::Error>(match address {
                Address::Postgres(options) => Driver::Postgres(options.connect().await?),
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
            Ok(Ok(driver)) => return Ok(Self { driver, address: address.clone(), locked_file: None }),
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
        macro_rules! texts {
            ($connection:expr, $row:ty) => {{
                let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all($connection).await;
                let rows: Vec<$row> = rows.map_err(|error| Fault::of(error, sql))?;
                let text = |row: &$row, at: usize| row.try_get_unchecked::<Option<String>, _>(at).ok().flatten();
                rows.iter().map(|row| (0..row.len()).map(|at| text(row, at).unwrap_or_default()).collect()).collect()
            }};
        }
        Ok(match &mut self.driver {
            Driver::Postgres(connection) => texts!(connection, sqlx::postgres::PgRow),
            Driver::MySql(connection) => texts!(connection, sqlx::mysql::MySqlRow),
            Driver::Sqlite(connection) => texts!(connection, sqlx::sqlite::SqliteRow),
        })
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
        // PostgreSQL's locks belong to one database, and MySQL's to the whole server.
        let database = if let Address::MySql(it) = &self.address { it.get_database() } else { None };
        let (key, mut pause) =
            (Digest::of(format!("migrations of {}", database.unwrap_or_default())).to_string(), Duration::ZERO);
        while !self.try_lock(&key).await? {
            if pause.is_zero() {
                tell!("Waiting for another migration of this database");
            }
            pause = (pause * 2).clamp(Duration::from_millis(10), Duration::from_millis(500));
            tokio::time::sleep(pause).await;
        }
        Ok(())
    }

    async fn try_lock(&mut self, key: &str) -> Result<bool> {
        let sql = match &self.address {
            Address::Postgres(_) => format!("SELECT pg_try_advisory_lock(x'{}'::bigint)::int", &key[..15]),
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
