//! A database's schema as a set of lines. The order of columns is left out, since no undo can restore it.

use std::collections::BTreeSet;

use pipeline_core::migrations::Dialect;

use super::connection::Connection;
use crate::error::Result;

pub async fn read(db: &mut Connection) -> Result<BTreeSet<String>> {
    let queries = match db.dialect() {
        Dialect::Postgres => include_str!("catalog/postgres.sql"),
        Dialect::MySql => include_str!("catalog/mysql.sql"),
        Dialect::Sqlite => include_str!("catalog/sqlite.sql"),
    };
    let line = |row: Vec<String>| row.join(" ").split_whitespace().collect::<Vec<_>>().join(" ");
    Ok(db.rows(queries).await?.into_iter().map(line).collect())
}
