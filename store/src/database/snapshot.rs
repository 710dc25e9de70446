//! Writes the database, as it is at one moment, to a new SQLite file. Servers go on meanwhile.

use std::path::Path;

use super::query::identifier;
use super::{Db, OpenError, Query, Store, ToValue, Tx};
use crate::error::Result;

/// What holds only for the blob store or the processes that the original has.
const NOT_COPIED: [&str; 6] = ["installation", "packs", "caches", "loose_artifacts", "loose_chunks", "blob_holds"];

impl Store {
    /// The file must be empty.
    pub async fn snapshot(&self, file: &Path) -> Result<Self, OpenError> {
        let is_postgres = self.postgres_options().is_some();
        if !is_postgres {
            self.read().await?.vacuum_into(file).await?;
        }
        let copy = Self::open_file(file).await?;
        let mut tx = copy.write().await?;
        if is_postgres {
            let mut from = self.write().await?;
            statement!("/* PostgreSQL */ SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
                .execute(&mut from)
                .await?;
            for table in tx.tables().await?.iter().filter(|table| !NOT_COPIED.contains(&table.as_str())) {
                tx.fill_table(&mut from, table).await?;
            }
        }
        for table in NOT_COPIED {
            Query::<()>::unchecked(format!("DELETE FROM {table}").into(), Vec::new())
                .long_running()
                .execute(&mut tx)
                .await?;
        }
        tx.commit().await?;
        Ok(copy)
    }
}

impl Db {
    async fn vacuum_into(&mut self, file: &Path) -> Result<()> {
        // `VACUUM INTO` changes nothing in this database, but counts as a write.
        statement!("/* SQLite */ PRAGMA query_only = OFF").execute(self).await?;
        let copied =
            statement!("/* SQLite */ VACUUM INTO $1", &*file.to_string_lossy()).long_running().execute(self).await;
        statement!("/* SQLite */ PRAGMA query_only = ON").execute(self).await.and(copied)
    }

    /// What SQLite finds wrong with its own file.
    pub async fn flaws(&mut self) -> Result<Vec<String>> {
        if self.is_postgres() {
            return Ok(Vec::new());
        }
        let query = query!(
            String,
            "/* SQLite */ SELECT integrity_check FROM pragma_integrity_check WHERE integrity_check <> 'ok'"
        );
        query.long_running().all(self).await
    }
}

impl Tx {
    /// From PostgreSQL, into SQLite.
    async fn fill_table(&mut self, from: &mut Db, table: &str) -> Result<()> {
        let table = identifier(table)?;
        let columns =
            query!(String, "/* SQLite */ SELECT name FROM pragma_table_info($1) ORDER BY cid", table).all(self).await?;
        let values = columns.iter().map(|name| Ok(format!("value ->> '{}'", identifier(name)?)));
        let values = values.collect::<Result<Vec<_>>>()?.join(", ");
        let declare = format!("DECLARE rows_of_{table} CURSOR FOR SELECT row_to_json(t)::text FROM {table} t");
        Query::<()>::unchecked(declare.into(), Vec::new()).execute(from).await?;
        loop {
            let fetch = format!("FETCH 200 FROM rows_of_{table}");
            let rows = Query::<String>::unchecked(fetch.into(), Vec::new()).all(from).await?;
            if rows.is_empty() {
                break;
            }
            let insert = format!("INSERT INTO {table} SELECT {values} FROM json_each($1)");
            let json = format!("[{}]", rows.join(","));
            Query::<()>::unchecked(insert.into(), vec![json.to_value()]).execute(self).await?;
        }
        let has_sequence = statement!(
            "/* SQLite */ SELECT name FROM sqlite_master WHERE name = $1 AND sql LIKE '%AUTOINCREMENT%'",
            table
        );
        if has_sequence.finds_rows(self).await? {
            // An id that was once given out is never given again.
            let query = query!(
                Option<i64>,
                "/* PostgreSQL */ SELECT pg_sequence_last_value(pg_get_serial_sequence($1, 'id')::regclass)",
                table
            );
            let last_id = query.one(from).await?.unwrap_or(0);
            statement!("/* SQLite */ DELETE FROM sqlite_sequence WHERE name = $1", table).execute(self).await?;
            statement!("/* SQLite */ INSERT INTO sqlite_sequence (name, seq) VALUES ($1, $2)", table, last_id)
                .execute(self)
                .await?;
        }
        self.check_copy(from, table).await.map(drop)
    }
}
