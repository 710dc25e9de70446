//! `adopt` and `baseline`: recording scripts as applied, without running them.

use std::collections::BTreeSet;
use std::sync::Arc;

use pipeline_core::migrations::tools::Naming;
use pipeline_core::migrations::{Schema, Script, ScriptId, ScriptState, flyway_checksum};
use pipeline_core::text::wording::{listed, shortened};
use pipeline_core::time::Timestamp;
use serde::Serialize;

use super::history::Entry;
use super::migrator::{Access, Migrator};
use super::other_tools::{Run, replay};
use super::tables::{self, Table};
use super::{Options, with};
use crate::context::Context;
use crate::error::{Error, Result};

/// What `adopt` has found, by the names of the scripts.
#[derive(Debug, Default, Serialize)]
pub struct Adoption {
    pub tool: String,
    pub table: String,
    /// Recorded as applied.
    pub adopted: Vec<String>,
    /// Failed or dirty. They are recorded as half-applied.
    pub failed: Vec<String>,
    /// The table has them, and the folder does not.
    pub missing: Vec<String>,
    /// The table shows them as run, and an undo, `baseline` or `resolve` has denied that since. They stay pending.
    pub overruled: Vec<String>,
    pub pending: Vec<String>,
    /// `false` in a dry run.
    pub is_recorded: bool,
    #[serde(flatten)]
    pub schema: Schema,
}

/// `announce` is told what will be recorded, before it is.
pub async fn adopt(
    context: &Context,
    options: &Options,
    from: Option<&str>,
    is_dry_run: bool,
    announce: impl FnOnce(&Adoption),
) -> Result<Adoption> {
    let access = Access { writes: !is_dry_run, adopts: true };
    with(context, options, access, async |migrator| {
        let tables = tables::list(&mut migrator.db).await?;
        let (mut adoption, entries) = match from {
            None if migrator.history.shares_changelog() => from_changelog(migrator),
            _ => {
                let table = choose_table(migrator, &tables, from).await?;
                from_table(migrator, &table).await?
            }
        };
        let is_known = |id: &ScriptId| migrator.entries.contains_key(id) || entries.iter().any(|it| it.id == *id);
        let pending = migrator.folder.scripts.iter().filter(|script| !is_known(&script.id));
        adoption.pending = pending.map(|it| it.file.clone()).filter(|it| !adoption.overruled.contains(it)).collect();
        announce(&adoption);
        if !is_dry_run {
            record(migrator, &entries, &[]).await?;
        }
        let late: Vec<_> = migrator.schema().scripts.into_iter().filter(|it| it.state == ScriptState::Late).collect();
        if !late.is_empty() && !is_dry_run {
            let names = listed(late.iter().map(|script| &script.name));
            migrator.warn(format!("later scripts are applied, so `migrate` needs `allow_late` for {names}"));
        }
        Ok(Adoption { is_recorded: !is_dry_run, schema: migrator.schema(), ..adoption })
    })
    .await
}

fn from_changelog(migrator: &Migrator<'_>) -> (Adoption, Vec<Entry>) {
    let entries = migrator.adoptions();
    let all = migrator.schema().scripts;
    let having = |state| all.iter().filter(|it| it.state == state).map(|it| it.name.clone()).collect();
    let adoption = Adoption {
        tool: "dbdeploy".into(),
        table: migrator.options.changelog.clone().unwrap_or("changelog".into()),
        adopted: entries.iter().map(|entry| entry.name.clone()).collect(),
        failed: having(ScriptState::HalfApplied),
        missing: having(ScriptState::Missing),
        ..Adoption::default()
    };
    (adoption, entries)
}

