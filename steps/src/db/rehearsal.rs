//! Tries scripts up, down and up again on a scratch database, and compares the schemas.

use std::collections::BTreeSet;

use pipeline_core::ids::Digest;
use pipeline_core::wording::counted;

use super::change::Change;
use super::connection::{Address, Connection};
use super::dialect::reaches_server;
use super::migrator::Migrator;
use super::scripts::Script;
use super::{Dialect, Options, catalog};
use crate::{Context, Error, Result};

const SHOWN_DIFFERENCES: usize = 10;

/// `real` holds the lock, so the scratch database's name is this rehearsal's alone.
pub async fn rehearse(context: &Context, real: &mut Migrator<'_>, pending: &[&Script]) -> Result {
    let (dialect, folder) = (real.db.dialect(), real.folder);
    let server = real.options.scratch_url.as_ref().map(|url| Address::parse(url.expose())).transpose()?;
    if server.as_ref().is_some_and(|server| server.dialect() != dialect) {
        return Err(Error::Refused("`scratch_url` is for another kind of database than `url`".into()));
    }
    let earlier = folder.scripts.values().filter(|it| it.id.version().is_some() && real.entries.contains_key(&it.id));
    let earlier: Vec<Change> = earlier.map(|script| real.applying(script)).collect::<Result<_>>()?;
    let tried: Vec<(Change, Option<Change>)> =
        pending.iter().map(|script| both_ways(real, script)).collect::<Result<_>>()?;
    let (files, mut other) = (context.scratch()?, None);
    let name = format!("pipeline_rehearsal_{}", Digest::of(real.db.address.to_string()).short());
    let remove = format!("DROP DATABASE IF EXISTS {name}");
    let address = match dialect {
        Dialect::Sqlite => Address::Sqlite(files.path().join(&name)),
        _ => server.as_ref().unwrap_or(&real.db.address).beside(&name),
    };
    if let Some(server) = server.as_ref().filter(|_| dialect != Dialect::Sqlite) {
        other = Some(Connection::open(server, true).await?);
    }
    let is_beside = match &mut other {
        Some(other) => identity(other).await? == identity(&mut real.db).await?,
        None => true,
    };
    if is_beside {
        check_contained(
            &mut real.db,
            earlier.iter().chain(tried.iter().flat_map(|(up, undo)| [up].into_iter().chain(undo))),
        )
        .await?;
    }
    let maker = other.as_mut().unwrap_or(&mut real.db);
    if dialect != Dialect::Sqlite {
        let made = async {
            maker.run(&remove).await?;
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
    let mut scratch = Migrator::open(&options, folder, &address, true).await?;
    let played = context.unless_stopped(play(&mut scratch, &earlier, &tried)).await;
    if !matches!(played, Err(Error::Interrupted)) {
        scratch.db.close().await;
        if dialect != Dialect::Sqlite
            && let Err(fault) = maker.run(&remove).await
        {
            tell!("The scratch database {name} stays until the next rehearsal: {}", fault.message);
        }
    }
    played.map_err(|error| error.of("the rehearsal failed, and the real database is untouched"))?;
    for (up, _) in tried.iter().filter(|(up, undo)| undo.is_none() && up.entry.id.version().is_some()) {
        real.done.warnings.push(format!("{} has no undo, so it cannot be rolled back", up.entry.name));
    }
    tell!("Rehearsed {}", counted(tried.len(), "script"));
    Ok(())
}

fn both_ways(real: &Migrator<'_>, script: &Script) -> Result<(Change, Option<Change>)> {
    let undo = script.undo.as_ref().filter(|_| script.id.version().is_some());
    Ok((real.applying(script)?, undo.map(|undo| real.change(Migrator::entry_for(script), undo, true)).transpose()?))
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
                change.place(statement)
            )));
        }
    }
    Ok(())
}

async fn play(scratch: &mut Migrator<'_>, earlier: &[Change], tried: &[(Change, Option<Change>)]) -> Result {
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

fn compare(expected: &BTreeSet<String>, found: &BTreeSet<String>) -> Result {
    let brief =
        |line: &String| line.split_whitespace().collect::<Vec<_>>().join(" ").chars().take(200).collect::<String>();
    let left = found.difference(expected).map(|line| format!("\n  extra: {}", brief(line)));
    let lost = expected.difference(found).map(|line| format!("\n  missing: {}", brief(line)));
    match left.chain(lost).take(SHOWN_DIFFERENCES).collect::<String>() {
        same if same.is_empty() => Ok(()),
        differences => Err(Error::Failed(differences)),
    }
}
