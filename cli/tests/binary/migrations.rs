//! `pipeline db`, on SQLite, PostgreSQL and MariaDB.

use crate::harness::{Database, Kind, assert_has, assert_lacks, wait_until};

pub const LOG: (&str, &str) =
    ("1_log.sql", "CREATE TABLE log (n INTEGER, what VARCHAR(200));\n--//@UNDO\nDROP TABLE log;\n");

pub fn logs(what: &str) -> String {
    format!("INSERT INTO log SELECT count(*), '{what}' FROM log;\n")
}

pub fn logged(db: &Database) -> String {
    db.sql("SELECT what FROM log ORDER BY n")
}

#[test]
fn scripts_of_every_naming_run_once_in_numeric_order_and_strays_are_reported() {
    for db in Database::of_each_kind() {
        db.scripts(&[
            LOG,
            ("10 ten.sql", &logs("10")),
            ("009_nine.up.sql", &logs("9")),
            ("009_nine.down.sql", "DELETE FROM log WHERE what = '9'"),
            ("V1.10__later.sql", &logs("1.10")),
            ("flyway/V1_9__sooner.sql", &logs("1.9")),
            ("R__again.sql", &logs("R")),
            ("seed.sql", "boom"),
            ("4_x.sql.save", "boom"),
            ("old/5_x.sql", "boom"),
            ("README.md", "boom"),
        ]);
        db.db("migrate --to 9").success();
        assert_eq!(logged(&db), "1.9 1.10 9");
        let second = db.db("migrate").exits(0);
        ["seed.sql", "4_x.sql.save", "old/5_x.sql"]
            .iter()
            .for_each(|name| assert_has(&second.stderr, &format!("{name} is passed over")));
        assert_lacks(&second.stderr, "README");
        db.db("migrate").success();
        db.scripts(&[("R__again.sql", &logs("R2"))]);
        db.db("migrate").success();
        assert_eq!(logged(&db), "1.9 1.10 9 10 R R2");

        db.scripts(&[("V10.0__twin.sql", "boom"), ("11_next.sql", &logs("11"))]);
        assert_has(&db.db("migrate").exits(1).stderr, "10 ten.sql and V10.0__twin.sql both have the number 10");
        assert_lacks(&logged(&db), "11");
    }
}

#[test]
fn an_edit_or_a_late_number_stops_everything_but_another_encoding_does_not() {
    for db in Database::of_each_kind() {
        let text = "-- Zoë's\nINSERT INTO log VALUES (0,\n'é\\\\;');\n";
        db.scripts(&[LOG, ("5_five.sql", text)]);
        db.db("migrate").success();
        let crlf = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        for saved in [crlf.clone().into_bytes(), crlf.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
            db.write("db/5_five.sql", saved);
            assert_eq!(db.states(), "1 applied, 5 applied");
        }

        db.scripts(&[("5_five.sql", "SELECT 1"), ("3_late.sql", &logs("3")), ("6_six.sql", &logs("6"))]);
        let refused = db.db("migrate").exits(1).stderr;
        assert_has(&refused, "5_five.sql was edited");
        assert_has(&refused, "3_late.sql is late");
        db.db("status").exits(1);
        assert_eq!(db.states(), "1 applied, 3 late, 5 edited, 6 pending");
        db.db("resolve 5 --applied").success();
        db.db("migrate --allow-late").success();
        assert_eq!(logged(&db), if db.kind == Kind::MySql { r"é\; 3 6" } else { r"é\\; 3 6" });
    }
}

