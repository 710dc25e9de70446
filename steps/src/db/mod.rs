//! `migrate`, and the `db` commands: SQL scripts applied once each, in order.

mod catalog;
mod change;
mod connection;
mod dialect;
mod history;
mod migrator;
mod rehearsal;
mod scripts;
pub mod statements;

use std::path::PathBuf;

use pipeline_core::migrations::{Schema, ScriptId, ScriptState, Version};
use pipeline_core::reports::StepReport;
use pipeline_core::secret::Secret;
use pipeline_core::wording::{counted, listed, shortened};
use serde::{Deserialize, Serialize};

use self::change::Change;
use self::connection::Address;
pub use self::dialect::Dialect;
use self::migrator::Migrator;
use self::scripts::Folder;
use self::statements::{Delimiter, Place};
use crate::{Context, Error, Result};

#[derive(Debug, Clone, Deserialize)]
pub struct Options {
    pub url: Secret,
    pub path: PathBuf,
    /// The last script to apply, or to keep.
    pub to: Option<String>,
    #[serde(default)]
    pub allow_late: bool,
    #[serde(default)]
    pub rehearse: bool,
    pub scratch_url: Option<Secret>,
    pub delimiter: Option<String>,
    pub delimiter_type: Option<String>,
    pub table: Option<String>,
    pub changelog: Option<String>,
    pub delta_set: Option<String>,
    /// Set in the rollback of an environment: whether to undo what the database has and the folder lacks.
    pub undo_missing: Option<bool>,
}

impl Options {
    fn last(&self) -> Result<Option<Version>> {
        let number = |text: &String| {
            Version::parse(text.trim_start_matches('V')).ok_or_else(|| {
                Error::Refused(format!("`{}` is not a script's number, such as `12` or `1.2`", shortened(text)))
            })
        };
        self.to.as_ref().map(number).transpose()
    }

    fn delimiter(&self) -> Result<Delimiter> {
        let text = self.delimiter.as_deref().unwrap_or(";").trim();
        let place = match self.delimiter_type.as_deref() {
            _ if text.is_empty() => return Err(Error::Refused("the delimiter is empty".into())),
            Some("row") => Place::OwnLine,
            _ if text == ";" => Place::Anywhere,
            _ => Place::EndOfLine,
        };
        Ok(Delimiter { text: text.into(), place })
    }
}

