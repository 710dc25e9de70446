//! Why a statement was not carried out.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub type Result<T, E = Error> = std::result::Result<T, E>;

type Cause = Box<dyn std::error::Error + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An outage: the same statement may succeed later.
    #[error("{0}")]
    Unavailable(Cause),
    #[error("the database has been closed")]
    Closed,
    /// A call that names a lease holder found that the attempt has ended, or belongs to another session.
    #[error("this attempt has lost its lease")]
    LeaseLost,
    /// The database refused the statement, or holds a value that cannot be read.
    #[error("{0}")]
    Internal(Cause),
}

impl Error {
    pub(crate) fn internal(cause: impl Into<Cause>) -> Self {
        Self::Internal(cause.into())
    }

    pub(crate) fn unavailable(cause: impl Into<Cause>) -> Self {
        Self::Unavailable(cause.into())
    }
}

/// PostgreSQL's codes, or their classes, for a connection that is lost or refused, a transaction that lost to
/// another, a lack of resources, a lock that is held, a shutdown, a failing disk, and a standby.
const POSTGRES_OUTAGES: [&str; 11] = ["08", "28", "3D000", "40", "53", "55", "57", "58", "25006", "25P03", "25P04"];

static LAST_OUTAGE: Mutex<Option<Instant>> = Mutex::new(None);

/// What has ended one connection to PostgreSQL has probably ended the idle ones too.
pub(crate) fn has_had_outage_within(time: Duration) -> bool {
    LAST_OUTAGE.lock().is_some_and(|at| at.elapsed() <= time)
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        use sqlx::Error::{Database, Io, PoolClosed, PoolTimedOut, Protocol, Tls, WorkerCrashed};
        let is_outage = match &error {
            Database(refusal) => {
                refusal.code().is_some_and(|code| POSTGRES_OUTAGES.iter().any(|start| code.starts_with(start)))
            }
            other => matches!(other, Io(_) | Tls(_) | Protocol(_) | PoolTimedOut | PoolClosed | WorkerCrashed),
        };
        if !is_outage {
            return Self::internal(error);
        }
        *LAST_OUTAGE.lock() = Some(Instant::now());
        Self::unavailable(error)
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        use rusqlite::ErrorCode::*;
        match error.sqlite_error_code() {
            Some(
                DatabaseBusy
                | DatabaseLocked
                | DiskFull
                | SystemIoFailure
                | CannotOpen
                | OutOfMemory
                | ReadOnly
                | PermissionDenied
                | FileLockingProtocolFailed
                | OperationInterrupted
                | SchemaChanged,
            ) => Self::unavailable(error),
            _ => Self::internal(error),
        }
    }
}