#[test]
fn a_failure_names_script_and_line_and_commits_nothing_or_is_marked_half_applied() {
    for db in Database::of_each_kind() {
        db.scripts(&[LOG, ("2_data.sql", &format!("{}\n-- a; b\nINSERT INTO nowhere VALUES (1);\n", logs("2")))]);
        let failed = db.db("migrate").exits(1).stderr;
        assert_has(&failed, "2_data.sql:4: ");
        assert_has(&failed, "nowhere");
        assert_eq!((db.states(), logged(&db)), ("1 applied, 2 pending".into(), "".into()));

        db.scripts(&[("2_data.sql", "CREATE TABLE\nbad (id INTEGER,,);")]);
        assert_has(
            &db.db("migrate").exits(1).stderr,
            if db.kind == Kind::Sqlite { "2_data.sql:1: " } else { "2_data.sql:2: " },
        );
        assert_eq!(db.states(), "1 applied, 2 pending");

        db.scripts(&[("2_data.sql", "BEGIN;\nCREATE TABLE half (id INTEGER);\nDROP TABLE nowhere;\nCOMMIT;\n")]);
        db.db("migrate").exits(1);
        assert_eq!(db.has_table("half"), db.kind == Kind::MySql);
        db.scripts(&[("2_data.sql", "BEGIN;\nCREATE TABLE half (id INTEGER);\nCOMMIT;\n")]);
        if db.kind == Kind::MySql {
            assert_eq!(db.states(), "1 applied, 2 half-applied");
            assert_has(&db.db("migrate").exits(1).stderr, "failed at 2_data.sql:3");
            db.sql("DROP TABLE half");
            db.db("resolve 2_data.sql --pending").success();
        }
        db.db("migrate").success();
        assert_eq!((db.states().as_str(), db.has_table("half")), ("1 applied, 2 applied", true));
    }
}

#[test]
fn a_dbdeploy_changelog_is_taken_over_and_stays_the_truth_for_dbdeploy() {
    let new = "change_number BIGINT NOT NULL PRIMARY KEY, complete_dt TIMESTAMP NOT NULL";
    let old = "change_number BIGINT NOT NULL, complete_dt TIMESTAMP NULL, delta_set VARCHAR(10) NOT NULL DEFAULT 'Main', start_dt TIMESTAMP NULL";
    for (columns, db) in
        [new, old].into_iter().flat_map(|columns| Database::of_each_kind().map(move |db| (columns, db)))
    {
        let by_dbdeploy = |n: u8| {
            db.sql(&format!("INSERT INTO changelog (change_number, complete_dt, applied_by, description) VALUES ({n}, CURRENT_TIMESTAMP, 'dba', '{n}.sql')"))
        };
        db.sql(&format!(
            "CREATE TABLE changelog ({columns}, applied_by VARCHAR(100) NOT NULL, description VARCHAR(500) NOT NULL);"
        ));
        db.sql(LOG.1.split("--").next().unwrap());
        by_dbdeploy(1);
        db.scripts(&[LOG, ("2_two.sql", &format!("{}--//@UNDO\nDELETE FROM log", logs("2")))]);
        db.db("migrate").success();
        assert_eq!(
            db.sql("SELECT change_number, description FROM changelog WHERE complete_dt IS NOT NULL ORDER BY 1"),
            "1|1.sql 2|2_two.sql"
        );

        db.sql("DELETE FROM changelog WHERE change_number = 2");
        assert_eq!(db.states(), "1 applied, 2 pending");
        by_dbdeploy(2);
        db.db("rollback").success();
        assert_eq!(db.sql("SELECT change_number FROM changelog"), "1");
        db.scripts(&[(LOG.0, "SELECT 1")]);
        assert_eq!(db.states(), "1 edited, 2 pending");
    }
}

#[test]
fn baseline_adopts_a_database_and_rollback_undoes_all_or_nothing() {
    for db in Database::of_each_kind() {
        db.sql(
            "CREATE TABLE log (n INTEGER, what VARCHAR(200)); CREATE TABLE flyway_schema_history (version INTEGER);",
        );
        db.scripts(&[("V1__log.sql", "boom"), ("2_two.up.sql", &logs("2")), ("2_two.down.sql", &logs("-2"))]);
        db.scripts(&[("V3__three.sql", &logs("3")), ("U3__three.sql", &logs("-3"))]);
        assert_has(&db.db("migrate").exits(1).stderr, "Flyway has migrated this database");
        db.db("baseline --to 1").success();
        db.db("migrate").success();
        assert_has(&db.db("baseline").exits(2).stderr, "has a record already");

        assert_has(&db.db("rollback --to 0").exits(1).stderr, "V1__log.sql has no undo, so nothing was undone");
        assert_has(&db.db("plan --undo").success(), "'-3'");
        db.shell("rm db/?3*");
        db.db("rollback --to 1").success();
        assert_eq!((logged(&db), db.states()), ("2 3 -3 -2".into(), "1 applied, 2 pending".into()));

        db.scripts(&[("4_slip.sql", "SELECT 1;\n-- //@undo\nDROP TABLE log;")]);
        assert_has(&db.db("migrate").exits(1).stderr, "4_slip.sql:2: write the undo marker as `--//@UNDO`");
    }
}

