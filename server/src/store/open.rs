//! Connects to the database and brings its schema up to date.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pipeline_core::names::in_url;
use sqlx::any::AnyPoolOptions;
use sqlx::migrate::{MigrateError, Migrator};
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AnyConnection, Connection, Executor};

use super::sqlite::Pool;
use super::{Memory, Pools, Store};

static SQLITE: Migrator = sqlx::migrate!("../migrations/sqlite");
static POSTGRES: Migrator = sqlx::migrate!("../migrations/postgres");

/// A request that waits this long for a connection is answered with 503.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(5);

/// A connection that has been idle for longer is tried before it is used.
const TRUSTED_FOR: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("the database URL must start with postgres:// or sqlite://")]
    UnknownKind,
    #[error("cannot open the database: {0}")]
    Connect(#[from] sqlx::Error),
    #[error("the database was written by a newer version of pipeline; use that version")]
    Newer,
    #[error("cannot bring the database up to date: {0}")]
    Migrate(MigrateError),
}

impl Store {
    pub async fn open(url: &str) -> Result<Self, OpenError> {
        sqlx::any::install_default_drivers();
        match url.split_once(':') {
            Some(("postgres" | "postgresql", _)) => Self::postgres(url).await,
            Some(("sqlite", _)) if url.contains('?') => Self::sqlite(url).await,
            Some(("sqlite", _)) => Self::sqlite(&format!("{url}?mode=rwc")).await,
            _ => Err(OpenError::UnknownKind),
        }
    }

    pub async fn open_file(path: &Path) -> Result<Self, OpenError> {
        let segments: Vec<String> = path.to_string_lossy().split('/').map(in_url).collect();
        Self::open(&format!("sqlite://{}", segments.join("/"))).await
    }

    fn with(pools: Pools) -> Self {
        Self {
            pools,
            memory: Arc::new(Memory { id: u64::from_ne_bytes(crate::access::random()), ..Memory::default() }),
        }
    }

    async fn postgres(url: &str) -> Result<Self, OpenError> {
        // A pool would retry a refused connection until its time-out, and hide the cause.
        migrate(&POSTGRES, AnyConnection::connect(url).await?).await?;
        let pool = AnyPoolOptions::new()
            .max_connections(16)
            .acquire_timeout(ACQUIRE_TIMEOUT)
            .test_before_acquire(false)
            .before_acquire(|connection, about| {
                Box::pin(async move {
                    if about.idle_for < TRUSTED_FOR { Ok(true) } else { connection.ping().await.map(|()| true) }
                })
            })
            // A server that freezes, or is cut off, must not keep its rows locked.
            .after_connect(|connection, _| {
                Box::pin(async move {
                    connection.execute("SET idle_in_transaction_session_timeout = '20s'").await.map(drop)
                })
            });
        Ok(Self::with(Pools::Postgres { pool: pool.connect(url).await?, url: url.into() }))
    }

    async fn sqlite(url: &str) -> Result<Self, OpenError> {
        let file = url.parse::<SqliteConnectOptions>()?.get_filename().to_owned();
        let mut connection = AnyConnection::connect(url).await?;
        connection.execute("PRAGMA journal_mode = WAL").await?;
        migrate(&SQLITE, connection).await?;
        Ok(Self::with(Pools::Sqlite { readers: Pool::of_readers(file.clone()), writer: Pool::of_writer(file) }))
    }
}

async fn migrate(migrator: &Migrator, mut connection: AnyConnection) -> Result<(), OpenError> {
    migrator.run(&mut connection).await.map_err(|error| match error {
        MigrateError::VersionMissing(_) => OpenError::Newer,
        error => OpenError::Migrate(error),
    })?;
    Ok(connection.close().await?)
}
