//! The record that a database keeps of its scripts: our table, and dbdeploy's where there is one.

use std::collections::{BTreeMap, BTreeSet};

use pipeline_core::migrations::{Dialect, Script, ScriptId, ScriptState, ScriptStatus, Sql, Version};
use pipeline_core::text::wording::listed;
use pipeline_core::time::Timestamp;

use super::connection::Connection;
use super::{Address, Options};
use crate::error::{Error, Result};

const TABLE: &str = "pipeline_migrations";

// A row whose version starts with one of these is a note on the script whose version follows. They are rows and not
// columns, because runners of version 0.1.0 insert exactly eight values.
/// The script was applied after one that comes after it.
const LATE: &str = "(late) ";
/// Another tool's table shows the script as run, and the record knows better.
const OVERRULED: &str = "(overruled) ";
/// The database began with its scripts in the order of their text, which was not that of their numbers.
const TEXT_ORDER: &str = "(text order) ";

#[derive(Debug, Clone)]
pub struct Entry {
    pub id: ScriptId,
    pub name: String,
    /// `None` if another tool applied it, and its file has not been seen.
    pub checksum: Option<String>,
    /// Why it ran only in part.
    pub trouble: Option<String>,
    /// Kept so that it can be undone from a commit that has no such script.
    pub undo: Option<String>,
    pub applied_at: Option<Timestamp>,
    pub applied_by: String,
    /// Whether both tables have it, as far as it belongs in both.
    pub is_complete: bool,
    pub is_late: bool,
}

impl Entry {
    pub fn bare(id: ScriptId, name: String) -> Self {
        Self {
            id,
            name,
            checksum: Default::default(),
            trouble: Default::default(),
            undo: Default::default(),
            applied_at: Default::default(),
            applied_by: Default::default(),
            is_complete: true,
            is_late: false,
        }
    }

    pub fn of(script: &Script) -> Self {
        let undo = script.undo.iter().flatten().next().map(Sql::stored);
        Self { checksum: Some(script.checksum.clone()), undo, ..Self::bare(script.id.clone(), script.file.clone()) }
    }

    pub fn status(&self, state: ScriptState) -> ScriptStatus {
        let id = self.id.clone();
        let name = self.name.clone();
        let checksum = self.checksum.clone();
        ScriptStatus {
            id,
            name,
            state,
            checksum,
            applied_at: self.applied_at,
            applied_by: Some(self.applied_by.clone()),
        }
    }
}

/// Where the tables are. Their names are whole, since a script may change the search path.
pub struct History {
    dialect: Dialect,
    /// The schema, or in MySQL the database.
    pub schema: String,
    pub table: String,
    /// The table's own name, unquoted.
    pub name: String,
    pub exists: bool,
    /// Whether some table, such as one of MyISAM, would keep what a transaction that ends badly has written.
    pub has_plain_tables: bool,
    changelog: Option<Changelog>,
    /// What must be set again after `RESET ALL`.
    pub session: Vec<String>,
    /// The scripts that the table of another tool shows as run.
    pub run_by_others: BTreeSet<ScriptId>,
}

struct Changelog {
    table: String,
    /// dbdeploy 2 has these, and a time of starting.
    delta_set: Option<String>,
}

impl History {
    pub async fn find(db: &mut Connection, options: &Options) -> Result<Self> {
        let dialect = db.dialect();
        let current = match dialect {
            Dialect::Postgres => "SELECT current_schema()",
            Dialect::MySql => "SELECT DATABASE()",
            Dialect::Sqlite => "SELECT 'main'",
        };
        let schema = db.column(current).await?.pop().filter(|schema| !schema.is_empty());
        let schema = schema.ok_or_else(|| Error::Refused("no schema of the user's search path exists".into()))?;
        let plain = "SELECT 1 FROM information_schema.tables JOIN information_schema.engines USING (engine)
                     WHERE table_schema = DATABASE() AND transactions <> 'YES' LIMIT 1";
        let has_plain_tables = dialect == Dialect::MySql && !db.rows(plain).await?.is_empty();
        let session = if db.is_pooled { db.address.session_settings() } else { Vec::new() };
        let mut history = Self {
            dialect,
            schema,
            table: Default::default(),
            name: Default::default(),
            exists: Default::default(),
            has_plain_tables,
            changelog: Default::default(),
            session,
            run_by_others: Default::default(),
        };
        let name = options.table.as_deref().unwrap_or(TABLE);
        let (schema, own_name, columns) = history.look_up(db, name).await?;
        history.table = format!("{}.{}", dialect.name(&schema), dialect.name(&own_name));
        history.name = own_name;
        history.exists = !columns.is_empty();
        if history.exists && !columns.iter().any(|column| column == "in_changelog") {
            return Err(Error::Refused(format!(
                "the table `{name}` is not a record of migrations; choose another with `table`"
            )));
        }

        if !history.exists {
            history.check_not_elsewhere(db, name).await?;
        }
        history.changelog = history.find_changelog(db, options).await?;
        Ok(history)
    }