#[test]
fn ten_migrators_at_once_apply_each_script_once() {
    for db in Database::of_each_kind() {
        db.scripts(&[LOG]);
        (2..=30).for_each(|n| db.scripts(&[(&format!("{n}_more.sql"), &logs("x"))]));
        if db.kind == Kind::Postgres {
            db.scripts(&[("31_index.sql", "CREATE INDEX CONCURRENTLY by_n ON log (n)")]);
        }
        let migrators: Vec<_> = (0..10).map(|_| db.spawn(&mut db.db_command("migrate"))).collect();
        migrators.into_iter().for_each(|mut migrator| drop(migrator.wait().success()));
        assert_eq!(db.sql("SELECT count(*) FROM log"), "29");
    }
}

#[test]
fn a_killed_migrator_leaves_no_lock_and_no_half_of_its_script() {
    for db in Database::of_each_kind() {
        let endless = match db.kind {
            Kind::Sqlite => "WITH RECURSIVE n(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM n) SELECT count(*) FROM n",
            Kind::Postgres => "SELECT pg_sleep(3600)",
            Kind::MySql => "SELECT SLEEP(3600)",
        };
        db.scripts(&[LOG, ("2_slow.sql", &format!("{}{endless}", logs("slow")))]);
        let mut first = db.spawn(&mut db.db_command("migrate"));
        wait_until("the slow script", || match db.kind {
            Kind::Sqlite => first.stderr().contains("Applied 1_log.sql") && db.path("app.db-journal").exists(),
            Kind::Postgres => {
                db.sql("SELECT query FROM pg_stat_activity WHERE datname = current_database()").contains(endless)
            }
            Kind::MySql => {
                db.sql("SELECT info FROM information_schema.processlist WHERE db = DATABASE()").contains(endless)
            }
        });
        db.scripts(&[("2_slow.sql", &logs("quick"))]);
        let mut second = db.spawn(&mut db.db_command("migrate"));
        wait_until("the second to wait", || second.stderr().contains("Waiting for another migration"));
        first.kill();
        second.wait().success();
        assert_eq!(logged(&db), "quick");
    }
}

#[test]
fn a_rehearsal_finds_a_broken_undo_before_the_real_database_is_touched() {
    for db in Database::of_each_kind() {
        db.scripts(&[LOG]);
        db.db("migrate").success();
        let with_undo = |undo: &str| {
            let up = "ALTER TABLE log ADD COLUMN more INTEGER DEFAULT 3; CREATE INDEX by_n ON log (n); CREATE VIEW few AS SELECT n FROM log;";
            db.scripts(&[("2_more.sql", &format!("{up}\n--//@UNDO\nDROP VIEW few; {undo}"))]);
            db.db("migrate --rehearse")
        };
        let drop_index = if db.kind == Kind::MySql { "DROP INDEX by_n ON log;" } else { "DROP INDEX by_n;" };
        assert_has(&with_undo("DROP TABLE nowhere").exits(1).stderr, "the undo of 2_more.sql is broken: 2_more.sql:3");
        let forgetful = with_undo(drop_index).exits(1).stderr;
        assert_has(&forgetful, "the undo of 2_more.sql does not restore the schema");
        assert_has(&forgetful, "extra: column log.more");
        assert_has(&with_undo("ALTER TABLE log DROP COLUMN more").exits(1).stderr, "by_n");
        assert_has(
            &with_undo(if db.kind == Kind::Sqlite { "ATTACH 'x' AS x" } else { "DROP DATABASE other" }).exits(1).stderr,
            "2_more.sql:3: this reaches beyond its own database",
        );
        assert_eq!(db.states(), "1 applied, 2 pending");
        with_undo(&format!("{drop_index} ALTER TABLE log DROP COLUMN more")).success();
        assert_eq!(db.states(), "1 applied, 2 applied");
    }
}

#[test]
fn a_bad_url_is_refused_without_its_password() {
    let db = Database::new(Kind::Sqlite);
    for url in ["postgres://me:hunter22@127.0.0.1:1/shop", "mysql://me:hunter22/x@127.0.0.1:1/shop", "jdbc:hunter22"] {
        let refused = db.run(&mut db.pipeline(&["db", "migrate", "--path", "db", "--url", url])).exits(2);
        assert_lacks(&refused.stderr, "hunter22");
    }
}

