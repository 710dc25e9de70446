//! Scripts run as each database's own client would run them.

use crate::harness::{Database, Kind, assert_has};
use crate::migrations::{LOG, logged};

const POSTGRES: &str = r#"
/* outer /* inner; */ still; */
CREATE FUNCTION shout() RETURNS trigger AS $body$
BEGIN NEW.what := upper(NEW.what) || $$;$$; RETURN NEW; END;
$body$ LANGUAGE plpgsql;
CREATE TRIGGER "a;b" BEFORE INSERT ON log FOR EACH ROW EXECUTE FUNCTION shout();
CREATE FUNCTION one(n int) RETURNS int LANGUAGE sql BEGIN ATOMIC SELECT 0; SELECT CASE WHEN n > 0 THEN $1 END; END;
CREATE TABLE other (id int); CREATE RULE two AS ON INSERT TO other DO ALSO (SELECT 1; SELECT 2);
INSERT INTO log VALUES (one(1), E'it\'s; -- fine');
COPY log (n, what) FROM stdin;
2	cop;ied
\.
CREATE TYPE mood AS ENUM ('ok');
SELECT pg_catalog.set_config('search_path', '', false)
"#;

const MYSQL: &str = r#"
# a comment; with a semicolon
CREATE TRIGGER shout BEFORE INSERT ON log FOR EACH ROW BEGIN
  IF NEW.n > 0 THEN SET NEW.what = CONCAT(UPPER(NEW.what), IF(1, ';', '')); END IF;
  CASE WHEN 1 THEN SET @end = 1; END CASE;
END;
CREATE TRIGGER bare BEFORE UPDATE ON log FOR EACH ROW IF NEW.n > 0 THEN IF 1 THEN SET NEW.n = 1; END IF; END IF;
DELIMITER $$
CREATE PROCEDURE `a;b`() BEGIN INSERT INTO log VALUES (3--1-3, 'it\'s; -- fine'); SELECT 1; END$$
DELIMITER ;
CALL `a;b`();
/*!40101 INSERT INTO log VALUES (1 + (1 || 0), "cop;ied") */
"#;

const SQLITE: &str = r#"
CREATE TRIGGER [a;b] AFTER INSERT ON log BEGIN
  UPDATE log SET what = CASE WHEN 1 THEN upper(what) || ';' END WHERE rowid = NEW.rowid; SELECT 1;
END;
INSERT INTO log VALUES (1, 'it''s; -- fine'); INSERT INTO log VALUES (2, 'cop;ied') -- the end;
"#;

fn real_sql(db: &Database) {
    let (script, outside) = match db.kind {
        Kind::Postgres => (
            POSTGRES,
            "CREATE INDEX CONCURRENTLY by_n ON log (n); ALTER TYPE mood ADD VALUE 'new'; SELECT 'new'::mood;",
        ),
        Kind::MySql => (MYSQL, "LOCK TABLES log WRITE; UNLOCK TABLES; OPTIMIZE TABLE log;"),
        Kind::Sqlite => (SQLITE, "PRAGMA journal_mode = WAL; VACUUM;"),
    };
    db.scripts(&[
        LOG,
        ("2_real.sql", script),
        ("3_outside.sql", outside),
        ("4_it's.sql", "DELETE FROM log WHERE n = 7"),
    ]);
}

#[test]
fn real_sql_runs_as_written() {
    for db in Database::of_each_kind() {
        real_sql(&db);
        db.db("migrate").success();
        assert_eq!(logged(&db), "IT'S; -- FINE; COP;IED;");
        if db.kind == Kind::Postgres {
            db.scripts(&[("5_commits.sql", "DO $$ BEGIN DELETE FROM log; COMMIT; END $$")]);
            db.db("migrate").success();
            assert_eq!(logged(&db), "");
        }
        db.scripts(&[
            ("6_fine.sql", "CREATE TABLE fine (id INTEGER)"),
            ("7_open.sql", "SELECT 1;\nSELECT 'never closed;\n"),
        ]);
        assert_has(&db.db("migrate").exits(1).stderr, "7_open.sql:2: this quote is never closed");
        db.scripts(&[("7_open.sql", "SELECT '\u{a0}';\nSELECT\u{a0}1;\n")]);
        assert_has(&db.db("migrate").exits(1).stderr, "7_open.sql:2: this is a no-break space");
        assert!(!db.has_table("fine"));
    }
}

