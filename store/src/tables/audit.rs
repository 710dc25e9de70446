//! Who did what. Entries are only ever added.

use pipeline_core::api::AuditEntry;

use crate::database::{Db, Tx};
use crate::error::Result;

row!(AuditEntry { id, at, actor, via, address, action, subject });

impl Db {
    /// Newest first.
    pub async fn audit(&mut self, before: Option<i64>, limit: usize) -> Result<Vec<AuditEntry>> {
        let query = query!(
            AuditEntry,
            "SELECT * FROM audit WHERE id < $1 ORDER BY id DESC LIMIT $2",
            before.unwrap_or(i64::MAX),
            limit
        );
        query.all(self).await
    }
}

impl Tx {
    /// The entry's own id is ignored.
    pub async fn add_audit(&mut self, entry: AuditEntry) -> Result<()> {
        statement!(
            "INSERT INTO audit (at, actor, via, address, action, subject) VALUES ($1, $2, $3, $4, $5, $6)",
            entry.at,
            entry.actor,
            entry.via,
            entry.address,
            entry.action,
            entry.subject
        )
        .execute(self)
        .await
    }
}
