//! Connects to the database and brings its schema up to date.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pipeline_core::text::quoting::in_url;
use sqlx::migrate::{Migrate, MigrateError, Migrator};
use sqlx::postgres::PgPoolOptions;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{Connection, Executor, SqliteConnection};

use super::sqlite::Pool;
use super::{Memory, Pools, Store, migrations, postgres};

/// A request that waits this long for a connection is answered with 503.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(5);

/// A connection that has been idle for longer is tried before it is used.
const TRUSTED_FOR: Duration = Duration::from_millis(100);

const MIGRATIONS_TABLE: &str = "_sqlx_migrations";

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("the database URL must start with postgres:// or sqlite://")]
    UnknownKind,
    #[error("cannot open the database: {0}")]
    Connect(#[from] sqlx::Error),
    #[error("the database is PostgreSQL {0}, and pipeline needs version {oldest} or later", oldest = postgres::OLDEST_VERSION)]
    OldPostgres(i32),
    #[error(
        "the database's URL leads to a pooler in transaction mode, which cannot keep the server's locks and \
         notifications; connect to the database directly, or through a pool in session mode"
    )]
    TransactionPooling,
    #[error("the database was written by a newer version of pipeline; use that version")]
    Newer,
    #[error(
        "the database is empty, or of an older version of pipeline; use that version, or start this server on it first"
    )]
    Older,
    #[error(transparent)]
    Other(#[from] crate::error::Error),
    #[error("cannot bring the database up to date: {0}")]
    Migrate(MigrateError),
}

#[derive(Clone, Copy, PartialEq)]
enum Schema {
    Migrate,
    /// A server of another version may be running on it.
    Leave,
}

pub fn url_of(file: &Path) -> String {
    format!("sqlite://{}", Vec::from_iter(file.to_string_lossy().split('/').map(in_url)).join("/"))
}

impl Store {
    pub async fn open(url: &str) -> Result<Self, OpenError> {
        Self::connect(url, Schema::Migrate).await
    }

    /// Refuses a database that is not at this version.
    pub async fn open_as_it_is(url: &str) -> Result<Self, OpenError> {
        Self::connect(url, Schema::Leave).await
    }

    async fn connect(url: &str, schema: Schema) -> Result<Self, OpenError> {
        match url.split_once(':') {
            Some(("postgres" | "postgresql", _)) => Self::postgres(url, schema).await,
            Some(("sqlite", _)) if url.contains('?') || schema == Schema::Leave => Self::sqlite(url, schema).await,
            Some(("sqlite", _)) => Self::sqlite(&format!("{url}?mode=rwc"), schema).await,
            _ => Err(OpenError::UnknownKind),
        }
    }

    pub async fn open_file(path: &Path) -> Result<Self, OpenError> {
        Self::open(&url_of(path)).await
    }

    fn with(pools: Pools) -> Self {
        let id = getrandom::u64().expect("the kernel gives random bytes");
        Self { pools, memory: Arc::new(Memory { id, ..Memory::default() }) }
    }

    async fn postgres(url: &str, schema: Schema) -> Result<Self, OpenError> {
        // A pool would retry a refused connection until its time-out, and hide the cause.
        let options = postgres::options(url)?;
        let mut connection = postgres::connect_and_check(&options).await?;
        migrate(&migrations::postgres(), schema, &mut connection).await?;
        connection.close().await?;
        let pool = PgPoolOptions::new()
            .max_connections(16)
            .acquire_timeout(ACQUIRE_TIMEOUT)
            .test_before_acquire(false)
            .before_acquire(|connection, about| {
                Box::pin(async move {
                    let is_trusted =
                        about.idle_for < TRUSTED_FOR && !crate::error::has_had_outage_within(about.idle_for);
                    if is_trusted { Ok(true) } else { connection.ping().await.map(|()| true) }
                })
            })
            // A server that freezes, or is cut off, must not keep its rows locked.
            .after_connect(|connection, _| {
                Box::pin(async move {
                    connection.execute("SET idle_in_transaction_session_timeout = '20s'").await.map(drop)
                })
            });
        Ok(Self::with(Pools::Postgres { pool: pool.connect_with(options).await? }))
    }

    async fn sqlite(url: &str, schema: Schema) -> Result<Self, OpenError> {
        let file = url.parse::<SqliteConnectOptions>()?.get_filename().to_owned();
        let mut connection = SqliteConnection::connect(url).await?;
        connection.execute("PRAGMA journal_mode = WAL").await?;
        migrate(&migrations::sqlite(), schema, &mut connection).await?;
        connection.close().await?;
        Ok(Self::with(Pools::Sqlite { readers: Pool::of_readers(file.clone()), writer: Pool::of_writer(file) }))
    }
}

async fn migrate(migrator: &Migrator, schema: Schema, connection: &mut impl Migrate) -> Result<(), OpenError> {
    if schema == Schema::Leave {
        let latest = match connection.list_applied_migrations(MIGRATIONS_TABLE).await {
            Err(MigrateError::Execute(sqlx::Error::Database(error))) if error.message().contains(MIGRATIONS_TABLE) => {
                None
            }
            applied => applied.map_err(OpenError::Migrate)?.iter().map(|migration| migration.version).max(),
        };
        if latest < migrator.iter().map(|migration| migration.version).max() {
            return Err(OpenError::Older);
        }
    }
    migrator.run_direct(None, connection, false).await.map_err(|error| match error {
        MigrateError::VersionMissing(_) => OpenError::Newer,
        error => OpenError::Migrate(error),
    })
}
