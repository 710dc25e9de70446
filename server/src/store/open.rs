//! Connects to the database and brings its schema up to date.

use std::path::Path;
use std::time::Duration;

use pipeline_core::names::in_url;
use sqlx::any::AnyPoolOptions;
use sqlx::migrate::{MigrateError, Migrator};
use sqlx::{AnyConnection, AnyPool, Connection, Executor};

use super::Store;

static SQLITE: Migrator = sqlx::migrate!("../migrations/sqlite");
static POSTGRES: Migrator = sqlx::migrate!("../migrations/postgres");

/// A request that waits this long for a connection is answered with 503.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(5);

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

    async fn postgres(url: &str) -> Result<Self, OpenError> {
        // A pool would retry a refused connection until its time-out, and hide the cause.
        AnyConnection::connect(url).await?.close().await?;
        let pool = AnyPoolOptions::new().max_connections(16).acquire_timeout(ACQUIRE_TIMEOUT).connect(url).await?;
        migrate(&POSTGRES, &pool).await?;
        Ok(Self { readers: pool.clone(), writers: pool, begin: "BEGIN", memory: Default::default() })
    }

    /// Writers queue for one connection here, which is fair and spares SQLite's sleeping retries.
    async fn sqlite(url: &str) -> Result<Self, OpenError> {
        let pool = |size, pragmas: &'static str| {
            let options = AnyPoolOptions::new().max_connections(size).test_before_acquire(false).max_lifetime(None);
            options.after_connect(move |connection, _| {
                Box::pin(async move { connection.execute(pragmas).await.map(drop) })
            })
        };
        AnyConnection::connect(url).await?.execute("PRAGMA journal_mode = WAL").await?;
        let writers = pool(1, "PRAGMA synchronous = FULL").idle_timeout(None).connect(url).await?;
        migrate(&SQLITE, &writers).await?;
        let readers = pool(4, "PRAGMA query_only = ON").connect(url).await?;
        Ok(Self { readers, writers, begin: "BEGIN IMMEDIATE", memory: Default::default() })
    }
}

async fn migrate(migrator: &Migrator, pool: &AnyPool) -> Result<(), OpenError> {
    migrator.run(pool).await.map_err(|error| match error {
        MigrateError::VersionMissing(_) => OpenError::Newer,
        error => OpenError::Migrate(error),
    })
}
