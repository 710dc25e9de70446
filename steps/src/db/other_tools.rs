//! What the history table of another tool says about a folder's scripts.

use std::collections::BTreeSet;

use pipeline_core::migrations::listing::Role;
use pipeline_core::migrations::tools::{Marker, Naming, Syntax, Tool};
use pipeline_core::migrations::{Folder, Listing, ScriptId, Sql};
use pipeline_core::text::wording::{counted, listed};

use super::migrator::Migrator;
use super::tables::{self, Event, Table};
use crate::error::{Error, Result};

/// A script that the other tool has run.
#[derive(Debug, Clone, PartialEq)]
pub struct Run {
    pub id: ScriptId,
    pub name: String,
    pub has_failed: bool,
    /// Flyway's.
    pub checksum: Option<i32>,
}

/// The scripts that the rows leave applied or failed, in the order in which they ran.
pub fn replay(tool: &Tool, events: &[Event], folder: &Folder) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    for Event { key, kind, script, checksum } in events {
        let file = script.rsplit('/').next().unwrap_or_default();
        // golang-migrate writes -1 before it undoes the first script.
        let at = if key == "-1" { folder.scripts.first().map(|_| 0) } else { folder.find(key) };
        let class = ScriptId::Named(script.rsplit('.').next().unwrap_or_default().into());
        let at = folder.position(&class).or(at);
        let id = match (at, Listing::of([file.into()]).files.pop().map(|file| file.role)) {
            (Some(at), _) => folder.scripts[at].id.clone(),
            (None, _) if !key.is_empty() => ScriptId::typed(key),
            (None, Some(Role::Script(id))) => id,
            (None, _) => ScriptId::Repeatable(script.rsplit("R__").next().unwrap_or_default().into()),
        };
        if matches!(kind.as_str(), "through" | "dirty") {
            let before = at.or_else(|| folder.count_through(key)).unwrap_or_default();
            let known: BTreeSet<ScriptId> = runs.iter().map(|run| run.id.clone()).collect();
            for script in folder.scripts[..before].iter().filter(|script| !known.contains(&script.id)) {
                runs.push(Run { id: script.id.clone(), name: script.file.clone(), has_failed: false, checksum: None });
            }
        }
        runs.retain(|run| run.id != id);
        // A baseline of Flyway's need not be the version of any script.
        // It matters where it keeps a `B…` script from running.
        let is_bare_baseline = kind == "through" && at.is_none() && tool.naming == Naming::Flyway;
        if kind == "undone" || (is_bare_baseline && folder.baselines.is_empty()) {
            continue;
        }
        let at = at.or_else(|| folder.position(&id));
        let name = at.map_or(if script.is_empty() { key } else { script }, |at| &folder.scripts[at].file).clone();
        let has_failed = matches!(kind.as_str(), "failed" | "dirty");
        runs.push(Run { id, name, has_failed, checksum: checksum.parse().ok() });
    }
    if !tool.history.is_ordered {
        runs.sort_by_cached_key(|run| (folder.position(&run.id), run.id.clone()));
    }
    runs
}

/// A history table of another tool, with what it says if it can be read.
pub struct OtherHistory {
    pub table: Table,
    pub runs: Result<Vec<Run>>,
}

impl OtherHistory {
    pub fn owner(&self) -> &'static str {
        match self.table.tool().map(|tool| tool.name) {
            Some("flyway") => "Flyway",
            None if self.table.name.starts_with("flyway") => "Flyway",
            name => name.unwrap_or("another tool"),
        }
    }

    /// Whether its tool would take the folder for its own.
    fn could_be_about(&self, folder: &Folder) -> bool {
        let fits =
            |tool: &Tool| if tool.has(Marker::Down) { tool == folder.tool } else { tool.naming == folder.tool.naming };
        self.table.tool().is_some_and(fits)
    }
}

