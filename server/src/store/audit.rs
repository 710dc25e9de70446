//! Who did what. Entries are only ever added.

use pipeline_core::api::AuditEntry;

use super::sql::{Row, sql};
use super::{Db, Tx};
use crate::error::Result;

fn entry(row: &Row) -> Result<AuditEntry> {
    Ok(AuditEntry {
        id: row.get("id")?,
        at: row.get("at")?,
        actor: row.get("actor")?,
        via: row.get("via")?,
        address: row.optional("address")?,
        action: row.get("action")?,
        subject: row.get("subject")?,
    })
}

impl Db {
    /// Newest first.
    pub async fn audit(&mut self, before: Option<i64>, limit: usize) -> Result<Vec<AuditEntry>> {
        let query = sql("SELECT * FROM audit WHERE id < $1 ORDER BY id DESC LIMIT $2");
        query.with(before.unwrap_or(i64::MAX)).with(limit).all(self, entry).await
    }
}

impl Tx {
    /// The entry's own id is ignored.
    pub async fn add_audit(&mut self, entry: AuditEntry) -> Result<()> {
        sql("INSERT INTO audit (at, actor, via, address, action, subject) VALUES ($1, $2, $3, $4, $5, $6)")
            .with(entry.at)
            .with(entry.actor)
            .with(entry.via)
            .with(entry.address)
            .with(entry.action)
            .with(entry.subject)
            .run(self)
            .await
            .map(drop)
    }
}