    /// Taking the database for a new one would apply every script a second time.
    async fn check_not_elsewhere(&self, db: &mut Connection, name: &str) -> Result {
        let Address::Postgres(address, path) = &db.address else { return Ok(()) };
        if path.is_some() || address.get_options().is_some_and(|options| options.contains("search_path")) {
            return Ok(());
        }
        let sql =
            format!("SELECT relnamespace::regnamespace FROM pg_class WHERE relname = {}", self.dialect.literal(name));
        db.column(&sql).await?.first().map_or(Ok(()), |schema| {
            Err(Error::Refused(format!(
                "the record is in the schema {schema}, which is not on this user's search path; \
                 say which is meant with `table`, as in `{schema}.{name}`"
            )))
        })
    }

    async fn find_changelog(&self, db: &mut Connection, options: &Options) -> Result<Option<Changelog>> {
        let name = options.changelog.as_deref().unwrap_or("changelog");
        let (schema, own_name, columns) = self.look_up(db, name).await?;
        let table = format!("{}.{}", self.dialect.name(&schema), self.dialect.name(&own_name));
        let has = |name: &str| columns.iter().any(|column| column == name);
        match (has("change_number"), options.changelog.as_deref(), &options.table) {
            (_, Some("none"), _) | (false, None, _) => return Ok(None),
            (false, Some(_), _) => return Err(Error::Refused(format!("the database has no dbdeploy table `{name}`"))),
            (true, None, Some(_)) => {
                return Err(Error::Refused(
                    "dbdeploy's table may be about these scripts or about others; set `changelog` to `changelog` or to `none`".into(),
                ));
            }
            _ if !has("delta_set") => return Ok(Some(Changelog { table, delta_set: None })),
            _ => {}
        }
        let sets = db.column(&format!("SELECT DISTINCT delta_set FROM {table}")).await?;
        if options.delta_set.is_none() && !sets.is_empty() && !sets.iter().any(|set| set == "Main") {
            return Err(Error::Refused(format!(
                "dbdeploy's table has the sets {}; name one with `delta_set`",
                listed(sets)
            )));
        }
        Ok(Some(Changelog {
            table,
            delta_set: Some(self.dialect.literal(options.delta_set.as_deref().unwrap_or("Main"))),
        }))
    }

    pub fn shares_changelog(&self) -> bool {
        self.changelog.is_some()
    }

    /// The table's schema, its name and its columns in lower case, of which it has none if it is not there.
    pub async fn look_up(&self, db: &mut Connection, name: &str) -> Result<(String, String, Vec<String>)> {
        let is_bare = !name.contains('.');
        let dialect = self.dialect;
        let (schema, name) = name.split_once('.').unwrap_or((&self.schema, name));
        let schema_text = dialect.literal(schema);
        let name_text = dialect.literal(name);
        let query = match dialect {
            Dialect::Sqlite => format!("SELECT 'main', {name_text}, name FROM pragma_table_info({name_text})"),
            Dialect::MySql => format!(
                "SELECT table_schema, table_name, column_name FROM information_schema.columns
                 WHERE table_schema = {schema_text} AND lower(table_name) = lower({name_text})"
            ),
            // A script may have made a schema that now comes first in the search path. And
            // `information_schema` would hide a table that the user may not read.
            Dialect::Postgres => format!(
                "SELECT nspname, relname, attname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
                 JOIN pg_attribute ON attrelid = pg_class.oid AND attnum > 0 WHERE lower(relname) = lower({name_text})
                 AND (nspname = {schema_text} OR ({is_bare} AND nspname = ANY (current_schemas(false))))
                 ORDER BY nspname <> {schema_text}, nspname"
            ),
        };
        let found = db.rows(&query).await?;
        let (schema, name) = found.first().map_or((schema, name), |row| (&row[0], &row[1]));
        let columns = found.iter().filter(|row| row[0] == schema).map(|row| row[2].to_lowercase()).collect();
        Ok((schema.into(), name.into(), columns))
    }

