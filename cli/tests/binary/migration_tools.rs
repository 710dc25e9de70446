//! `pipeline db` on the folders and the databases of other tools.

use serde_json::json;

use crate::harness::{
    BINARY, Database, Kind, Repository, Sandbox, Server, assert_has, assert_lacks, both_databases, project,
};
use crate::migrations::{LOG, logged, logs};

const CREATE_LOG: &str = "CREATE TABLE log (n INTEGER, what VARCHAR(200));";
const FLYWAY: &str = "flyway_schema_history (installed_rank INTEGER, version VARCHAR(50), type VARCHAR(20), \
                      script VARCHAR(99), checksum INTEGER, success BOOLEAN)";

/// Three scripts that log their numbers. `#` in the name stands for the number, and `%` in the text for the SQL.
fn three_scripts(db: &Database, name: &str, text: &str) {
    for n in ["1", "2", "3"] {
        db.scripts(&[(&name.replace('#', n), &text.replace('%', &logs(n)))]);
    }
}

#[test]
fn the_database_of_each_tool_is_refused_until_it_is_adopted_and_then_gets_only_what_it_lacks() {
    let tools = [
        (
            "V#__a.sql",
            "%",
            FLYWAY,
            "(0, NULL, 'SCHEMA', '', NULL, true), (1, '1', 'BASELINE', '', NULL, true), (2, '2', 'SQL', 'V2__a.sql', NULL, true)",
        ),
        (
            "V#__a.sql",
            "%",
            "schema_version (installed_rank INTEGER, version TEXT, success BOOLEAN)",
            "(1, '1', true), (2, '2', true)",
        ),
        (
            "0#_a.sql",
            "-- +goose Up\n%",
            "goose_db_version (id INTEGER, version_id BIGINT, is_applied BOOLEAN)",
            "(1, 0, true), (2, 1, true), (3, 2, true), (4, 3, true), (5, 3, false)",
        ),
        ("0#_a.sql", "-- migrate:up\n%", "schema_migrations (version TEXT)", "('01'), ('02')"),
        (
            "#-a.sql",
            "-- +migrate Up\n%",
            "gorp_migrations (id TEXT, applied_at DATE)",
            "('1-a.sql', NULL), ('2-a.sql', NULL)",
        ),
        ("#_a.up.sql", "%", "schema_migrations (version BIGINT, dirty BOOLEAN)", "(2, false)"),
        (
            "#_a.sql",
            "%",
            "_sqlx_migrations (version BIGINT, description TEXT, checksum TEXT, success BOOLEAN)",
            "(1, '', '', true), (2, '', '', true)",
        ),
        (
            "2024-01-0#-120000_a/up.sql",
            "%",
            "__diesel_schema_migrations (version TEXT)",
            "('20240101120000'), ('20240102120000')",
        ),
        (
            "#_a/migration.sql",
            "%",
            "_prisma_migrations (migration_name TEXT, finished_at DATE, rolled_back_at DATE)",
            "('1_a', '2024-01-01', NULL), ('2_a', NULL, '2024-01-01'), ('2_a', '2024-01-02', NULL)",
        ),
        ("00#_a.sql", "%---- create above / drop below ----\nboom", "schema_version (version INTEGER)", "(2)"),
        (
            "#.sql",
            "# --- !Ups\n%# --- !Downs\nboom",
            "play_evolutions (id INTEGER, hash TEXT, state TEXT)",
            "(1, '', 'applied'), (2, '', 'applied')",
        ),
        (
            "#_a.sql",
            "-- Up Migration\n%-- Down Migration\nboom",
            "pgmigrations (id INTEGER, name TEXT, run_on DATE)",
            "(1, '1_a', NULL), (2, '2_a', NULL)",
        ),
    ];
    for (name, text, table, rows) in tools {
        for db in Database::of_each_kind() {
            let title = table.split(' ').next().unwrap();
            db.sql(&format!("{CREATE_LOG} CREATE TABLE {table}; INSERT INTO {title} VALUES {rows};"));
            three_scripts(&db, name, text);
            assert_has(
                &db.db("migrate").exits(1).stderr,
                &format!("has migrated this database, as its table `{title}`"),
            );
            assert_has(&db.db("adopt").success(), "Recorded 2 scripts as applied");
            db.db("migrate").success();
            assert_eq!(logged(&db), "3", "{table}");
        }
    }
}

