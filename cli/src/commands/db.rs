//! `db`.

use pipeline_core::migrations::{Schema, ScriptState, ScriptStatus};
use pipeline_core::wording::counted;
use pipeline_steps::db::{self, Options};

use super::status::show;
use super::steps::context;
use crate::arguments::{Database, Db, Format, Forwards};
use crate::failure::{Failure, NOT_PASSED, Result};
use crate::terminal::{say_table, write_result};

fn options(database: Database, forwards: Forwards) -> (Options, Format) {
    let Database { url, path, delimiter, delimiter_type, table, changelog, delta_set, format } = database;
    let Forwards { to, allow_late, rehearse, scratch_url } = forwards;
    let (url, scratch_url) = (url.into(), scratch_url.map(Into::into));
    let undo_missing = None;
    (
        Options {
            url,
            path,
            to,
            allow_late,
            rehearse,
            scratch_url,
            delimiter,
            delimiter_type,
            table,
            changelog,
            delta_set,
            undo_missing,
        },
        format,
    )
}

pub async fn run(command: Db) -> Result {
    let (context, up_to) = (context()?, |to| Forwards { to, ..Forwards::default() });
    let (schema, format) = match command {
        Db::Status(database) => {
            let (options, format) = options(database, Forwards::default());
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
        Db::Baseline { database, to } => {
            let (options, format) = options(database, up_to(to));
            (db::baseline(&context, &options).await?, format)
        }
        Db::Resolve { script, applied, database, .. } => {
            let (options, format) = options(database, Forwards::default());
            (db::resolve(&context, &options, &script, applied).await?, format)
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

fn plan(plan: db::Plan) {
    write_result(plan.sql.as_bytes());
    plan.destructive.iter().for_each(|it| tell!("{}:{}: destructive: {}", it.script, it.line, it.harm));
    tell!(
        "{}, with {}.",
        counted(plan.scripts.len(), "script"),
        counted(plan.destructive.len(), "destructive statement")
    );
}