    pub fn creation(&self) -> String {
        let (key, text, rest) = match self.dialect {
            Dialect::MySql => {
                ("VARCHAR(190)", "LONGTEXT", " ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin")
            }
            _ => ("TEXT", "TEXT", ""),
        };
        format!(
            "CREATE TABLE {} (\n  version {key} PRIMARY KEY,\n  script TEXT NOT NULL,\n  checksum TEXT NOT NULL,\n  \
             trouble TEXT,\n  undo_sql {text},\n  in_changelog INTEGER NOT NULL,\n  applied_at BIGINT NOT NULL,\n  \
             applied_by TEXT NOT NULL\n){rest}",
            self.table
        )
    }

    /// For a script that both tables can hold, dbdeploy's decides: it may have been used since.
    pub async fn read(&self, db: &mut Connection) -> Result<BTreeMap<ScriptId, Entry>> {
        let mut entries = BTreeMap::new();
        if let Some(Changelog { table, delta_set }) = &self.changelog {
            let among = delta_set.as_ref().map(|set| format!(" WHERE delta_set = {set}")).unwrap_or_default();
            let columns = "change_number, description, applied_by, complete_dt";
            let rows = db.rows_of(&format!("SELECT {columns} FROM {table}{among}")).await?;
            for [number, name, applied_by, completed] in rows {
                let Some(id) = Version::parse(&number).map(ScriptId::Numbered) else { continue };
                let trouble = completed.is_empty().then(|| "dbdeploy started it and did not finish".into());
                entries.insert(id.clone(), Entry { trouble, applied_by, is_complete: false, ..Entry::bare(id, name) });
            }
        }
        if !self.exists {
            return Ok(entries);
        }
        let columns = "version, script, checksum, trouble, undo_sql, in_changelog, applied_at, applied_by";
        let rows: Vec<[String; 8]> = db.rows_of(&format!("SELECT {columns} FROM {}", self.table)).await?;
        let late: BTreeSet<String> =
            rows.iter().filter_map(|row| row[0].strip_prefix(LATE)).map(String::from).collect();
        for [id, name, checksum, trouble, undo, was_shared, at, applied_by] in rows {
            if [LATE, OVERRULED, TEXT_ORDER].iter().any(|note| id.starts_with(note)) {
                continue;
            }
            let is_late = late.contains(&id);
            let id = ScriptId::from(id);
            let given = |text: String| Some(text).filter(|text| !text.is_empty());
            let is_complete = self.in_changelog(&id).is_none() || entries.contains_key(&id);
            if is_complete || was_shared == "0" {
                let checksum = given(checksum);
                let trouble = given(trouble);
                let undo = given(undo);
                let applied_at = at.parse().ok().map(Timestamp);
                entries.insert(
                    id.clone(),
                    Entry { id, name, checksum, trouble, undo, applied_at, applied_by, is_complete, is_late },
                );
            }
        }
        Ok(entries)
    }

    fn in_changelog(&self, id: &ScriptId) -> Option<(&Changelog, i64)> {
        Some((self.changelog.as_ref()?, id.version()?.to_string().parse().ok()?))
    }

    async fn noted(&self, note: &str, db: &mut Connection) -> Result<BTreeSet<ScriptId>> {
        let sql = format!("SELECT version FROM {} WHERE version LIKE '{note}%'", self.table);
        let versions = if self.exists { db.column(&sql).await? } else { Vec::new() };
        Ok(versions.iter().filter_map(|version| Some(version.strip_prefix(note)?.to_owned().into())).collect())
    }