#[test]
fn adopt_reports_failed_missing_and_changed_scripts_and_baseline_warns_of_a_contradiction() {
    for db in Database::of_each_kind() {
        db.sql(&format!(
            "{CREATE_LOG} CREATE TABLE {FLYWAY}; INSERT INTO flyway_schema_history VALUES
             (1, '0.5', 'JDBC', 'db.V0_5__Old', NULL, true), (2, '1', 'SQL', 'V1__a.sql', 7, true),
             (3, NULL, 'SQL', 'R__same.sql', {}, true), (4, NULL, 'SQL', 'R__changed.sql', 7, true),
             (5, '3', 'SQL', 'V3__a.sql', NULL, false);",
            pipeline_core::migrations::flyway_checksum("boom")
        ));
        three_scripts(&db, "V#__a.sql", "%");
        db.scripts(&[("R__same.sql", "boom"), ("R__changed.sql", &logs("R"))]);
        let preview = db.db("adopt --dry-run --json").exits(1);
        let found: serde_json::Value = serde_json::from_str(&preview.stdout).unwrap();
        assert_eq!(
            json!([found["adopted"], found["failed"], found["missing"], found["pending"]]),
            json!([["V1__a.sql", "R__same.sql"], ["V3__a.sql"], ["db.V0_5__Old"], ["V2__a.sql", "R__changed.sql"]])
        );
        assert_has(&preview.stderr, "V1__a.sql has changed since flyway applied it");
        assert!(!db.has_table("pipeline_migrations"));

        assert_has(&db.db("baseline --to 3").exits(0).stderr, "does not show `V2__a.sql` and `V3__a.sql` as applied");
        db.sql("DROP TABLE pipeline_migrations");
        db.db("adopt").exits(1);
        assert_eq!(db.states(), "0.5 missing, 1 applied, 2 late, 3 half-applied, R__changed pending, R__same applied");
        db.db("migrate").exits(1);
        db.db("resolve 3 --pending").success();
        db.db("migrate").success();
        assert_eq!(logged(&db), "2 3 R");
    }
}

