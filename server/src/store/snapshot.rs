//! Writes the database, as it is at one moment, to a new SQLite file. Servers go on meanwhile.

use std::path::Path;

use super::sql::{Query, sql};
use super::{Db, OpenError, Store, Tx};
use crate::error::Result;

/// What holds only for the blob store or the processes that the original has.
const NOT_COPIED: [&str; 6] = ["installation", "packs", "caches", "loose_artifacts", "loose_chunks", "blob_holds"];

impl Store {
    /// The file must be empty.
    pub async fn snapshot(&self, file: &Path) -> Result<Self, OpenError> {
        let is_postgres = self.postgres_url().is_some();
        if !is_postgres {
            self.read().await?.vacuum_into(file).await?;
        }
        let copy = Self::open_file(file).await?;
        let mut tx = copy.write().await?;
        if is_postgres {
            let mut from = self.write().await?;
            sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY").run(&mut from).await?;
            for table in tx.tables().await?.iter().filter(|table| !NOT_COPIED.contains(&table.as_str())) {
                tx.fill_table(&mut from, table).await?;
            }
        }
        for table in NOT_COPIED {
            Query::about(table, "DELETE FROM {}")?.run(&mut tx).await?;
        }
        tx.commit().await?;
        Ok(copy)
    }
}

impl Db {
    async fn vacuum_into(&mut self, file: &Path) -> Result<()> {
        // It changes nothing here, but counts as a write.
        sql("PRAGMA query_only = OFF").run(self).await?;
        let copied = sql("VACUUM INTO $1").with(&*file.to_string_lossy()).run(self).await;
        sql("PRAGMA query_only = ON").run(self).await.and(copied).map(drop)
    }

    /// What SQLite finds wrong with its own file.
    pub async fn flaws(&mut self) -> Result<Vec<String>> {
        if self.is_postgres() {
            return Ok(Vec::new());
        }
        let query = sql("SELECT integrity_check AS flaw FROM pragma_integrity_check WHERE integrity_check <> 'ok'");
        query.all(self, |row| row.get("flaw")).await
    }
}

impl Tx {
    /// From PostgreSQL, into SQLite.
    async fn fill_table(&mut self, from: &mut Db, table: &str) -> Result<()> {
        let query = sql("SELECT name FROM pragma_table_info($1) ORDER BY cid").with(table);
        let columns: Vec<String> = query.all(self, |row| row.get("name")).await?;
        Query::about(table, "DECLARE rows_of_{} CURSOR FOR SELECT row_to_json(t)::text AS body FROM {} t")?
            .run(from)
            .await?;
        loop {
            let rows: Vec<String> =
                Query::about(table, "FETCH 200 FROM rows_of_{}")?.all(from, |row| row.get("body")).await?;
            if rows.is_empty() {
                break;
            }
            Query::inserting_json(table, &columns)?.with(format!("[{}]", rows.join(","))).run(self).await?;
        }
        let counts = sql("SELECT name FROM sqlite_master WHERE name = $1 AND sql LIKE '%AUTOINCREMENT%'").with(table);
        if !counts.rows(self).await?.is_empty() {
            // An id that was once given out is never given again.
            let query =
                sql("SELECT pg_sequence_last_value(pg_get_serial_sequence($1, 'id')::regclass) AS last").with(table);
            let last: Option<i64> = query.one(from, |row| row.optional("last")).await?;
            sql("DELETE FROM sqlite_sequence WHERE name = $1").with(table).run(self).await?;
            sql("INSERT INTO sqlite_sequence (name, seq) VALUES ($1, $2)")
                .with(table)
                .with(last.unwrap_or(0))
                .run(self)
                .await?;
        }
        self.check_copy(from, table).await.map(drop)
    }
}
