//! Tries scripts up, down and up again on a scratch database, and compares the schemas.

use std::collections::BTreeSet;

use pipeline_core::definition::settings::Settings;
use pipeline_core::ids::Digest;
use pipeline_core::migrations::{Dialect, Statement};
use pipeline_core::text::wording::counted;

use super::change::{Change, Kind};
use super::connection::{Connection, Fault};
use super::migrator::Migrator;
use super::{Address, Options, WRITES, catalog};
use crate::context::Context;
use crate::error::{Error, Result};

const SHOWN_DIFFERENCES: usize = 10;
const SHOWN_CHARACTERS: usize = 200;

/// A change, and its undo if that is to be tried.
type Trial<'a> = (&'a Change, Option<Change>);

/// `real` holds the lock, so the scratch database's name is this rehearsal's alone.
pub async fn rehearse(context: &Context, real: &mut Migrator<'_>, changes: &[Change]) -> Result {
    let dialect = real.db.dialect();
    let folder = real.folder.clone();
    let server = real.options.scratch_url.as_ref().map(|url| Address::parse(url.expose())).transpose()?;
    if server.as_ref().is_some_and(|server| server.dialect() != dialect) {
        return Err(Error::Refused("`scratch_url` is for another kind of database than `url`".into()));
    }
    // The callbacks that open a migration may make what the earlier scripts need.
    let (opening, changes) = changes.split_at(changes.iter().take_while(|it| it.kind == Kind::Callback).count());
    let applied = real.as_applied().into_iter().filter_map(|entry| folder.position(&entry.id));
    let applied = applied.map(|at| real.applying_again(&folder.scripts[at]));
    let earlier: Vec<Change> = opening.iter().cloned().map(Ok).chain(applied).collect::<Result<_>>()?;
    let tried: Vec<Trial<'_>> = changes.iter().map(|change| both_ways(real, change)).collect::<Result<_>>()?;
    let all = || earlier.iter().chain(tried.iter().flat_map(|(up, undo)| [*up].into_iter().chain(undo)));
    let files = context.scratch()?;
    let mut other = None;
    let name = format!("pipeline_rehearsal_{}", Digest::of(real.db.address.to_string()).short());
    let mut address = match dialect {
        Dialect::Sqlite => Address::Sqlite(files.path().join(&name)),
        _ => server.as_ref().unwrap_or(&real.db.address).beside(&name),
    };
    let mut schemas = Vec::new();
    if let Address::Postgres(_, path) = &mut address {
        *path = real.db.column("SHOW search_path").await?.pop();
        schemas = real.db.column("SELECT unnest(current_schemas(false))").await?;
        let makes = |it: &Statement, schema: &str| it.starts_with(&["CREATE", "SCHEMA"]) && it.name(2) == schema;
        schemas.retain(|schema| !all().flat_map(|change| &change.statements).any(|it| makes(it, schema)));
    }
    if let Some(server) = server.as_ref().filter(|_| dialect != Dialect::Sqlite) {
        other = Some(Connection::open(server, true).await?);
    }
    let is_beside = match &mut other {
        Some(other) => identity(other).await? == identity(&mut real.db).await?,
        None => true,
    };
    if is_beside {
        check_contained(&mut real.db, all()).await?;
    }
    let maker = other.as_mut().unwrap_or(&mut real.db);
    if dialect != Dialect::Sqlite {
        let made = async {
            remove(maker, &name).await?;
            maker.run(&format!("CREATE DATABASE {name}")).await
        };
        made.await.map_err(|fault| {
            Error::Failed(format!(
                "cannot make a scratch database: {}; name another server in `scratch_url`",
                fault.message
            ))
        })?;
    }

    let options = Options { table: None, changelog: None, ..real.options.clone() };
    let work = async {
        if !schemas.is_empty() {
            let mut db = Connection::open(&address, true).await?;
            let make = |schema: &String| format!("CREATE SCHEMA IF NOT EXISTS {};", dialect.name(schema));
            let made = db.run(&schemas.iter().map(make).collect::<String>()).await;
            db.close().await;
            made?;
        }
        let mut scratch = Migrator::open(&options, folder, Settings::default(), &address, WRITES).await?;
        let played = play(&mut scratch, &earlier, &tried).await;
        scratch.db.close().await;
        played
    };
    let played = context.unless_stopped(work).await;
    if !matches!(played, Err(Error::Interrupted))
        && dialect != Dialect::Sqlite
        && let Err(fault) = remove(maker, &name).await
    {
        tell!("The scratch database {name} stays until the next rehearsal: {}", fault.message);
    }
    played.map_err(|error| error.of("the rehearsal failed, and the real database is untouched"))?;
    let scripts = || tried.iter().filter(|(up, _)| up.kind == Kind::Up);
    for (up, _) in scripts().filter(|(up, undo)| undo.is_none() && !up.entry.id.is_repeatable()) {
        real.warn(format!("{} has no undo, so it cannot be rolled back", up.entry.name));
    }
    tell!("Rehearsed {}", counted(scripts().count(), "script"));
    Ok(())
}

fn both_ways<'a>(real: &Migrator<'_>, up: &'a Change) -> Result<Trial<'a>> {
    let script = real.folder.position(&up.entry.id).filter(|_| up.kind == Kind::Up && !up.entry.id.is_repeatable());
    let undo = script.and_then(|at| real.folder.scripts[at].undo.as_ref());
    Ok((up, undo.map(|undo| real.change(up.entry.clone(), undo, Kind::Undo)).transpose()?))
}

async fn remove(db: &mut Connection, name: &str) -> Result<(), Fault> {
    // A pooler keeps its connections to the database open.
    let force = if db.is_pooled { " WITH (FORCE)" } else { "" };
    db.run(&format!("DROP DATABASE IF EXISTS {name}{force}")).await
}

