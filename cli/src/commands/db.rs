//! `db`.

use pipeline_core::migrations::{Schema, ScriptState, ScriptStatus};
use pipeline_core::text::wording::counted;
use pipeline_steps::db::{self, Adoption, Options};

use super::status::show;
use super::steps::context;
use crate::arguments::{Database, Db, Format, MigrationTarget};
use crate::failure::{Failure, NOT_PASSED, Result};
use crate::terminal::{say_table, write_result};

fn options(database: Database, forwards: MigrationTarget) -> (Options, Format) {
    let options = Options {
        url: database.url.into(),
        path: database.path,
        to: forwards.to,
        allow_late: forwards.allow_late,
        rehearse: forwards.rehearse,
        scratch_url: forwards.scratch_url.map(Into::into),
        delimiter: database.delimiter,
        delimiter_type: database.delimiter_type,
        table: database.table,
        changelog: database.changelog,
        delta_set: database.delta_set,
        tool: database.tool,
        placeholders: database.placeholders.into_iter().map(|(name, value)| (name, value.into())).collect(),
        placeholder_replacement: Some(!database.no_placeholders),
        lock_timeout: database.lock_timeout,
        lock_retries: database.lock_retries,
        undo_missing: None,
    };
    (options, database.format)
}

pub async fn run(command: Db) -> Result {
    let context = context()?;
    let up_to = |to| MigrationTarget { to, ..MigrationTarget::default() };
    let (schema, format) = match command {
        Db::Status(database) => {
            let (options, format) = options(database, MigrationTarget::default());
            return status(db::status(&context, &options).await?, format);
        }
        Db::Plan { database, forwards, undo } => {
            let (options, format) = options(database, forwards);
            return show(db::plan(&context, &options, undo).await?, format, plan);
        }
        Db::Migrate { database, forwards } => {
            let (options, format) = options(database, forwards);
            (db::migrate(&context, &options).await?, format)
        }
        Db::Rollback { database, to } => {
            let (options, format) = options(database, up_to(to));
            (db::rollback(&context, &options).await?, format)
        }
        Db::Adopt { database, from, dry_run } => {
            let (options, format) = options(database, MigrationTarget::default());
            let announce = |found: &Adoption| {
                if !format.json {
                    say_findings(found);
                }
            };
            return adopted(db::adopt(&context, &options, from.as_deref(), dry_run, announce).await?, format);
        }
        Db::Baseline { database, to } => {
            let (options, format) = options(database, up_to(to));
            (db::baseline(&context, &options).await?, format)
        }
        Db::Resolve { script, applied, late, database, .. } => {
            let (options, format) = options(database, MigrationTarget::default());
            (db::resolve(&context, &options, &script, applied, late).await?, format)
        }
    };
    show(schema, format, |schema| say!("{}", db::summary(&schema)))
}

fn status(schema: Schema, format: Format) -> Result {
    let is_sound =
        schema.scripts.iter().all(|script| !matches!(script.state, ScriptState::Edited | ScriptState::HalfApplied));
    show(schema, format, |schema| {
        let row = |script: &ScriptStatus| {
            let at = script.applied_at.map(|at| at.to_the_minute()).unwrap_or_default();
            [script.name.clone(), script.state.as_str().into(), at, script.applied_by.clone().unwrap_or_default()]
        };
        say_table(["SCRIPT", "STATE", "APPLIED", "BY"], schema.scripts.iter().map(row));
        say!("\n{}", db::summary(&schema));
    })?;
    if is_sound { Ok(()) } else { Err(Failure::Exit(NOT_PASSED)) }
}

fn say_findings(found: &Adoption) {
    say!("The table `{}` of {} shows:\n", found.table, found.tool);
    let kinds = [
        (&found.missing, "applied, and missing from the folder"),
        (&found.adopted, "applied"),
        (&found.failed, "failed or dirty; it counts as half-applied"),
        (&found.overruled, "run, but undone or denied since; it stays pending"),
        (&found.pending, "not applied; it stays pending"),
    ];
    let rows = kinds.iter().flat_map(|(names, what)| names.iter().map(|name| [name.clone(), what.to_string()]));
    say_table(["SCRIPT", "FINDING"], rows);
}

fn adopted(adoption: Adoption, format: Format) -> Result {
    let has_failed = !adoption.failed.is_empty();
    show(adoption, format, |adoption| {
        let count = counted(adoption.adopted.len() + adoption.missing.len(), "script");
        match adoption.is_recorded {
            true => say!("\nRecorded {count} as applied. {}", db::summary(&adoption.schema)),
            false => say!("\nWithout --dry-run this records {count} as applied."),
        }
        if has_failed {
            tell!(
                "Nothing runs until each half-applied script is resolved. Finish it or take it back by hand, then \
                 say which with `pipeline db resolve SCRIPT --applied` or `--pending`."
            );
        }
    })?;
    if has_failed { Err(Failure::Exit(NOT_PASSED)) } else { Ok(()) }
}

fn plan(plan: db::Plan) {
    write_result(plan.sql.as_bytes());
    plan.hazards.lines().iter().for_each(|line| tell!("{line}"));
    let blocking = match plan.hazards.blocking.len() {
        0 => String::new(),
        count => format!(" and {}", counted(count, "blocking statement")),
    };
    let destructive = counted(plan.hazards.destructive.len(), "destructive statement");
    tell!("{}, with {destructive}{blocking}.", counted(plan.scripts.len(), "script"));
}