#[test]
fn a_script_leaves_nothing_in_the_session_for_the_next() {
    for db in Database::of_each_kind() {
        let more = if db.kind == Kind::MySql { "; /*!40101 SET NAMES latin1 */" } else { "" };
        db.scripts(&[LOG, ("2_shadow.sql", &format!("CREATE TEMPORARY TABLE log (n INTEGER, what TEXT){more}"))]);
        db.scripts(&[("3_after.sql", "INSERT INTO log VALUES (0, 'é')")]);
        db.db("migrate").success();
        assert_eq!(logged(&db), "é");
    }
}

#[test]
fn nothing_is_applied_twice_by_a_stale_plan_or_for_want_of_the_record() {
    for db in Database::of_each_kind() {
        db.scripts(&[LOG]);
        db.db("migrate").success();
        db.scripts(&[("2_two.sql", &format!("{}-- migrate:down\nDROP TABLE log", logs("2")))]);
        let plan = db.db("plan").success();
        db.db("migrate").success();
        assert_ne!(db.try_sql(&plan).stderr, "");
        assert_eq!((logged(&db).as_str(), db.states().as_str()), ("2", "1 applied, 2 applied"));
        if db.kind == Kind::Postgres {
            db.sql(&format!(
                "CREATE SCHEMA app; ALTER DATABASE {} SET search_path = app",
                db.url.rsplit('/').next().unwrap()
            ));
            assert_has(&db.db("migrate").exits(2).stderr, "the record is in the schema public");
            assert_has(&db.db("migrate --table public.pipeline_migrations").success(), "with none pending");
        }
    }
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn what_mysql_cannot_take_back_is_half_applied_and_a_rehearsal_stays_out_of_other_databases() {
    let db = Database::new(Kind::MySql);
    db.sql("CREATE TABLE plain (n INTEGER PRIMARY KEY) ENGINE = MyISAM; CREATE TABLE doomed (n INTEGER)");
    for script in [
        "INSERT INTO plain VALUES (1), (1)",
        "LOCK TABLES plain WRITE; INSERT INTO plain VALUES (2), (2)",
        "DROP TABLE doomed, nowhere",
    ] {
        db.scripts(&[("1_partly.sql", script)]);
        assert_has(&db.db("migrate").exits(1).stderr, "1_partly.sql:1: ");
        assert_eq!(db.states(), "1 half-applied", "{script}");
        db.db("resolve 1 --pending").success();
    }
    db.scripts(&[("1_partly.sql", "DROP TABLE IF EXISTS `mysql`.nothing")]);
    assert_has(
        &db.db(&format!("plan --rehearse --scratch-url {}", db.url)).exits(1).stderr,
        "reaches beyond its own database",
    );
}

#[test]
fn a_target_must_name_a_script_and_rollback_undoes_the_one_that_was_applied_last() {
    for db in Database::of_each_kind() {
        let script = |n: &str| {
            db.scripts(&[(&format!("{n}_a.sql"), &format!("{}--//@UNDO\n{}", logs(n), logs(&format!("-{n}"))))])
        };
        db.scripts(&[LOG]);
        ["20", "40"].into_iter().for_each(script);
        db.db("baseline --to 30").refused("`30` is not a script's number");
        assert_has(&db.db("migrate --to 30").exits(0).stderr, "no script has the number 30");
        db.db("migrate").success();
        db.db("rollback --to 2").refused("`2` is not a script's number");
        ["30", "50"].into_iter().for_each(script);
        db.db("migrate --allow-late").success();
        db.db("resolve 20 --applied").success();
        db.db("rollback").success();
        db.db("rollback").success();
        db.db("rollback --to 1").success();
        assert_eq!(logged(&db), "20 40 30 50 -50 -30 -40 -20");

        // As version 0.1.0 recorded a late script.
        db.db("migrate").success();
        db.sql("DELETE FROM log; UPDATE pipeline_migrations SET applied_at = applied_at + 5000 WHERE version = '30'");
        assert_has(&db.db("rollback").exits(1).stderr, "does not tell which of the two was applied last");
        db.db("resolve 30 --applied --late").success();
        db.db("rollback").success();
        assert_eq!(logged(&db), "-30");
    }
}