async fn choose_table(migrator: &mut Migrator<'_>, tables: &[Table], from: Option<&str>) -> Result<Table> {
    if let Some(name) = from {
        let (schema, name, columns) = migrator.history.look_up(&mut migrator.db, name).await?;
        let elsewhere = || tables.iter().filter(|table| Some(table.name.as_str()) == from);
        return match (columns.is_empty(), elsewhere().count()) {
            (false, _) => Ok(Table { is_on_search_path: schema == migrator.history.schema, schema, name, columns }),
            (true, 1) => Ok(elsewhere().cloned().collect::<Vec<_>>().remove(0)),
            (true, _) => Err(Error::Refused(format!("the schema {schema} has no table `{}`", shortened(&name)))),
        };
    }
    let (apart, mut found): (Vec<_>, Vec<_>) =
        migrator.other_tables(tables).into_iter().partition(|table| migrator.is_of_another_schema(table, tables));
    if found.iter().any(|table| table.is_on_search_path) {
        found.retain(|table| table.is_on_search_path);
    } else if found.len() + apart.len() > 1 {
        found = migrator.other_histories(tables).await.into_iter().map(|other| other.table).collect();
    }
    if let Some(table) = apart.first().filter(|_| found.is_empty()) {
        let title = table.title();
        let own = &migrator.history.schema;
        return Err(Error::Refused(format!(
            "`{title}` seems to be about its own schema, since {own} has no tables; if it is not, name it with --from"
        )));
    }
    if let Some(tool) = migrator.options.tool()?.filter(|_| found.len() > 1) {
        found.retain(|table| table.tool() == Some(tool));
    }
    match &found[..] {
        [only] => Ok(only.clone()),
        [] => Err(Error::Refused(
            "the database has no history table of a known tool; name the table with --from and its tool with --tool, \
             or use `pipeline db baseline --to N`"
                .into(),
        )),
        several => Err(Error::Refused(format!(
            "the database has the history tables {}; name one with --from",
            listed(several.iter().map(|table| format!("{}.{}", table.schema, table.name)))
        ))),
    }
}

async fn from_table(migrator: &mut Migrator<'_>, table: &Table) -> Result<(Adoption, Vec<Entry>)> {
    let title = table.title();
    let given = migrator.options.tool()?.filter(|tool| tool.history.columns.iter().all(|column| table.has(column)));
    let tool = table.tool().or(given).ok_or_else(|| {
        Error::Refused(format!(
            "`{title}` is not the table of a tool that is known; name its tool with --tool, or use \
             `pipeline db baseline --to N`"
        ))
    })?;
    if table.has("delta_set") {
        return Err(Error::Refused(format!("name dbdeploy's table with `--changelog {title}`, not with --from")));
    }
    let events = table.events(tool, &mut migrator.db).await?;
    events.iter().for_each(|event| Arc::make_mut(&mut migrator.folder).start_from(&event.script));
    let folder = migrator.folder.clone();
    let overruled = migrator.history.overruled(&mut migrator.db).await?;
    let mut runs = replay(tool, &events, &folder);
    let is_baseline = tool.naming == Naming::Flyway && events.iter().any(|event| event.kind == "through");
    let is_related = is_baseline || runs.iter().any(|run| folder.position(&run.id).is_some());
    if !runs.is_empty() && !is_related {
        return Err(Error::Failed(format!(
            "`{title}` shows {}, and the folder has none of these; check --path. If the folder has only later \
             scripts, use `pipeline db baseline --to 0`",
            listed(runs.iter().map(|run| &run.name))
        )));
    }
    runs.retain(|run| !migrator.entries.contains_key(&run.id));
    let denied: Vec<Run> = runs.extract_if(.., |run| overruled.contains(&run.id)).collect();

    let mut adoption = Adoption { tool: tool.name.into(), table: title.clone(), ..Adoption::default() };
    adoption.overruled = denied.into_iter().map(|run| run.name).collect();
    let is_recorded = |script: &Script| !script.id.is_repeatable() && migrator.entries.contains_key(&script.id);
    let mut entries = Vec::new();
    let mut furthest = folder.scripts.iter().rposition(is_recorded);
    // By the database's clock, as all other times of the record are.
    let now = migrator.db.column(&format!("SELECT {}", migrator.db.dialect().now())).await?.concat();
    let now: i64 =
        now.split('.').next().unwrap_or_default().parse().map_err(Error::cannot("read the database's clock"))?;
    let start = now - i64::try_from(runs.len()).unwrap_or_default();
    for (run, time) in runs.into_iter().zip(start..) {
        let at = folder.position(&run.id);
        let script = at.map(|at| &folder.scripts[at]);
        let has_changed = script.is_some_and(|script| has_changed(migrator, script, &run));
        if run.id.is_repeatable() && (has_changed || script.is_none()) && !run.has_failed {
            continue;
        }
        if has_changed && !run.has_failed {
            migrator.warn(format!("{} has changed since {} applied it", run.name, tool.name));
        }
        let trouble = run.has_failed.then(|| format!("`{title}` of {} shows it as failed or dirty", tool.name));
        match (run.has_failed, script) {
            (true, _) => &mut adoption.failed,
            (false, None) => &mut adoption.missing,
            (false, Some(_)) => &mut adoption.adopted,
        }
        .push(run.name.clone());
        let entry = script.map_or_else(|| Entry::bare(run.id.clone(), run.name), Entry::of);
        let at = at.filter(|_| !run.id.is_repeatable());
        let is_late = at.is_some() && at < furthest;
        furthest = furthest.max(at);
        entries.push(Entry { trouble, is_late, applied_at: Some(Timestamp(time)), ..entry });
    }
    Ok((adoption, entries))
}