#[derive(Debug, Serialize)]
pub struct Plan {
    /// The scripts, in the order in which they would be applied or undone.
    pub scripts: Vec<String>,
    pub destructive: Vec<Destructive>,
    pub sql: String,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Destructive {
    pub script: String,
    pub line: usize,
    pub harm: &'static str,
}

/// Has the work done with the database open, and closes that whatever comes of it.
async fn with<T>(
    context: &Context,
    options: &Options,
    will_write: bool,
    work: impl AsyncFnOnce(&mut Migrator<'_>) -> Result<T>,
) -> Result<T> {
    let address = Address::parse(options.url.expose())?;
    options.last()?;
    let folder = Folder::read(options)?;
    folder.warnings.iter().for_each(|warning| tell!("warning: {warning}"));
    let mut migrator = context.unless_stopped(Migrator::open(options, &folder, &address, will_write)).await?;
    let done = context.unless_stopped(work(&mut migrator)).await;
    migrator.done.warnings[folder.warnings.len()..].iter().for_each(|warning| tell!("warning: {warning}"));
    if !matches!(done, Err(Error::Interrupted)) {
        migrator.db.close().await;
    }
    done
}

pub async fn status(context: &Context, options: &Options) -> Result<Schema> {
    with(context, options, false, async |migrator| Ok(migrator.schema())).await
}

/// All that `migrate` would do. Every script is read, and rehearsed if that is asked for, before any is applied.
async fn forwards(context: &Context, migrator: &mut Migrator<'_>) -> Result<Vec<Change>> {
    let mut pending = migrator.pending().await?;
    // An older form of a repeatable script would be an undo that nobody has asked for.
    pending.retain(|script| script.id.version().is_some() || migrator.options.undo_missing != Some(false));
    let changes = pending.iter().map(|script| migrator.applying(script)).collect::<Result<_>>()?;
    if migrator.options.rehearse && !pending.is_empty() {
        rehearsal::rehearse(context, migrator, &pending).await?;
    }
    let schema = migrator.schema();
    let missing = schema.scripts.iter().filter(|it| it.state == ScriptState::Missing && it.id.version().is_some());
    let newest = migrator.folder.scripts.keys().rev().find_map(ScriptId::version);
    let ahead: Vec<&String> = missing.filter(|it| it.id.version() > newest).map(|it| &it.name).collect();
    if !ahead.is_empty() {
        migrator.done.warnings.push(format!("the schema is ahead of these scripts: it also has {}", listed(ahead)));
    }
    Ok(changes)
}

/// Back to `to`, or else by one script.
fn backwards(migrator: &Migrator<'_>) -> Result<Vec<Change>> {
    let (kept, latest) = (migrator.options.last()?, migrator.schema().latest().map(|script| script.id.clone()));
    migrator.undoing(|id| if kept.is_some() { id.version() > kept.as_ref() } else { Some(id) == latest.as_ref() })
}

pub async fn migrate(context: &Context, options: &Options) -> Result<Schema> {
    with(context, options, true, async |migrator| {
        let work = async {
            if options.undo_missing == Some(true) {
                let changes = migrator.undoing(|id| !migrator.folder.scripts.contains_key(id))?;
                migrator.carry_out(&changes).await?;
            }
            let changes = forwards(context, migrator).await?;
            migrator.carry_out(&changes).await
        };
        let done = work.await;
        // Also after a failure, since the scripts before it stay applied.
        context.report(StepReport::Migrate(migrator.schema())).await?;
        done.map(|()| migrator.schema())
    })
    .await
}

pub async fn rollback(context: &Context, options: &Options) -> Result<Schema> {
    with(context, options, true, async |migrator| {
        let changes = backwards(migrator)?;
        migrator.carry_out(&changes).await.map(|()| migrator.schema())
    })
    .await
}

/// The SQL of `migrate`, or of `rollback`. Run by the database's own client, it keeps the record too.
pub async fn plan(context: &Context, options: &Options, is_rollback: bool) -> Result<Plan> {
    let is_shared = Address::parse(options.url.expose())?.dialect() != Dialect::Sqlite;
    with(context, options, options.rehearse && is_shared, async |migrator| {
        let changes = if is_rollback { backwards(migrator)? } else { forwards(context, migrator).await? };
        let (history, dialect) = (&migrator.history, migrator.db.dialect());
        let mut parts = Vec::new();
        if !changes.is_empty() {
            parts.push(match dialect {
                Dialect::Postgres => "\\set ON_ERROR_STOP on\nSET client_encoding = 'UTF8';\n".into(),
                Dialect::MySql => "SET NAMES utf8mb4;\n".into(),
                Dialect::Sqlite => ".bail on\nPRAGMA foreign_keys = OFF;\n".into(),
            });
            parts.extend((!history.exists).then(|| format!("{};\n", history.creation())));
            parts.extend(changes.iter().map(|change| change.printed(history, dialect)));
        }
        Ok(Plan {
            scripts: changes.iter().map(|change| change.entry.name.clone()).collect(),
            destructive: changes.iter().flat_map(Change::destructive).collect(),
            sql: parts.join("\n"),
            warnings: migrator.done.warnings.clone(),
        })
    })
    .await
}

/// Records the numbered scripts up to `to` as applied, and runs none.
pub async fn baseline(context: &Context, options: &Options) -> Result<Schema> {
    with(context, options, true, async |migrator| {
        if let Some(latest) = migrator.schema().latest() {
            return Err(Error::Refused(format!(
                "this database has a record already, up to {}; mark single scripts with `pipeline db resolve`",
                latest.name
            )));
        }
        let last = options.last()?;
        if last.is_none() && migrator.is_flyways().await? {
            return Err(Error::Refused(
                "Flyway has migrated this database; give the version that it has reached with --to".into(),
            ));
        }
        let is_wanted = |id: &ScriptId| id.version().is_some_and(|own| last.as_ref().is_none_or(|last| own <= last));
        let entries: Vec<_> =
            migrator.folder.scripts.values().filter(|it| is_wanted(&it.id)).map(Migrator::entry_for).collect();
        migrator.record(&entries).await.map(|()| migrator.schema())
    })
    .await
}

/// Records what a person has found or made of one script, named by its number or its file.
pub async fn resolve(context: &Context, options: &Options, script: &str, is_applied: bool) -> Result<Schema> {
    with(context, options, true, async |migrator| {
        let wanted = ScriptId::from(script.to_owned());
        let known = migrator.schema().scripts.into_iter().find(|it| it.id == wanted || it.name == script);
        let id = known.ok_or_else(|| Error::Refused(format!("there is no script `{}`", shortened(script))))?.id;
        let as_recorded = || migrator.entries.get(&id).map(|entry| history::Entry { trouble: None, ..entry.clone() });
        match migrator.folder.scripts.get(&id).map(Migrator::entry_for).or_else(as_recorded).filter(|_| is_applied) {
            Some(entry) => migrator.record(&[entry]).await?,
            None => migrator.write(migrator.history.forgetting(&id)).await?,
        }
        Ok(migrator.schema())
    })
    .await
}

/// One line on what was done, and where that leaves the database.
pub fn summary(schema: &Schema) -> String {
    let done =
        [("Undid", &schema.undone), ("Applied", &schema.applied)].into_iter().filter(|(_, names)| !names.is_empty());
    let done: String = done.map(|(verb, names)| format!("{verb} {}. ", counted(names.len(), "script"))).collect();
    let place = schema.latest().map_or("has no numbered script".into(), |latest| format!("is at {}", latest.name));
    let pending = schema.scripts.iter().filter(|script| !script.state.is_in_database()).count();
    format!(
        "{done}The database {place}, with {} pending.",
        if pending == 0 { "none".into() } else { pending.to_string() }
    )
}
