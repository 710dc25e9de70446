//! Runs one change, and leaves a true record whichever way it ends.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use pipeline_core::migrations::{Dialect, Statement};
use pipeline_core::time::rounded;

use super::change::{Change, Kind, begins, ends, sets_up};
use super::connection::{Connection, Fault};
use super::history::{Entry, History};
use crate::error::{Error, Result};

/// PostgreSQL's ways of saying that something cannot be done in a transaction.
const NEEDS_NO_TRANSACTION: [&str; 3] = ["25001", "2D000", "55P04"];

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// It can share one round trip with its transaction and its record.
fn is_plain(statement: &Statement) -> bool {
    statement.starts_with_any(&["CREATE", "ALTER", "DROP", "INSERT", "UPDATE", "DELETE"])
}

impl Change {
    /// `previous` is the script's entry as it stands.
    pub async fn run(&self, db: &mut Connection, history: &History, previous: Option<&Entry>) -> Result {
        let mut is_atomic = self.is_atomic;
        let mut retries = 0;
        loop {
            let Err((statement, fault)) = self.attempt(db, history, is_atomic, previous.is_none()).await else {
                return Ok(());
            };
            let undone = db.run("ROLLBACK").await;
            let is_postgres = db.dialect() == Dialect::Postgres;
            if is_atomic && is_postgres && NEEDS_NO_TRANSACTION.iter().any(|code| fault.code.as_deref() == Some(code)) {
                tell!("{} cannot run in a transaction, so it runs without one", self.file);
                is_atomic = false;
                continue;
            }
            let place = statement.map_or(self.file.clone(), |it| format!("{}:{}", it.file, it.line + fault.lines_in));
            if is_atomic && is_postgres && self.waits_to_retry(&place, &fault, &mut retries).await {
                // A rollback keeps prepared statements.
                db.run("DEALLOCATE ALL").await?;
                continue;
            }
            let mut failure = format!("{place}: {}", fault.message);
            let is_timeout = self.lock_limit.is_some() && fault.is_lock_timeout();
            if is_timeout {
                failure += "; another session holds the lock. Try again when it has ended, or raise `lock_timeout`";
            }
            if self.kind == Kind::Callback {
                return Err(Error::Failed(failure));
            }
            let first = self.statements.iter().find(|it| !sets_up(it) && !begins(it));
            let is_whole = match db.dialect() {
                Dialect::MySql => undone.is_ok() && self.left_nothing(db, history, statement).await.unwrap_or(false),
                _ => is_atomic || (is_timeout && statement == first && first.is_some_and(is_plain)),
            };
            let record = match (is_whole, previous) {
                (true, _) if is_atomic && db.dialect() != Dialect::MySql => Vec::new(),
                (true, Some(previous)) => history.recording(previous),
                (true, None) => history.forgetting(&self.entry.id),
                (false, _) => self.marker(history, &format!("failed at {failure}")),
            };
            // If the connection is gone, the marker stays as it is.
            let is_recorded =
                record.is_empty() || db.run(&format!("BEGIN; {}; COMMIT", record.join("; "))).await.is_ok();
            return Err(Error::Failed(match is_whole && is_recorded {
                true => failure,
                false => format!("{failure}\n{}", how_to_resolve(&self.entry)),
            }));
        }
    }

    /// If the fault is a lock timeout with a retry left, this pauses, so that what has queued behind it can pass.
    async fn waits_to_retry(&self, place: &str, fault: &Fault, retries: &mut u32) -> bool {
        let Some(limit) = self.lock_limit.filter(|limit| fault.is_lock_timeout() && *retries < limit.retries) else {
            return false;
        };
        let backoff =
            ExponentialBuilder::new().with_min_delay(FIRST_PAUSE).with_max_delay(LONGEST_PAUSE).without_max_times();
        let pause = backoff.build().nth(*retries as usize).unwrap_or(LONGEST_PAUSE);
        *retries += 1;
        let waited = rounded(limit.timeout);
        let most = limit.retries;
        tell!("{place}: no lock within {waited}; retry {retries} of {most} follows in {}", rounded(pause));
        tokio::time::sleep(pause).await;
        true
    }

