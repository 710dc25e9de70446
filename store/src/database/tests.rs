//! Prepares every declared query on both databases. The store's behaviour is tested through the server's services.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use sqlx::{AssertSqlSafe, Column, Connection, Executor, PgConnection, SqlStr, Statement, TypeInfo};

use super::value::ColumnType;
use super::{Declared, ExpectedColumn, Query, Store};

/// What a database says about a query that it has prepared.
struct Prepared {
    parameters: usize,
    /// SQLite does not know the type of a computed column.
    columns: Vec<(String, Option<ColumnType>)>,
}

fn declared_except_for(other_database: &str) -> Vec<&'static Declared> {
    let marker = format!("/* {other_database} */");
    let all: Vec<_> = inventory::iter::<Declared>().filter(|query| !query.text.starts_with(&marker)).collect();
    assert!(all.len() > 200, "only {} queries were found", all.len());
    all
}

fn mismatches(query: &Declared, prepared: &Prepared) -> Vec<String> {
    let mut found = Vec::new();
    if prepared.parameters != query.parameters.len() {
        found.push(format!("it has {} parameters, and is given {:?}", prepared.parameters, query.parameters));
    }
    let expected = (query.columns)();
    if expected.first().is_some_and(|column| column.name.is_none()) && expected.len() != prepared.columns.len() {
        found.push(format!("it returns {} columns, and {} are read", prepared.columns.len(), expected.len()));
    }
    for (position, ExpectedColumn { name, column_type }) in expected.iter().enumerate() {
        let column = match name {
            Some(name) => prepared.columns.iter().rfind(|(returned, _)| returned == name),
            None => prepared.columns.get(position),
        };
        match column {
            None => found.push(format!("it does not return the column {name:?}")),
            Some((name, Some(actual))) if actual != column_type => {
                found.push(format!("`{name}` is {actual:?}, and is read as {column_type:?}"));
            }
            Some(_) => {}
        }
    }
    found
}

fn report(query: &Declared, prepared: Result<Prepared, impl std::error::Error>) -> Vec<String> {
    let problems = prepared.map_or_else(|error| vec![error.to_string()], |prepared| mismatches(query, &prepared));
    problems.into_iter().map(|problem| format!("{}: {problem}", query.place)).collect()
}

fn prepare_on_sqlite(connection: &rusqlite::Connection, text: &str) -> rusqlite::Result<Prepared> {
    let statement = connection.prepare(text)?;
    let numbers =
        (1..=statement.parameter_count()).filter_map(|index| statement.parameter_name(index)?[1..].parse().ok());
    let columns = statement.column_names().map(|name| (name.to_owned(), None)).collect();
    Ok(Prepared { parameters: numbers.max().unwrap_or(0), columns })
}

async fn prepare_on_postgres(connection: &mut PgConnection, text: &'static str) -> sqlx::Result<Prepared> {
    let statement = connection.prepare(SqlStr::from_static(text)).await?;
    let type_of = |name: &str| match name {
        "INT8" | "INT4" => Some(ColumnType::Bigint),
        "TEXT" => Some(ColumnType::Text),
        "VOID" => None,
        other => panic!("a column has the type {other}, which the store cannot read: {text}"),
    };
    Ok(Prepared {
        parameters: statement.parameters().and_then(|parameters| parameters.left()).map_or(0, <[_]>::len),
        columns: statement.columns().iter().map(|it| (it.name().to_owned(), type_of(it.type_info().name()))).collect(),
    })
}

async fn migrated_sqlite(folder: &tempfile::TempDir) -> rusqlite::Connection {
    let file = folder.path().join("test.db");
    Store::open_file(&file).await.unwrap().close().await;
    rusqlite::Connection::open(file).unwrap()
}

#[tokio::test]
async fn every_query_is_valid_on_sqlite() {
    let folder = tempfile::tempdir().unwrap();
    let connection = migrated_sqlite(&folder).await;
    let queries = declared_except_for("PostgreSQL").into_iter();
    let problems: Vec<_> =
        queries.flat_map(|query| report(query, prepare_on_sqlite(&connection, query.text))).collect();
    assert!(problems.is_empty(), "{}", problems.join("\n"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn every_query_is_valid_on_postgres() {
    let server = std::env::var("PIPELINE_TEST_POSTGRES").expect("scripts/test should have started PostgreSQL");
    let name = format!("queries_{}", std::process::id());
    let mut admin = PgConnection::connect(&format!("{server}/postgres")).await.unwrap();
    admin.execute(AssertSqlSafe(format!("CREATE DATABASE {name}"))).await.unwrap();
    let url = format!("{server}/{name}");
    Store::open(&url).await.unwrap().close().await;

    let mut connection = PgConnection::connect(&url).await.unwrap();
    let mut problems = Vec::new();
    for query in declared_except_for("SQLite") {
        problems.extend(report(query, prepare_on_postgres(&mut connection, query.text).await));
    }
    assert!(problems.is_empty(), "{}", problems.join("\n"));
}

#[tokio::test]
async fn the_check_finds_a_wrong_table_parameter_or_column() {
    let folder = tempfile::tempdir().unwrap();
    let connection = migrated_sqlite(&folder).await;
    let problems_of = |text| {
        let columns = || vec![ExpectedColumn::new::<i64>(Some("id"))];
        let query = Declared { place: "here", text, parameters: &["name"], columns };
        report(&query, prepare_on_sqlite(&connection, text)).join("\n")
    };
    assert_eq!(problems_of("SELECT id FROM pipelines WHERE name = $1"), "");
    assert!(problems_of("SELECT id FROM pipeline WHERE name = $1").contains("no such table"));
    assert!(problems_of("SELECT id FROM pipelines WHERE name IN ($1, $2)").contains("it has 2 parameters"));
    assert!(problems_of("SELECT name FROM pipelines WHERE name = $1").contains("does not return the column"));
}

/// The runtime of this test has one thread, so the counter advances only while that thread is free.
#[tokio::test]
async fn a_long_running_query_leaves_the_runtimes_thread_free() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open_file(&folder.path().join("test.db")).await.unwrap();
    let mut db = store.read().await.unwrap();
    let turns = Arc::new(AtomicUsize::new(0));
    let counter = turns.clone();
    tokio::spawn(async move {
        loop {
            counter.fetch_add(1, Ordering::Relaxed);
            tokio::task::yield_now().await;
        }
    });
    let count = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 500000) SELECT MAX(i)
             FROM n";

    assert_eq!(Query::<i64>::new(count, Vec::new()).one(&mut db).await.unwrap(), 500_000);
    assert!(turns.load(Ordering::Relaxed) <= 1);
    assert_eq!(Query::<i64>::new(count, Vec::new()).long_running().one(&mut db).await.unwrap(), 500_000);
    assert!(turns.load(Ordering::Relaxed) > 1);
}