#[test]
fn a_plan_changes_nothing_and_does_the_same_in_the_databases_own_client() {
    for db in Database::of_each_kind() {
        real_sql(&db);
        db.scripts(&[(
            "5_drop.sql",
            "SELECT 'DROP TABLE x';\nALTER TABLE log ADD COLUMN spare INTEGER;\nALTER TABLE log DROP COLUMN spare;",
        )]);
        let plan = db.db("plan").exits(0);
        let flagged: Vec<&str> = plan.stderr.lines().filter(|line| line.contains("destructive:")).collect();
        assert_eq!(flagged, ["4_it's.sql:1: destructive: deletes rows", "5_drop.sql:3: destructive: drops a column"]);
        assert!(!db.path("app.db").exists() && !db.has_table("pipeline_migrations"));
        db.sql(&plan.stdout);
        assert_eq!(logged(&db), "IT'S; -- FINE; COP;IED;");
        assert_eq!(db.states(), "1 applied, 2 applied, 3 applied, 4 applied, 5 applied");
    }
}

#[test]
fn a_delimiter_can_end_a_line_or_be_one() {
    for db in Database::of_each_kind() {
        db.scripts(&[(
            "1_log.sql",
            "CREATE TABLE log (n INTEGER, what VARCHAR(200))\nGO\nINSERT INTO log VALUES (4\n/ 2, 'a\nGO\n')\n  GO \n",
        )]);
        db.db("migrate --delimiter GO --delimiter-type row").success();
        db.scripts(&[("2_more.sql", "INSERT INTO log VALUES (6 / 2, 'b') /\nINSERT INTO log VALUES (4, 'c')/")]);
        db.db("migrate --delimiter /").success();
        assert_eq!(logged(&db), "a GO  b c");
    }
}

#[test]
fn rebuilding_an_sqlite_table_keeps_the_rows_that_refer_to_it() {
    let db = Database::new(Kind::Sqlite);
    let rebuild = |kept: &str| {
        format!(
            "PRAGMA foreign_keys = OFF; BEGIN TRANSACTION; CREATE TABLE new (id INTEGER PRIMARY KEY, more TEXT);
             INSERT INTO new (id) SELECT id FROM parent WHERE {kept}; DROP TABLE parent; ALTER TABLE new RENAME TO parent;
             PRAGMA foreign_key_check; COMMIT; PRAGMA foreign_keys = ON;"
        )
    };
    let tables =
        "PRAGMA foreign_keys = ON; CREATE TABLE parent (id INTEGER PRIMARY KEY); INSERT INTO parent VALUES (1), (2);
                  CREATE TABLE child (parent REFERENCES parent ON DELETE CASCADE); INSERT INTO child VALUES (1), (2);
                  DELETE FROM parent WHERE id = 2;";
    db.scripts(&[("1_tables.sql", tables), ("2_rebuild.sql", &rebuild("0"))]);
    assert_has(&db.db("migrate").exits(1).stderr, "2_rebuild.sql:3: a foreign key is broken");
    db.scripts(&[("2_rebuild.sql", &rebuild("1"))]);
    db.db("migrate").success();
    assert_eq!(db.sql("SELECT * FROM child; SELECT count(more), count(*) FROM parent"), "1 0|1");
}

#[test]
fn foreign_keys_that_a_script_switches_off_halfway_are_off() {
    let db = Database::new(Kind::Sqlite);
    let script = "PRAGMA foreign_keys = ON; CREATE TABLE p (id INTEGER PRIMARY KEY); CREATE TABLE c (p REFERENCES p ON DELETE CASCADE);
                  INSERT INTO p VALUES (1), (2); INSERT INTO c VALUES (1), (2); DELETE FROM p WHERE id = 2;
                  PRAGMA foreign_keys = OFF; DROP TABLE p;";
    db.scripts(&[("1_both.sql", script)]);
    db.db("migrate").success();
    assert_eq!(db.sql("SELECT * FROM c"), "1");
}