/// Flyway takes the checksum of a repeatable script after it has filled in the placeholders.
fn has_changed(migrator: &Migrator<'_>, script: &Script, run: &Run) -> bool {
    let filled = || Some(flyway_checksum(&migrator.placeholders.fill(script.up.as_ref().ok()?).ok()?.text));
    run.checksum.zip(script.flyway_checksum).is_some_and(|(then, now)| then != now && filled() != Some(then))
}

/// An empty record would look like none, so it gets a note.
async fn record(migrator: &mut Migrator<'_>, entries: &[Entry], overruled: &[ScriptId]) -> Result {
    let nothing = (entries.is_empty() && migrator.entries.is_empty()).then(|| ScriptId::Named("nothing".into()));
    let notes = overruled.iter().chain(&nothing).flat_map(|id| migrator.history.overruling(id));
    let sql = notes.chain(entries.iter().flat_map(|entry| migrator.history.recording(entry))).collect();
    migrator.write(sql).await
}

/// Records the numbered scripts up to `to` as applied, and runs none.
pub async fn baseline(context: &Context, options: &Options) -> Result<Schema> {
    with(context, options, Access { writes: true, adopts: true }, async |migrator| {
        if let Some(latest) = migrator.schema().latest() {
            return Err(Error::Refused(format!(
                "this database has a record already, up to {}; mark single scripts with `pipeline db resolve`",
                latest.name
            )));
        }
        // Where the scripts up to a `B…` script have been removed, that script stands for them.
        if options.to.as_ref().is_none_or(|target| migrator.folder.find(target).is_none()) {
            let folder = Arc::make_mut(&mut migrator.folder);
            let is_wanted = |it: &&Script| options.to.as_ref().is_none_or(|target| it.id == ScriptId::typed(target));
            let file = folder.baselines.iter().rfind(is_wanted).filter(|it| folder.position(&it.id).is_none());
            file.map(|it| it.file.clone()).into_iter().for_each(|file| folder.start_from(&file));
        }
        let count = options.to.as_ref().map(|target| migrator.count_through(target)).transpose()?;
        let folder = migrator.folder.clone();
        let tables = tables::list(&mut migrator.db).await?;
        let wanted = folder.scripts.iter().take(count.unwrap_or(usize::MAX)).filter(|it| !it.id.is_repeatable());
        let entries: Vec<Entry> = wanted.map(Entry::of).collect();
        let mut overruled = Vec::new();
        for other in migrator.other_histories(&tables).await {
            let owner = other.owner();
            let table = other.table.title();
            if count.is_none() && owner == "Flyway" {
                return Err(Error::Refused(
                    "Flyway has migrated this database; use `pipeline db adopt`, or give its version with --to".into(),
                ));
            }
            let runs = match other.runs {
                Ok(runs) => runs,
                Err(error) => {
                    migrator.warn(format!("the baseline may contradict {owner}: {error}"));
                    continue;
                }
            };
            let applied: BTreeSet<&ScriptId> = runs.iter().filter(|run| !run.has_failed).map(|run| &run.id).collect();
            let never: Vec<_> = entries.iter().filter(|it| !applied.contains(&it.id)).map(|it| &it.name).collect();
            let is_left = |run: &&Run| {
                !run.id.is_repeatable()
                    && folder.position(&run.id).is_some()
                    && !entries.iter().any(|it| it.id == run.id)
            };
            let left: Vec<&Run> = runs.iter().filter(is_left).collect();
            if !never.is_empty() {
                let names = listed(never);
                migrator.warn(format!("`{table}` of {owner} does not show {names} as applied, and the baseline does"));
            }
            if !left.is_empty() {
                let names = listed(left.iter().map(|run| &run.name));
                migrator.warn(format!("`{table}` shows that {owner} has run {names}, which `migrate` would run again"));
            }
            overruled.extend(left.iter().map(|run| run.id.clone()));
        }
        record(migrator, &entries, &overruled).await.map(|()| migrator.schema())
    })
    .await
}
