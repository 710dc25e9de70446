//! Tells whether a pooler such as PgBouncer is in front of PostgreSQL, and whether it keeps a session whole.

use std::time::Duration;

use super::connection::Connection;
use crate::error::{Error, Result};

/// A pooler in session mode that has no second connection to give keeps the second client waiting.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// A pooler passes the client's name on with `SET`, or not at all.
pub async fn is_in_between(db: &mut Connection) -> Result<bool> {
    let sql =
        "SELECT 1 FROM pg_settings WHERE name = 'application_name' AND source = 'client' AND setting = 'pipeline'";
    Ok(db.rows(sql).await?.is_empty())
}

async fn server_process(db: &mut Connection) -> Result<Vec<String>> {
    Ok(db.column("SELECT pg_backend_pid()").await?)
}

/// In transaction mode two clients meet in one server process, or one client changes its process.
pub async fn check_session_mode(db: &mut Connection) -> Result {
    let own = server_process(db).await?;
    let mut other = Connection::connect(&db.address, false).await?;
    let mut is_whole = true;
    for round in 0..8 {
        match tokio::time::timeout(PROBE_TIMEOUT, server_process(&mut other)).await {
            Ok(others) => is_whole &= others? != own,
            Err(_) => break,
        }
        // A pool that deals its processes out in turn must not keep step with the two clients.
        for _ in 0..=round % 3 {
            is_whole &= server_process(db).await? == own;
        }
    }
    if is_whole && server_process(db).await? == own {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "{} is a pooler in transaction mode, which cannot keep a migration's lock and settings; connect to the \
         database directly, or through a pool in session mode",
        db.address
    )))
}