impl Migrator<'_> {
    /// All but dbdeploy's own table, which is part of the record.
    pub fn other_tables(&self, tables: &[Table]) -> Vec<Table> {
        let is_settled = self.history.shares_changelog() || self.options.changelog.is_some();
        let is_other = |table: &&Table| table.is_history() && !(is_settled && table.has("change_number"));
        tables.iter().filter(is_other).cloned().collect()
    }

    /// Whether the table seems to be about its own schema, as with a schema for each customer: that schema has other
    /// tables, and the URL names an empty one.
    pub fn is_of_another_schema(&self, table: &Table, tables: &[Table]) -> bool {
        let has_tables = |schema: &str| tables.iter().any(|it| it.schema == schema && !it.is_own() && !it.is_history());
        !table.is_on_search_path
            && self.db.address.search_path().is_some()
            && !has_tables(&self.history.schema)
            && has_tables(&table.schema)
    }

    /// Those that may be about this folder. One in a schema that is not searched must show some of its scripts.
    pub async fn other_histories(&mut self, tables: &[Table]) -> Vec<OtherHistory> {
        let mut found = Vec::new();
        let mut others = self.other_tables(tables);
        others.retain(|table| !self.is_of_another_schema(table, tables));
        for table in others {
            let runs = match table.tool() {
                Some(tool) => table.events(tool, &mut self.db).await.map(|events| replay(tool, &events, &self.folder)),
                None => Err(Error::Failed(format!("`{}` is not the table of a tool that is known", table.title()))),
            };
            let is_unrelated = |runs: &Vec<Run>| !runs.iter().any(|run| self.folder.position(&run.id).is_some());
            if table.is_on_search_path || !runs.as_ref().is_ok_and(is_unrelated) {
                found.push(OtherHistory { table, runs });
            }
        }
        found
    }

    /// Has an undo or `resolve --pending` overrule what the other tools' tables say of the script.
    pub async fn note_other_tools(&mut self) -> Result {
        let tables = tables::list(&mut self.db).await?;
        let runs = self.other_histories(&tables).await.into_iter().flat_map(|other| other.runs).flatten();
        self.history.run_by_others = runs.map(|run| run.id).collect();
        Ok(())
    }

    /// Refuses to apply what another tool has applied, and warns of a database that is not as new as its record.
    pub async fn check_other_tools(&mut self, pending: &[usize]) -> Result {
        let tables = tables::list(&mut self.db).await?;
        let overruled = self.history.overruled(&mut self.db).await?;
        let is_first = self.entries.is_empty() && overruled.is_empty();
        for other in self.other_histories(&tables).await {
            let owner = other.owner();
            let table = other.table.title();
            if is_first {
                return Err(Error::Failed(format!(
                    "{owner} has migrated this database, as its table `{table}` shows. Take that history over with \
                     `pipeline db adopt`, or say how far the database is with `pipeline db baseline --to N`, \
                     where 0 means that it has none of these scripts"
                )));
            }
            // A script without an undo has no marker of tern's.
            let is_template = |sql: &&Sql| sql.syntax == Syntax::Sql && sql.text.contains("{{");
            let template = pending.iter().flat_map(|at| &self.folder.scripts[*at].up).find(is_template);
            let fills_templates = other.table.tool().is_some_and(|tool| tool.syntax == Syntax::GoTemplate);
            if let Some(Sql { file, line, text, .. }) =
                template.filter(|_| fills_templates && self.options.tool.is_none())
            {
                let line = line + text.split("{{").next().unwrap_or_default().matches('\n').count();
                return Err(Error::Failed(format!(
                    "{file}:{line}: {owner} has migrated this database, and would take this for a template; name the \
                     folder's tool with `tool` (--tool)"
                )));
            }
            if !other.table.is_on_search_path || !other.could_be_about(&self.folder) {
                continue;
            }
            let is_pending = |run: &&Run| pending.iter().any(|at| self.folder.scripts[*at].id == run.id);
            let runs = match &other.runs {
                Ok(runs) => runs.iter().filter(|run| !run.id.is_repeatable() && !overruled.contains(&run.id)),
                Err(error) => {
                    self.warn(format!("it is not known whether {owner} has run a pending script: {error}"));
                    continue;
                }
            };
            let twice: Vec<&String> = runs.filter(is_pending).map(|run| &run.name).collect();
            if twice.is_empty() {
                continue;
            }
            let problem = format!(
                "{owner} has run {} already, as its table `{table}` shows. Record that with `pipeline db adopt`, \
                 or deny it with `pipeline db resolve SCRIPT --pending`",
                listed(twice)
            );
            // A record with a name of its own is one of several, so the numbers may be those of another folder.
            match self.options.table {
                Some(_) => self.warn(problem),
                None => return Err(Error::Failed(problem)),
            }
        }
        let apart = self.other_tables(&tables).into_iter().find(|table| self.is_of_another_schema(table, &tables));
        if let Some(table) = apart.filter(|_| is_first) {
            let title = table.title();
            let own = &self.history.schema;
            self.warn(format!(
                "`{title}` is another tool's history; it is taken to be about its own schema, not about {own}"
            ));
        }
        let is_near = |table: &Table| table.is_on_search_path || self.db.address.search_path().is_none();
        let is_record = |table: &Table| table.is_own() || table.is_history();
        let own: Vec<_> = tables.iter().filter(|it| is_near(it) && !is_record(it)).map(Table::title).collect();
        if is_first && !own.is_empty() {
            self.warn(format!(
                "this is the first migration of a database that has {} already ({}); if it has some of these \
                 scripts too, record those with `pipeline db baseline --to N`",
                counted(own.len(), "table"),
                listed(own)
            ));
        }
        Ok(())
    }
}
