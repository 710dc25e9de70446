//! The session in which scripts run: its settings, its locks, and a pooler in front of it.

use crate::harness::{Database, Kind, Process, assert_has, assert_lacks, pgbouncer, wait_until};
use crate::migrations::{LOG, logged, logs};

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn no_kind_of_state_outlives_its_script_on_postgres() {
    let db = Database::new(Kind::Postgres);
    db.scripts(&[LOG]);
    let scripts = [
        "CREATE TABLE pg_temp.work AS SELECT 1",
        "CREATE FUNCTION pg_temp.f() RETURNS int LANGUAGE sql AS 'SELECT 1'",
        "PREPARE one AS SELECT 1",
        "DECLARE c CURSOR WITH HOLD FOR SELECT 1",
        "INSERT INTO log SELECT 0, set_config('search_path', 'nowhere', false)",
    ];
    for (n, script) in (2..).zip(scripts.iter().flat_map(|script| [script; 2])) {
        db.scripts(&[(&format!("{n}_a.sql"), script)]);
    }
    assert_has(&db.db("migrate").success(), "Applied 11 scripts");
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn mysql_has_the_servers_sql_mode_and_a_new_session_waits_for_nobody() {
    let db = Database::new(Kind::MySql);
    let first = "CREATE TABLE position (count INTEGER, KEY count (count)); CREATE TABLE mode AS SELECT @@sql_mode AS v";
    db.scripts(&[LOG, ("2_a.sql", first)]);
    (3..40).for_each(|n| db.scripts(&[(&format!("{n}_a.sql"), "SELECT 1 INTO @left")]));
    db.scripts(&[("40_a.sql", "INSERT INTO log VALUES (0, COALESCE(@left, 'gone'))")]);
    assert_lacks(&db.db("migrate").exits(0).stderr, "Waiting");
    assert_eq!(db.sql("SELECT v = @@GLOBAL.sql_mode FROM mode"), "1");
    assert_eq!(logged(&db), "gone");
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_rehearsal_has_the_schema_of_the_url_and_shows_where_long_definitions_differ() {
    let mut db = Database::new(Kind::Postgres);
    db.sql("CREATE SCHEMA app");
    db.url += "?currentSchema=app";
    let columns: String = (0..20).map(|n| format!("{n} AS column_{n}, ")).collect();
    let view = |last: u8| format!("CREATE OR REPLACE VIEW app.v AS SELECT {columns} {last} AS z;\n");
    db.scripts(&[("1_a.sql", &view(41)), ("2_a.sql", &format!("{}--//@UNDO\n{}", view(42), view(43)))]);
    let failed = db.db("migrate --rehearse").exits(1).stderr;
    ["43 AS z", "41 AS z"].iter().for_each(|difference| assert_has(&failed, difference));
    db.scripts(&[("2_a.sql", &format!("{}--//@UNDO\n{}", view(42), view(41)))]);
    db.db("migrate --rehearse").success();
}

/// A client that holds a lock on `log` until the file `release` is made.
fn hold_lock(db: &Database) -> Process {
    let (server, name) = db.url.rsplit_once('/').unwrap();
    let client = match db.kind {
        Kind::Postgres => format!("psql -qAt {}", db.url),
        _ => format!("mariadb --no-defaults -n -uroot -h127.0.0.1 -P{} {name}", server.rsplit(':').next().unwrap()),
    };
    let script = format!(
        "rm -f release; (echo \"BEGIN; SELECT count(*), 'held' FROM log;\"; until [ -e release ]; do sleep 0.05; done) | {client}"
    );
    let holder = db.spawn(db.command("sh").args(["-c", &script]));
    wait_until("the lock", || holder.stdout().contains("held"));
    holder
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_script_that_waits_for_a_lock_lets_others_pass_and_is_tried_again() {
    for (kind, marker) in [(Kind::Postgres, ""), (Kind::Postgres, "-- no-transaction"), (Kind::MySql, "")] {
        let db = Database::new(kind);
        db.scripts(&[LOG]);
        db.db("migrate").success();
        db.scripts(&[(
            "2_a.sql",
            &format!("{marker}\nALTER TABLE log ADD more INTEGER;\nCREATE TABLE done (n INTEGER);"),
        )]);
        let mut holder = hold_lock(&db);
        let failed = db.db("migrate --lock-timeout 100ms --lock-retries 1").exits(1).stderr;
        assert_has(&failed, "retry 1 of 1");
        assert_has(&failed, "2_a.sql:2: ");
        assert_eq!(db.states(), "1 applied, 2 pending");

        let mut patient = db.spawn(&mut db.db_command("migrate --lock-timeout 100ms --lock-retries 100"));
        wait_until("a retry", || patient.stderr().contains("retry 1 of 100"));
        db.sql(&logs("passed"));
        db.write("release", "");
        holder.wait().success();
        patient.wait().success();
        assert!(db.has_table("done"));
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_concurrent_index_is_not_cut_short_by_the_lock_timeout() {
    let db = Database::new(Kind::Postgres);
    let seen = |name: &str| format!("CREATE TABLE {name} AS SELECT current_setting('lock_timeout');");
    db.scripts(&[LOG, ("2_a.sql", &format!("CREATE INDEX CONCURRENTLY ON log (n); {}", seen("after")))]);
    let plan = db.db("plan --lock-timeout 3s").success();
    assert_has(&plan, "SET lock_timeout = 0;\nCREATE INDEX CONCURRENTLY ON log (n);\nSET lock_timeout = 3000;");
    db.db("migrate --lock-timeout 3s").success();
    assert_eq!(db.sql("SELECT * FROM after"), "3s");
    db.scripts(&[("3_a.sql", "CREATE INDEX ON log (what)")]);
    assert_has(&db.db("plan").exits(0).stderr, "3_a.sql:1: blocks writes to log while it builds an index; use CREATE");
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn pgbouncer_works_in_session_mode_and_is_refused_in_transaction_mode() {
    let mut db = Database::new(Kind::Postgres);
    db.sql("CREATE SCHEMA app");
    db.scripts(&[LOG, ("2_a.sql", &logs("é"))]);
    let direct = db.url.clone();
    let mut through = |settings: &str, line: &str| {
        let (_pooler, url) = pgbouncer(&db, settings);
        db.url = url + "?currentSchema=app";
        let output = db.db(line);
        db.url = direct.clone();
        let locks = "SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database
                     WHERE locktype = 'advisory' AND datname = current_database()";
        wait_until("the lock to end", || db.sql(locks) == "0");
        output
    };
    for more in ["", "server_round_robin = 1\nmin_pool_size = 2", "default_pool_size = 1"] {
        through(&format!("pool_mode = transaction\n{more}"), "migrate").refused("a pooler in transaction mode");
    }
    through("default_pool_size = 1", "migrate --to 1").success();
    through("ignore_startup_parameters = options", "migrate --rehearse").success();
    assert_eq!(db.sql("SELECT what FROM app.log"), "é");
}
