//! Connects to PostgreSQL, and refuses a server or a pooler on which the store would only seem to work.

use std::time::Duration;

use pipeline_core::formats::postgres_url::names_root_certificate;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{Connection, PgConnection, Row};

use super::OpenError;

/// The first with `idle_session_timeout`, which ends the leader's lock when the leader falls silent.
pub const OLDEST_VERSION: i32 = 14;

/// A pooler in session mode that has no second connection to give keeps the second client waiting.
const SECOND_CLIENT_WAIT: Duration = Duration::from_secs(2);

pub fn options(url: &str) -> sqlx::Result<PgConnectOptions> {
    // PgBouncer refuses `extra_float_digits`.
    let options = url.parse::<PgConnectOptions>()?.extra_float_digits(None);
    let must_verify = matches!(options.get_ssl_mode(), PgSslMode::Require)
        && names_root_certificate(url, std::env::var_os("PGSSLROOTCERT").as_deref());
    Ok(if must_verify { options.ssl_mode(PgSslMode::VerifyCa) } else { options })
}

/// Without a prepared statement, which a pooler in transaction mode would lose.
async fn number(connection: &mut PgConnection, query: &'static str) -> sqlx::Result<i32> {
    sqlx::raw_sql(query).fetch_one(connection).await?.try_get(0)
}

pub async fn connect_and_check(options: &PgConnectOptions) -> Result<PgConnection, OpenError> {
    let mut own = PgConnection::connect_with(options).await?;
    let version = number(&mut own, "SELECT current_setting('server_version_num')::int / 10000").await?;
    if version < OLDEST_VERSION {
        return Err(OpenError::OldPostgres(version));
    }
    if !keeps_sessions(&mut own, options).await? {
        return Err(OpenError::TransactionPooling);
    }
    Ok(own)
}

/// In transaction mode two clients meet in one server process, or one client changes its process.
async fn keeps_sessions(own: &mut PgConnection, options: &PgConnectOptions) -> sqlx::Result<bool> {
    const PROCESS: &str = "SELECT pg_backend_pid()";
    let first = number(own, PROCESS).await?;
    let mut other = PgConnection::connect_with(options).await?;
    for round in 0..6 {
        let Ok(others) = tokio::time::timeout(SECOND_CLIENT_WAIT, number(&mut other, PROCESS)).await else {
            return Ok(true);
        };
        let mut is_apart = others? != first;
        // A pool that deals its processes out in turn must not keep step with the two clients.
        for _ in 0..=round % 3 {
            is_apart &= number(own, PROCESS).await? == first;
        }
        if !is_apart {
            return Ok(false);
        }
    }
    other.close().await.map(|()| true)
}
