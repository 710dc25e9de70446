//! The tables that a database has, and which of them are the history tables of other tools.

use pipeline_core::migrations::Dialect;
use pipeline_core::migrations::tools::{TOOLS, Tool, UNREAD_TABLES};

use super::connection::Connection;
use crate::error::{Error, Result};

#[derive(Debug, Clone)]
pub struct Table {
    pub schema: String,
    pub name: String,
    /// In lower case.
    pub columns: Vec<String>,
    pub is_on_search_path: bool,
}

/// One row of another tool's history table. [`pipeline_core::migrations::tools::HistoryTable`] explains it.
#[derive(Debug, Clone)]
pub struct Event {
    pub key: String,
    pub kind: String,
    pub script: String,
    pub checksum: String,
}

/// On MySQL, those of the database that the URL names.
pub async fn list(db: &mut Connection) -> Result<Vec<Table>> {
    let sql = match db.dialect() {
        Dialect::Postgres => {
            "SELECT nspname, relname, string_agg(attname, ','), (nspname = ANY (current_schemas(false)))::int
             FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
             JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped
             WHERE relkind IN ('r', 'p') AND nspname !~ '^pg_' AND nspname <> 'information_schema'
             AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e')
             GROUP BY 1, 2 ORDER BY 1, 2"
        }
        Dialect::MySql => {
            "SELECT table_schema, table_name, GROUP_CONCAT(column_name), 1 FROM information_schema.columns
             WHERE table_schema = DATABASE() GROUP BY table_schema, table_name ORDER BY table_name"
        }
        // The columns of a virtual table cannot be read without its module.
        Dialect::Sqlite => {
            "SELECT 'main', name, CASE WHEN sql NOT LIKE 'CREATE VIRTUAL%'
                                  THEN (SELECT group_concat(c.name) FROM pragma_table_info(t.name) c) END, 1
             FROM sqlite_master t WHERE type = 'table' AND substr(name, 1, 7) <> 'sqlite_' ORDER BY name"
        }
    };
    let table = |[schema, name, columns, on_path]: [String; 4]| {
        let columns = columns.split(',').map(str::to_lowercase).collect();
        Table { schema, name, columns, is_on_search_path: on_path == "1" }
    };
    Ok(db.rows_of(sql).await?.into_iter().map(table).collect())
}

impl Table {
    pub fn has(&self, column: &str) -> bool {
        self.columns.iter().any(|own| own == column)
    }

    /// Whether it is a record that `pipeline` keeps.
    pub fn is_own(&self) -> bool {
        self.has("in_changelog")
    }

    /// The tool whose history table this is.
    pub fn tool(&self) -> Option<&'static Tool> {
        let name = self.name.to_lowercase();
        let fits = |tool: &&Tool| tool.history.columns.iter().all(|column| self.has(column));
        let has_name = |tool: &&Tool| tool.history.names.contains(&name.as_str());
        let is_renamed = |tool: &&Tool| self.columns.len() <= tool.history.most_columns_if_renamed;
        TOOLS.iter().filter(fits).find(|tool| has_name(tool) || is_renamed(tool)).filter(|_| !self.is_own())
    }

    /// Also if its rows cannot be read.
    pub fn is_history(&self) -> bool {
        let name = self.name.to_lowercase();
        let mut names = TOOLS.iter().flat_map(|tool| tool.history.names).chain(&UNREAD_TABLES);
        !self.is_own() && (self.tool().is_some() || names.any(|own| *own == name))
    }

    pub fn quoted(&self, dialect: Dialect) -> String {
        format!("{}.{}", dialect.name(&self.schema), dialect.name(&self.name))
    }

    /// As a statement would name it.
    pub fn title(&self) -> String {
        if self.is_on_search_path { self.name.clone() } else { format!("{}.{}", self.schema, self.name) }
    }

    pub async fn events(&self, tool: &Tool, db: &mut Connection) -> Result<Vec<Event>> {
        let mut parts = tool.history.events.split(['{', '}']);
        let mut sql = String::new();
        while let Some(text) = parts.next() {
            sql += text;
            sql.extend(parts.next().map(|name| match name {
                "table" => self.quoted(db.dialect()),
                column if self.has(column) => column.into(),
                _ => "NULL".into(),
            }));
        }
        let rows = db.rows_of(&sql).await.map_err(|fault| {
            Error::Failed(format!("cannot read `{}` as the table of {}: {}", self.title(), tool.name, fault.message))
        })?;
        Ok(rows.into_iter().map(|[key, kind, script, checksum]| Event { key, kind, script, checksum }).collect())
    }
}
