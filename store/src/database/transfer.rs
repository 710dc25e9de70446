//! Copies every row of a SQLite database to an empty PostgreSQL one. It knows no table by name.

use std::collections::BTreeMap;

use super::query::identifier;
use super::{Db, Query, ToValue, Tx};
use crate::error::{Error, Result};

const ROWS_AT_ONCE: usize = 200;

impl Db {
    /// Of SQLite. Each comes after those that it refers to.
    pub async fn tables(&mut self) -> Result<Vec<String>> {
        let query = query!(
            (String, Option<String>),
            r#"/* SQLite */ SELECT t.name, k."table" FROM sqlite_master t LEFT JOIN pragma_foreign_key_list(t.name) k
               WHERE t.type = 'table' AND t.name NOT LIKE 'sqlite%' AND t.name NOT IN ('_sqlx_migrations', 'installation')"#,
        );
        let mut left = BTreeMap::<String, Vec<String>>::new();
        for (table, parent) in query.all(self).await? {
            left.entry(table).or_default().extend(parent);
        }
        let mut ordered = Vec::new();
        while let Some(table) =
            left.iter().find(|(_, parents)| parents.iter().all(|it| !left.contains_key(it))).map(|it| it.0.clone())
        {
            left.remove(&table);
            ordered.push(table);
        }
        if left.is_empty() { Ok(ordered) } else { Err(Error::internal("the tables refer to each other in a circle")) }
    }

    pub async fn count(&mut self, table: &str) -> Result<u64> {
        let text = format!("SELECT COUNT(*) FROM {}", identifier(table)?);
        Query::unchecked(text.into(), Vec::new()).long_running().one(self).await
    }
}

impl Tx {
    /// Returns the number of rows, which is checked.
    pub async fn copy_table(&mut self, from: &mut Db, table: &str) -> Result<u64> {
        let table = identifier(table)?;
        let mut last = i64::MIN;
        loop {
            let page =
                format!("SELECT rowid AS _place, * FROM {table} WHERE rowid > $1 ORDER BY rowid LIMIT {ROWS_AT_ONCE}");
            let rows = Query::<()>::unchecked(page.into(), vec![last.to_value()]).untyped_rows(from).await?;
            let Some(end) = rows.last() else { break };
            last = end.named("_place")?;
            let json = serde_json::Value::from_iter(rows.iter().map(|row| row.as_json())).to_string();
            let insert = format!("INSERT INTO {table} SELECT * FROM json_populate_recordset(NULL::{table}, $1::json)");
            Query::<()>::unchecked(insert.into(), vec![json.to_value()]).execute(self).await?;
        }
        // An id that was once given out is never given again.
        let highest =
            query!(i64, "/* SQLite */ SELECT seq FROM sqlite_sequence WHERE name = $1", table).optional(from).await?;
        if let Some(highest) = highest.filter(|highest| *highest > 0) {
            statement!("/* PostgreSQL */ SELECT setval(pg_get_serial_sequence($1, 'id'), $2)", table, highest)
                .execute(self)
                .await?;
        }
        self.check_copy(from, table).await
    }

    /// Returns the number of rows.
    pub(super) async fn check_copy(&mut self, from: &mut Db, table: &str) -> Result<u64> {
        let had = from.count(table).await?;
        let has = self.count(table).await?;
        if had == has {
            Ok(has)
        } else {
            Err(Error::internal(format!("`{table}` had {had} rows, and its copy has {has}")))
        }
    }
}