/// Tells one server from another, by whatever address it is reached.
async fn identity(db: &mut Connection) -> Result<Vec<Vec<String>>> {
    let sql = if db.dialect() == Dialect::MySql {
        "SELECT @@hostname, @@port, @@datadir"
    } else {
        "SELECT pg_postmaster_start_time()"
    };
    Ok(db.rows(sql).await?)
}

async fn check_contained<'a>(db: &mut Connection, changes: impl Iterator<Item = &'a Change>) -> Result {
    let dialect = db.dialect();
    let mut others = if dialect == Dialect::MySql { db.column("SHOW DATABASES").await? } else { Vec::new() };
    others.retain(|name| name != "information_schema");
    for change in changes {
        if let Some(statement) = change.statements.iter().find(|statement| reaches_server(dialect, statement, &others))
        {
            return Err(Error::Failed(format!(
                "{}: this reaches beyond its own database, so it cannot be rehearsed beside the real one; \
                 name a throwaway server in `scratch_url`",
                statement.place()
            )));
        }
    }
    Ok(())
}

/// Whether it would reach past a scratch database. `others` are those that MySQL lets a statement name.
fn reaches_server(dialect: Dialect, statement: &Statement, others: &[String]) -> bool {
    let text = statement.text.to_lowercase().replace('`', "");
    let names = |name: &String| {
        let is_word_start = |at: usize| !text[..at].ends_with(|c: char| c.is_alphanumeric() || "_.@".contains(c));
        text.match_indices(&format!("{}.", name.to_lowercase())).any(|(at, _)| is_word_start(at))
    };
    let is_data = statement.starts_with_any(&["INSERT", "COPY", "COMMENT"]);
    let is_shared = |pair: &[String]| match (pair[0].as_str(), pair[1].as_str()) {
        (
            "CREATE" | "ALTER" | "DROP",
            "ROLE" | "USER" | "GROUP" | "DATABASE" | "TABLESPACE" | "SYSTEM" | "SUBSCRIPTION",
        ) => true,
        ("CREATE" | "ALTER" | "DROP", "SCHEMA") => dialect == Dialect::MySql,
        ("SET", "GLOBAL" | "PERSIST" | "PASSWORD") => dialect == Dialect::MySql && statement.starts_with(&["SET"]),
        ("ON", "DATABASE" | "TABLESPACE") => true,
        (first, _) => first.starts_with("DBLINK"),
    };
    let grants_on_server =
        statement.starts_with_any(&["GRANT", "REVOKE"]) && (dialect == Dialect::MySql || !statement.has("ON"));
    match dialect {
        Dialect::Sqlite => statement.starts_with(&["ATTACH"]),
        _ => {
            statement.starts_with(&["USE"])
                || grants_on_server
                || others.iter().any(names)
                || (!is_data && statement.all_words().windows(2).any(is_shared))
        }
    }
}

async fn play(scratch: &mut Migrator<'_>, earlier: &[Change], tried: &[Trial<'_>]) -> Result {
    scratch.write(Vec::new()).await?;
    // How to resolve a half-applied script is of no use for a database that is about to go.
    let brief = |error: Error| {
        Error::Failed(
            error.to_string().lines().filter(|line| !line.contains("db resolve")).collect::<Vec<_>>().join("\n"),
        )
    };
    for change in earlier {
        scratch
            .run(change)
            .await
            .map_err(|error| brief(error).of("the applied scripts do not build the schema from nothing"))?;
    }
    for (up, undo) in tried {
        let Some(undo) = undo else {
            scratch.run(up).await.map_err(brief)?;
            continue;
        };
        let name = &up.entry.name;
        let before = catalog::read(&mut scratch.db).await?;
        scratch.run(up).await.map_err(brief)?;
        let after = catalog::read(&mut scratch.db).await?;
        scratch.run(undo).await.map_err(|error| brief(error).of(format!("the undo of {name} is broken")))?;
        compare(&before, &catalog::read(&mut scratch.db).await?)
            .map_err(|it| it.of(format!("the undo of {name} does not restore the schema")))?;
        scratch.run(up).await.map_err(|error| brief(error).of(format!("{name} cannot run again after its undo")))?;
        compare(&after, &catalog::read(&mut scratch.db).await?)
            .map_err(|it| it.of(format!("{name} makes another schema after its undo")))?;
    }
    Ok(())
}

/// A long line, cut to its start and the place where it differs from the most similar of the others.
fn excerpt<'a>(line: &str, others: impl Iterator<Item = &'a String>) -> String {
    let shared = |other: &String| line.chars().zip(other.chars()).take_while(|(own, other)| own == other).count();
    let from = others.map(shared).max().unwrap_or_default();
    let quarter = SHOWN_CHARACTERS / 4;
    let part = |start: usize, length: usize| line.chars().skip(start).take(length).collect::<String>();
    if from < 3 * quarter {
        return part(0, SHOWN_CHARACTERS);
    }
    format!("{} … {}", part(0, quarter), part(from - quarter, 3 * quarter))
}

fn compare(expected: &BTreeSet<String>, found: &BTreeSet<String>) -> Result {
    let extra = || found.difference(expected);
    let missing = || expected.difference(found);
    let left = extra().map(|line| format!("\n  extra: {}", excerpt(line, missing())));
    let lost = missing().map(|line| format!("\n  missing: {}", excerpt(line, extra())));
    match left.chain(lost).take(SHOWN_DIFFERENCES).collect::<String>() {
        same if same.is_empty() => Ok(()),
        differences => Err(Error::Failed(differences)),
    }
}
