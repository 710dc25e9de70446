//! `migrate`, and the `db` commands: SQL scripts applied once each, in order.

mod address;
mod adoption;
mod catalog;
mod change;
mod connection;
mod execution;
mod history;
mod migrator;
mod options;
pub mod other_tools;
mod placeholders;
mod plan;
mod pooler;
mod rehearsal;
mod scripts;
mod states;
pub mod tables;

use pipeline_core::migrations::{Schema, ScriptId};
use pipeline_core::reports::StepReport;
use pipeline_core::text::wording::{counted, shortened};

pub use self::address::Address;
pub use self::adoption::{Adoption, adopt, baseline};
use self::history::Entry;
use self::migrator::{Access, Migrator};
pub use self::options::Options;
pub use self::plan::{Plan, plan};
use crate::context::Context;
use crate::error::{Error, Result};

const WRITES: Access = Access { writes: true, adopts: false };

/// Has the work done with the database open, and closes that whatever comes of it.
async fn with<T>(
    context: &Context,
    options: &Options,
    access: Access,
    work: impl AsyncFnOnce(&mut Migrator<'_>) -> Result<T>,
) -> Result<T> {
    let address = Address::parse(options.url.expose())?;
    options.lock_limit()?;
    let folder = scripts::read(&options.path, &options.reading(address.dialect())?)?;
    let opening = Migrator::open(options, folder.into(), context.settings()?, &address, access);
    let mut migrator = context.unless_stopped(opening).await?;
    migrator.folder.warnings.clone().into_iter().for_each(|warning| migrator.warn(warning));
    let done = context.unless_stopped(work(&mut migrator)).await;
    if !matches!(done, Err(Error::Interrupted)) {
        migrator.db.close().await;
    }
    done
}

pub async fn status(context: &Context, options: &Options) -> Result<Schema> {
    with(context, options, Access { writes: false, adopts: false }, async |migrator| {
        if migrator.entries.is_empty() && migrator.history.overruled(&mut migrator.db).await?.is_empty() {
            let tables = tables::list(&mut migrator.db).await?;
            for other in migrator.other_histories(&tables).await {
                let owner = other.owner();
                let table = other.table.title();
                migrator.warn(format!("{owner} keeps its history in `{table}`; `pipeline db adopt` takes that over"));
            }
        }
        Ok(migrator.schema())
    })
    .await
}

pub async fn migrate(context: &Context, options: &Options) -> Result<Schema> {
    with(context, options, WRITES, async |migrator| {
        let work = async {
            if options.undo_missing == Some(true) {
                migrator.note_other_tools().await?;
                // One that was adopted without its file is older than any commit that could be rolled back.
                let is_adopted = |entry: &Entry| entry.checksum.is_none() && entry.is_complete;
                let changes = migrator.undoing(|it| migrator.folder.position(&it.id).is_none() && !is_adopted(it))?;
                migrator.carry_out(&changes).await?;
            }
            let changes = plan::forwards(context, migrator).await?;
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
    with(context, options, WRITES, async |migrator| {
        let changes = plan::backwards(migrator).await?;
        migrator.carry_out(&changes).await.map(|()| migrator.schema())
    })
    .await
}

/// Records what a person has found or made of one script, named by its number or its file.
pub async fn resolve(
    context: &Context,
    options: &Options,
    script: &str,
    is_applied: bool,
    was_late: bool,
) -> Result<Schema> {
    with(context, options, Access { writes: true, adopts: true }, async |migrator| {
        let folder = migrator.folder.clone();
        let in_folder = folder.find(script).or_else(|| folder.position(&ScriptId::Repeatable(script.into())));
        let wanted = in_folder.map_or(ScriptId::typed(script), |at| folder.scripts[at].id.clone());
        let known = migrator.schema().scripts.into_iter().find(|it| it.id == wanted || it.name == script);
        let id = known.ok_or_else(|| Error::Refused(format!("there is no script `{}`", shortened(script))))?.id;
        let recorded = migrator.entries.get(&id).cloned();
        let current = in_folder.map(|at| migrator.entry_for(at));
        match current.or(recorded.clone()).filter(|_| is_applied) {
            Some(entry) => {
                // Its place in the order of the applied scripts stays.
                let (applied_at, is_late) = recorded.map_or((None, entry.is_late), |it| (it.applied_at, it.is_late));
                migrator.record(&[Entry { trouble: None, applied_at, is_late: is_late || was_late, ..entry }]).await?;
            }
            None => {
                migrator.note_other_tools().await?;
                migrator.write(migrator.history.forgetting(&id)).await?;
            }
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
