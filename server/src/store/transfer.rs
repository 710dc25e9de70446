//! Copies every row of a SQLite database to an empty PostgreSQL one. It knows no table by name.

use std::collections::BTreeMap;

use super::sql::{Query, sql};
use super::{Db, Tx};
use crate::error::{Error, Result};

const ROWS_AT_ONCE: usize = 200;

impl Db {
    /// Of SQLite. Each comes after those that it refers to.
    pub async fn tables(&mut self) -> Result<Vec<String>> {
        let query = sql(
            r#"SELECT t.name, k."table" AS parent FROM sqlite_master t LEFT JOIN pragma_foreign_key_list(t.name) k
                           WHERE t.type = 'table' AND t.name NOT LIKE 'sqlite%' AND t.name NOT IN ('_sqlx_migrations', 'installation')"#,
        );
        let (mut left, mut ordered) = (BTreeMap::<String, Vec<String>>::new(), Vec::new());
        for row in query.rows(self).await? {
            left.entry(row.get("name")?).or_default().extend(row.optional("parent")?);
        }
        while let Some(table) =
            left.iter().find(|(_, parents)| parents.iter().all(|it| !left.contains_key(it))).map(|it| it.0.clone())
        {
            left.remove(&table);
            ordered.push(table);
        }
        if left.is_empty() { Ok(ordered) } else { Err(Error::internal("the tables refer to each other in a circle")) }
    }

    pub async fn count(&mut self, table: &str) -> Result<u64> {
        Query::about(table, "SELECT COUNT(*) AS count FROM {}")?.one(self, |row| row.get("count")).await
    }
}

impl Tx {
    /// Returns the number of rows, which is checked.
    pub async fn copy_table(&mut self, from: &mut Db, table: &str) -> Result<u64> {
        let mut last = i64::MIN;
        loop {
            let page =
                Query::about(table, "SELECT rowid AS _place, * FROM {} WHERE rowid > $1 ORDER BY rowid LIMIT $2")?;
            let rows = page.with(last).with(ROWS_AT_ONCE).rows(from).await?;
            let Some(end) = rows.last() else { break };
            last = end.get("_place")?;
            let json = serde_json::Value::from_iter(rows.iter().map(|row| row.as_json())).to_string();
            let insert =
                Query::about(table, "INSERT INTO {} SELECT * FROM json_populate_recordset(NULL::{}, $1::json)")?;
            insert.with(json).run(self).await?;
        }
        // An id that was once given out is never given again.
        let highest: Option<i64> = sql("SELECT seq FROM sqlite_sequence WHERE name = $1")
            .with(table)
            .optional(from, |row| row.get("seq"))
            .await?;
        if let Some(highest) = highest.filter(|highest| *highest > 0) {
            sql("SELECT setval(pg_get_serial_sequence($1, 'id'), $2)").with(table).with(highest).run(self).await?;
        }
        self.check_copy(from, table).await
    }

    /// Returns the number of rows.
    pub(super) async fn check_copy(&mut self, from: &mut Db, table: &str) -> Result<u64> {
        let (had, has) = (from.count(table).await?, self.count(table).await?);
        if had == has {
            Ok(has)
        } else {
            Err(Error::internal(format!("`{table}` had {had} rows, and its copy has {has}")))
        }
    }
}
