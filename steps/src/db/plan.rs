//! What `migrate` and `rollback` would do, in order.

use std::collections::BTreeSet;

use pipeline_core::migrations::listing::{AFTER_ALL, AFTER_ANY, AFTER_NUMBERED, BEFORE_ALL, BEFORE_REPEATABLES};
use pipeline_core::migrations::{Dialect, Hazards, ScriptId, ScriptState};
use pipeline_core::text::wording::listed;
use serde::Serialize;

use super::change::{Change, Kind};
use super::history::Entry;
use super::migrator::{Access, Migrator};
use super::states::refusal;
use super::tables::{self, Table};
use super::{Options, rehearsal, with};
use crate::context::Context;
use crate::error::{Error, Result};

#[derive(Debug, Serialize)]
pub struct Plan {
    /// The scripts, in the order in which they would be applied or undone.
    pub scripts: Vec<String>,
    #[serde(flatten)]
    pub hazards: Hazards,
    pub sql: String,
    pub warnings: Vec<String>,
}

/// The scripts at these positions, with Flyway's callbacks around them. The error names all that cannot be run.
fn with_callbacks(migrator: &Migrator<'_>, positions: &[usize]) -> Result<Vec<Change>> {
    let scripts = &migrator.folder.scripts;
    let overtaken = migrator.overtaken();
    let (repeatable, numbered): (Vec<usize>, Vec<_>) =
        positions.iter().partition(|at| scripts[**at].id.is_repeatable());
    let applying = |at: &usize| {
        let entry = Entry { is_late: overtaken[*at], ..Entry::of(&scripts[*at]) };
        migrator.change(entry, &scripts[*at].up, Kind::Up)
    };
    let mut changes: Vec<Result<Change>> = migrator.unsupported_callbacks().map(Err).collect();
    changes.extend(BEFORE_ALL.iter().flat_map(|event| migrator.callbacks(event)));
    changes.extend(numbered.iter().map(applying));
    changes.extend(migrator.callbacks(AFTER_NUMBERED));
    changes.extend(migrator.callbacks(BEFORE_REPEATABLES).filter(|_| !repeatable.is_empty()));
    changes.extend(repeatable.iter().map(applying));
    changes.extend(migrator.callbacks(AFTER_ANY).filter(|_| !positions.is_empty()));
    changes.extend(migrator.callbacks(AFTER_ALL));

    if changes.iter().all(Result::is_ok) {
        return changes.into_iter().collect();
    }
    Err(refusal(changes.into_iter().filter_map(Result::err).collect()))
}

/// All that `migrate` would do. Every script is read, and rehearsed if that is asked for, before any is applied.
pub(super) async fn forwards(context: &Context, migrator: &mut Migrator<'_>) -> Result<Vec<Change>> {
    let options = migrator.options;
    let folder = migrator.folder.clone();
    if let Some(target) = &options.to
        && let Err(unknown) = migrator.count_through(target)
    {
        if folder.count_through(target).is_none() {
            return Err(unknown);
        }
        migrator.warn(format!("no script has the number {target}, so the migration stops at the last one below it"));
    }
    let mut pending = migrator.pending()?;
    // An older form of a repeatable script would be an undo that nobody has asked for.
    pending.retain(|at| !folder.scripts[*at].id.is_repeatable() || options.undo_missing != Some(false));
    if !pending.is_empty() {
        migrator.check_other_tools(&pending).await?;
    }
    let changes = with_callbacks(migrator, &pending)?;
    if options.rehearse && !pending.is_empty() {
        rehearsal::rehearse(context, migrator, &changes).await?;
    }
    let schema = migrator.schema();
    let missing = schema.scripts.iter().filter(|it| it.state == ScriptState::Missing && it.id.version().is_some());
    let newest = folder.scripts.iter().filter_map(|script| script.id.version()).max();
    let ahead: Vec<&String> = missing.filter(|it| it.id.version() > newest).map(|it| &it.name).collect();
    if !ahead.is_empty() {
        migrator.warn(format!("the schema is ahead of these scripts: it also has {}", listed(ahead)));
    }
    Ok(changes)
}

/// Version 0.1.0 left no note of a late script, and gave a new time to one whose edit was accepted.
fn applied_last(migrator: &Migrator<'_>) -> Result<Option<ScriptId>> {
    let applied = migrator.as_applied();
    let Some(last) = applied.last() else { return Ok(None) };
    match applied.iter().rfind(|entry| last.applied_at.is_some() && entry.applied_at > last.applied_at) {
        None => Ok(Some(last.id.clone())),
        Some(other) => Err(Error::Failed(format!(
            "{} was recorded after {}, and the record does not tell which of the two was applied last; say how far \
             to go back with --to, or confirm that the first was late with `pipeline db resolve {} --applied --late`",
            other.name, last.name, other.id
        ))),
    }
}

/// Back to `to`, or else by the script that was applied last.
pub(super) async fn backwards(migrator: &mut Migrator<'_>) -> Result<Vec<Change>> {
    let to_remove: BTreeSet<ScriptId> = match &migrator.options.to {
        None => applied_last(migrator)?.into_iter().collect(),
        Some(target) => {
            let all = migrator.schema().scripts;
            let id = migrator
                .folder
                .find(target)
                .map_or(ScriptId::typed(target), |at| migrator.folder.scripts[at].id.clone());
            // The target may be a script that only the record has.
            let kept = match all.iter().position(|script| script.id == id || script.name == *target) {
                Some(at) if !id.is_repeatable() => at + 1,
                _ => migrator.count_through(target)?,
            };
            all.into_iter().skip(kept).map(|script| script.id).collect()
        }
    };
    migrator.note_other_tools().await?;
    migrator.undoing(|entry| to_remove.contains(&entry.id))
}

/// The SQL of `migrate`, or of `rollback`. Run by the database's own client, it keeps the record too.
pub async fn plan(context: &Context, options: &Options, is_rollback: bool) -> Result<Plan> {
    let is_shared = Dialect::of_url(options.url.expose()) != Some(Dialect::Sqlite);
    with(context, options, Access { writes: options.rehearse && is_shared, adopts: false }, async |migrator| {
        let changes = if is_rollback { backwards(migrator).await? } else { forwards(context, migrator).await? };
        let tables: Vec<String> = tables::list(&mut migrator.db).await?.iter().map(Table::title).collect();
        let dialect = migrator.db.dialect();
        migrator.history.session = migrator.db.address.session_settings();
        let history = &migrator.history;
        let mut parts = Vec::new();
        if !changes.is_empty() {
            parts.push(match dialect {
                Dialect::Postgres => format!("\\set ON_ERROR_STOP on\n{};\n", history.session.join(";\n")),
                Dialect::MySql => "SET NAMES utf8mb4;\n".into(),
                Dialect::Sqlite => ".bail on\nPRAGMA foreign_keys = OFF;\n".into(),
            });
            parts.extend((!history.exists).then(|| format!("{};\n", history.creation())));
            parts.extend(migrator.first_note.iter().map(|sql| format!("{sql};\n")));
            parts.extend(changes.iter().map(|change| change.printed(history, dialect)));
        }
        let scripts = changes.iter().filter(|change| change.kind != Kind::Callback);
        Ok(Plan {
            scripts: scripts.map(|change| change.entry.name.clone()).collect(),
            hazards: Hazards::of(changes.iter().map(|it| (&it.statements[..], it.is_atomic)), dialect, &tables),
            sql: parts.join("\n"),
            warnings: migrator.done.warnings.clone(),
        })
    })
    .await
}