    pub async fn overruled(&self, db: &mut Connection) -> Result<BTreeSet<ScriptId>> {
        self.noted(OVERRULED, db).await
    }

    pub async fn began_by_text(&self, db: &mut Connection) -> Result<bool> {
        Ok(!self.noted(TEXT_ORDER, db).await?.is_empty())
    }

    pub fn noting_text_order(&self) -> String {
        self.noting(TEXT_ORDER, &ScriptId::Named("all".into()))
    }

    fn noting(&self, note: &str, id: &ScriptId) -> String {
        let version = self.dialect.literal(&format!("{note}{id}"));
        let now = self.dialect.now();
        let user = self.dialect.user();
        format!("INSERT INTO {} VALUES ({version}, {version}, '', NULL, NULL, 0, {now}, {user})", self.table)
    }

    pub fn overruling(&self, id: &ScriptId) -> [String; 2] {
        let version = self.dialect.literal(&format!("{OVERRULED}{id}"));
        [format!("DELETE FROM {} WHERE version = {version}", self.table), self.noting(OVERRULED, id)]
    }

    fn forget_own(&self, id: &ScriptId) -> String {
        let [own, note] = ["", LATE].map(|start| self.dialect.literal(&format!("{start}{id}")));
        format!("DELETE FROM {} WHERE version IN ({own}, {note})", self.table)
    }

    pub fn forgetting(&self, id: &ScriptId) -> Vec<String> {
        let overruling = self.run_by_others.contains(id).then(|| self.overruling(id));
        let shared = self.in_changelog(id).map(|(Changelog { table, delta_set }, number)| {
            let among = delta_set.as_ref().map(|set| format!(" AND delta_set = {set}")).unwrap_or_default();
            format!("DELETE FROM {table} WHERE change_number = {number}{among}")
        });
        [self.forget_own(id)].into_iter().chain(shared).chain(overruling.into_iter().flatten()).collect()
    }

    /// Replaces the entry in our table. A whole script is added to dbdeploy's, unless that has it.
    pub fn recording(&self, entry: &Entry) -> Vec<String> {
        let dialect = self.dialect;
        let shared = self.in_changelog(&entry.id).filter(|_| entry.trouble.is_none());
        let text = |text: Option<&str>| text.map_or("NULL".into(), |text| dialect.literal(text));
        let values = [
            text(Some(&entry.id.to_string())),
            text(Some(&entry.name)),
            text(Some(entry.checksum.as_deref().unwrap_or_default())),
            text(entry.trouble.as_deref()),
            text(entry.undo.as_deref()),
            u8::from(shared.is_some()).to_string(),
            entry.applied_at.map_or(dialect.now().into(), |at| at.0.to_string()),
            if entry.applied_by.is_empty() { dialect.user().into() } else { text(Some(&entry.applied_by)) },
        ];
        let mut sql = vec![self.forget_own(&entry.id)];
        sql.extend(entry.is_late.then(|| self.noting(LATE, &entry.id)));
        sql.push(format!("INSERT INTO {} VALUES ({})", self.table, values.join(", ")));
        if let Some((Changelog { table, delta_set }, number)) = shared {
            let mut columns = "";
            let mut old_values = String::new();
            let mut own = format!("change_number = {number}");
            if let Some(set) = delta_set {
                columns = ", delta_set, start_dt";
                old_values = format!(", {set}, CURRENT_TIMESTAMP");
                own += &format!(" AND delta_set = {set}");
                sql.push(format!(
                    "UPDATE {table} SET complete_dt = CURRENT_TIMESTAMP WHERE {own} AND complete_dt IS NULL"
                ));
            }
            let from = if dialect == Dialect::MySql { " FROM DUAL" } else { "" };
            sql.push(format!(
                "INSERT INTO {table} (change_number, complete_dt, applied_by, description{columns}) \
                 SELECT {number}, CURRENT_TIMESTAMP, {}, {}{old_values}{from} WHERE NOT EXISTS (SELECT 1 FROM {table} WHERE {own})",
                dialect.user(),
                dialect.literal(&entry.name),
            ));
        }
        sql
    }
}