#[test]
fn a_script_that_the_other_tool_applies_later_does_not_run_twice_unless_it_was_undone() {
    for db in Database::of_each_kind() {
        db.sql(&format!(
            "{CREATE_LOG} CREATE TABLE schema_migrations (version TEXT); INSERT INTO schema_migrations VALUES ('1');"
        ));
        three_scripts(&db, "#_a.sql", "-- migrate:up\n%-- migrate:down\nSELECT 1;");
        db.db("adopt").success();
        db.sql("INSERT INTO schema_migrations VALUES ('2')");
        assert_has(&db.db("migrate").exits(1).stderr, "dbmate has run `2_a.sql` already");
        db.db("adopt").success();
        db.db("rollback --to 0").success();
        assert_has(&db.db("adopt").success(), "undone or denied since");
        db.db("migrate").success();
        assert_eq!(logged(&db), "1 2 3");
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_history_table_is_found_in_any_schema_and_counts_only_if_it_is_about_these_scripts() {
    let mut db = Database::new(Kind::Postgres);
    db.sql(&format!(
        "{CREATE_LOG} CREATE SCHEMA auth; CREATE TABLE auth.schema_migrations AS SELECT '20200101' AS version;
         CREATE SCHEMA tenant; CREATE SCHEMA \"Meta\"; CREATE TABLE \"Meta\".{FLYWAY};
         INSERT INTO \"Meta\".flyway_schema_history VALUES (1, '1', 'SQL', 'V1__a.sql', NULL, true);"
    ));
    db.scripts(&[("V1__a.sql", CREATE_LOG), ("V2__a.sql", &logs("2"))]);
    assert_has(&db.db("migrate").exits(1).stderr, "`Meta.flyway_schema_history`");
    db.db("adopt").success();
    assert_eq!(db.states(), "1 applied, 2 pending");
    db.url += "?currentSchema=tenant";
    // Nothing says that the table is about its own schema, until that schema has tables.
    assert_has(&db.db("migrate").exits(1).stderr, "`Meta.flyway_schema_history`");
    db.shell(&format!("psql {} -c 'CREATE TABLE \"Meta\".log (n int)'", db.url.split('?').next().unwrap()));
    db.db("adopt").refused("seems to be about its own schema");
    assert_has(&db.db("migrate").exits(0).stderr, "it is taken to be about its own schema, not about tenant");
}

#[test]
fn a_first_migration_beside_other_tables_is_warned_of_and_baseline_0_denies_another_tools_table() {
    for db in Database::of_each_kind() {
        db.sql("CREATE TABLE orders (id INTEGER); CREATE TABLE databasechangelog (id INTEGER)");
        db.scripts(&[LOG]);
        assert_has(&db.db("migrate").exits(1).stderr, "another tool has migrated this database");
        db.db("adopt").refused("is not the table of a tool that is known");
        db.db("baseline --to 0").success();
        assert_lacks(&db.db("plan").exits(0).stderr, "warning");
        db.sql("DROP TABLE databasechangelog; DROP TABLE pipeline_migrations");
        assert_has(
            &db.db("migrate").exits(0).stderr,
            "first migration of a database that has 1 table already (`orders`)",
        );
    }
}

#[test]
fn flyways_placeholders_and_callbacks_work_and_a_missing_value_stops_everything() {
    for db in Database::of_each_kind() {
        db.scripts(&[
            ("beforeMigrate.sql", &CREATE_LOG.replace("TABLE", "TABLE IF NOT EXISTS")),
            ("afterEachMigrate.sql", &logs("each")),
            ("afterMigrate__2.sql", &logs("end")),
            ("afterMigrateApplied.sql", &logs("some")),
            ("V1__a.sql", &logs("${flyway:filename}")),
            ("V2__a.sql", &format!("\n{}", logs("${Host}"))),
            ("R__a.sql", &logs("R${host}")),
        ]);
        assert_has(&db.db("migrate").exits(1).stderr, "V2__a.sql:2: the placeholder `Host` has no value");
        assert!(!db.has_table("log"));
        db.db("migrate --rehearse --placeholder HOST=a=b").success();
        assert_eq!(logged(&db), "V1__a.sql each a=b each Ra=b each some end");
        db.sql("DELETE FROM log");
        db.db("migrate --placeholder host=a=b").success();
        db.run(db.db_command("migrate").env("FLYWAY_PLACEHOLDERS_HOST", "c")).success();
        db.sql(&db.db("plan --no-placeholders").success());
        assert_eq!(logged(&db), "end Rc each some end R${host} each some end");
        db.scripts(&[("afterConnect.sql", "SELECT 1")]);
        assert_has(&db.db("migrate --no-placeholders").exits(1).stderr, "`afterConnect` is not supported");
    }
}

#[test]
fn only_a_new_database_starts_from_flyways_baseline_script() {
    let old = Database::new(Kind::Sqlite);
    let new = Database::new(Kind::Sqlite);
    for db in [&old, &new] {
        db.scripts(&[("V1__a.sql", CREATE_LOG), ("V2__a.sql", &logs("2")), ("V3__a.sql", &logs("3"))]);
        db.scripts(&[("B2__all.sql", &format!("{CREATE_LOG}{}", logs("B")))]);
    }
    old.db("migrate --to 1").success();
    [&old, &new, &new].iter().for_each(|db| drop(db.db("migrate").success()));
    assert_eq!([logged(&old), logged(&new)], ["2 3", "B 3"]);
    new.shell("rm db/B2*");
    assert_eq!(new.states(), "2 missing, 3 applied");

    for command in ["adopt", "baseline --to 2"] {
        let db = Database::new(Kind::Sqlite);
        db.sql(&format!("{CREATE_LOG} CREATE TABLE {FLYWAY}; INSERT INTO flyway_schema_history VALUES (1, '2', 'BASELINE', '<<>>', NULL, true)"));
        db.scripts(&[("B2__all.sql", &logs("B")), ("V3__a.sql", &logs("3"))]);
        db.db(command).success();
        db.db("migrate").success();
        assert_eq!(logged(&db), "3");
    }
}

#[test]
fn a_step_in_java_is_named_and_the_history_goes_on_once_it_is_recorded() {
    let db = Database::new(Kind::Sqlite);
    db.write("src/main/resources/db/migration/V1__a.sql", CREATE_LOG);
    db.write("src/main/resources/db/migration/V3__a.sql", logs("3"));
    db.write("src/main/java/db/migration/V2__Fill.java", "class V2__Fill {}");
    db.shell("rmdir db; ln -s src/main/resources/db/migration db");
    assert_has(&db.db("migrate").exits(1).stderr, "V2__Fill.java:1: version 2 is written in Java");
    db.db("migrate --to 1").success();
    db.db("resolve 2 --applied").success();
    db.db("migrate").success();
    assert_eq!(logged(&db), "3");
}

#[test]
fn a_script_keeps_its_record_when_another_takes_its_number_or_the_tool_would_order_them_differently() {
    let db = Database::new(Kind::Sqlite);
    let script = |name: &str, marker: &str| db.scripts(&[(name, &format!("{marker}\n{}", logs(name)))]);
    db.sql(CREATE_LOG);
    for name in ["5-a.sql", "5-b.sql"] {
        script(name, "-- +migrate Up");
        db.db("migrate").success();
    }
    assert_eq!(logged(&db), "5-a.sql 5-b.sql");

    db.shell("rm db/*");
    db.sql("DELETE FROM log; DROP TABLE pipeline_migrations");
    for name in ["8.sql", "9.sql", "10.sql"] {
        script(name, "-- migrate:up");
        db.db("migrate").success();
    }
    db.sql("DROP TABLE pipeline_migrations");
    assert_has(&db.db("migrate").exits(0).stderr, "dbmate orders scripts as text");
    assert_eq!(logged(&db), "8.sql 9.sql 10.sql 10.sql 8.sql 9.sql");
}

#[test]
fn a_step_takes_placeholders_from_its_arguments_and_the_settings_and_the_gate_flags_statements() {
    let server = Server::start();
    let repository = Repository::new(&server, "shop");
    let file = "settings: config\nstages:\n  migrate:\n    environment: live\n    steps:\n      - migrate:
          { url: 'sqlite://${T}/app.db', path: db, placeholders: { one: '${PIPELINE_RUN}' }, lock_timeout: 2s }\n";
    repository.push(&[
        (".pipeline.yml", file),
        ("config/general.properties", "api.host = h\nflyway.placeholders.table = conf\n"),
        ("db/V1__a.sql", "CREATE TABLE ${table} AS SELECT '${one} ${api_host}' AS v;\nCREATE INDEX i ON orders (a);"),
        ("db/V2__a.sql", "DROP TABLE \"<b>\";"),
    ]);
    server.shell("sqlite3 app.db 'CREATE TABLE orders (a); CREATE TABLE [<b>] (a)'");
    server.cli("add --repo shop.git").success();
    server.cli("env create live --pipeline shop --approval").success();
    let _runner = server.runner("one", &[]);
    server.cli("trigger shop").success();
    server.await_reason("shop/1", "migrate", "waits for an approval");
    let review = server.cli("review shop/1").success();
    assert_has(&review, "V2__a.sql:1: destructive: drops a table");
    assert_lacks(&review, "blocks writes");
    server.cli("approve shop/1 migrate --wait").success();
    assert_eq!(server.shell("sqlite3 app.db 'SELECT v FROM conf'").trim(), "1 h");

    let on_postgres = file.replace("sqlite://", "postgres://");
    repository.push(&[
        (".pipeline.yml", &on_postgres),
        ("db/V3__a.sql", "CREATE INDEX ON \"<b>\" (a);\n"),
        ("db/V4__b.java", ""),
    ]);
    server.cli("trigger shop").success();
    server.await_reason("shop/2", "migrate", "waits for an approval");
    let pending = &server.json("review shop/2")["migrations"][0];
    assert_eq!(json!([pending["scripts"], pending["destructive"]]), json!([["V3__a.sql", "V4__b.java"], []]));
    assert_eq!(pending["blocking"][0]["safe_form"], "use CREATE INDEX CONCURRENTLY");
    let page = server.page("/pipelines/shop/runs/2");
    assert_has(&page, "while it builds an index");
    assert_has(&page, "version 4 is written in Java");
    assert_lacks(&page, "writes to <b>");
}

/// The server keeps its own database with sqlx.
#[test]
fn a_database_that_sqlx_itself_has_migrated_is_adopted() {
    for database in both_databases() {
        let variables = [("PIPELINE_DATABASE".into(), database.clone())].into();
        let server = Server::with_variables(Sandbox::new(), BINARY, "", &[], variables);
        let folder =
            project().join("migrations").join(if database.starts_with("sqlite") { "sqlite" } else { "postgres" });
        let db =
            |command: &str| server.run(server.pipeline(&["db", command, "--url", &database, "--path"]).arg(&folder));
        assert_has(&db("migrate").exits(1).stderr, "sqlx has migrated this database");
        let count = std::fs::read_dir(&folder).unwrap().count();
        assert_has(&db("adopt").success(), &format!("Recorded {count} scripts as applied"));
        assert!(db("migrate").success().starts_with("The database is at"));
    }
}

#[test]
fn a_database_keeps_the_order_of_dbmates_scripts_that_it_began_with() {
    for (first, undone) in [(&["1", "3"][..], "-11"), (&["1", "10", "11", "3"], "-2 -3 -11")] {
        let db = Database::new(Kind::Sqlite);
        let add = |numbers: &[&str]| {
            for n in numbers {
                let text = format!("-- migrate:up\nSELECT 1;\n-- migrate:down\n{}", logs(&format!("-{n}")));
                db.scripts(&[(&format!("{n}-a.sql"), &text)]);
            }
            db.db("migrate --allow-late").success();
        };
        db.sql(CREATE_LOG);
        [first, &["10", "11"], &["2"]].into_iter().for_each(add);
        db.db("rollback --to 10").success();
        assert_eq!(logged(&db), undone);
    }
}

#[test]
fn what_may_be_a_template_of_terns_is_refused_beside_its_table() {
    let db = Database::new(Kind::Sqlite);
    db.sql(&format!("{CREATE_LOG} CREATE TABLE schema_version AS SELECT 1 AS version"));
    db.scripts(&[("001_a.sql", "boom"), ("002_a.sql", &logs("{{.owner}}"))]);
    db.db("adopt").success();
    assert_has(&db.db("migrate --placeholder owner=x").exits(1).stderr, "002_a.sql:1: tern has migrated");
    db.db("migrate --tool tern --placeholder owner=x").success();
    assert_eq!(logged(&db), "x");
}