    async fn attempt(
        &self,
        db: &mut Connection,
        history: &History,
        is_atomic: bool,
        is_new: bool,
    ) -> Result<(), (Option<&Statement>, Fault)> {
        let dialect = db.dialect();
        let (before, within) = self.parts(is_atomic);
        for statement in before {
            db.execute(statement).await.map_err(|fault| (Some(statement), fault))?;
        }
        let [opening, mut closing] = [Self::opening, Self::closing].map(|part| part(self, history, dialect, is_atomic));
        if is_new && is_atomic && self.kind == Kind::Up && dialect == Dialect::Postgres {
            // There is neither an earlier entry nor a marker to replace.
            let forgetting = history.forgetting(&self.entry.id);
            closing.retain(|sql| !forgetting.contains(sql));
        }
        let opening = opening.join("; ");
        let closing = closing.join("; ");
        // Most of a small script's time is in its round trips.
        if let ([only], Dialect::Postgres, true) = (&self.statements[..], dialect, is_atomic)
            && is_plain(only)
        {
            let is_own = |fault: &Fault| fault.lines_in <= only.text.matches('\n').count();
            let ran = db.run(&format!("{opening}; {}\n; {closing}", only.text)).await;
            return ran.map_err(|fault| (is_own(&fault).then_some(only), fault));
        }
        db.run(&opening).await.map_err(|fault| (None, fault))?;
        let mut is_in_transaction = is_atomic;
        let mut retries = 0;
        for statement in within {
            is_in_transaction = begins(statement) || (is_in_transaction && !ends(statement));
            // A timeout ends the whole transaction on PostgreSQL, and only the statement on MySQL.
            let can_repeat = match dialect {
                Dialect::MySql => !statement.starts_with(&["CALL"]) && !statement.has(";"),
                _ => !is_in_transaction && is_plain(statement),
            };
            while let Err(fault) = db.execute(statement).await {
                if !can_repeat || !self.waits_to_retry(&statement.place(), &fault, &mut retries).await {
                    return Err((Some(statement), fault));
                }
            }
        }
        db.run(&closing).await.map_err(|fault| (None, fault))
    }

    /// Whether MySQL is as it was before, just after a `ROLLBACK`.
    async fn left_nothing(&self, db: &mut Connection, history: &History, failed: Option<&Statement>) -> Result<bool> {
        // The warning says that some table has no transactions.
        let has_kept_rows = db.rows("SHOW WARNINGS").await?.iter().any(|warning| warning[1] == "1196");
        db.run("UNLOCK TABLES").await?;
        if has_kept_rows {
            return Ok(false);
        }
        let is_several = |it: &Statement| {
            it.starts_with(&["CALL"])
                || (it.starts_with(&["DROP"]) && it.text.contains(','))
                || (it.has(";") && !it.starts_with(&["CREATE"]))
        };
        let is_data =
            |it: &Statement| it.starts_with_any(&["INSERT", "UPDATE", "DELETE", "REPLACE", "SELECT"]) && !it.has(";");
        let first = self.statements.iter().find(|it| !sets_up(it) && !begins(it));
        if failed.is_some_and(|it| Some(it) == first && !is_several(it)) || self.statements.iter().all(is_data) {
            return Ok(true);
        }
        Ok(history.read(db).await?.get(&self.entry.id).is_none_or(|entry| entry.trouble.is_none()))
    }
}

pub fn how_to_resolve(entry: &Entry) -> String {
    format!(
        "{} is half-applied, and no script runs until that is resolved. Finish it or take it back by hand, \
         then say which with `pipeline db resolve {} --applied` or `--pending`",
        entry.name, entry.id
    )
}
