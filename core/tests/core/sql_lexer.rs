//! Where statements end, and what a plan flags in them.

use pipeline_core::migrations::Dialect::{self, MySql, Postgres, Sqlite};
use pipeline_core::migrations::{Delimiter, Hazards, lexer};

fn split(dialect: Dialect, text: &str) -> String {
    match lexer::split(text, 1, dialect, &Delimiter::default()) {
        Ok(statements) => {
            statements.iter().map(|it| format!("{}:{}", it.line, it.text)).collect::<Vec<_>>().join(" | ")
        }
        Err(error) => format!("line {}: {}", error.line, error.problem),
    }
}

#[test]
fn statements_end_where_the_client_ends_them() {
    for (dialect, text, expected) in [
        (Postgres, "a;\n\n-- c; d\nb", "1:a | 4:b"),
        (Postgres, "a ';''' \"x;\"; b", "1:a ';''' \"x;\" | 1:b"),
        (Postgres, r"a '\'; b E'\';'", r"1:a '\' | 1:b E'\';'"),
        (Postgres, "a $x$;$$;$x$; b $1; c$d$e", "1:a $x$;$$;$x$ | 1:b $1 | 1:c$d$e"),
        (Postgres, "/* a /* b; */ c; */ d", "1:d"),
        (Postgres, "a (b; c); d", "1:a (b; c) | 1:d"),
        (Postgres, "a\n#> b; c", "1:a\n#> b | 2:c"),
        (Postgres, "COPY t FROM stdin;\n';\n\\.\nb", "1:COPY t FROM stdin | 4:b"),
        (Postgres, "CREATE FUNCTION f() BEGIN ATOMIC a; END; b", "1:CREATE FUNCTION f() BEGIN ATOMIC a; END | 1:b"),
        (Postgres, "\\restrict key\na", "2:a"),
        (Postgres, "a;\n\\copy t", "line 2: `\\copy` is a command of psql, not SQL; remove it"),
        (Postgres, "a;\nb $x$", "line 2: this `$x$` is never closed"),
        (Postgres, "COPY t FROM stdin;\n1\n", "line 1: these rows have no `\\.` to end them"),
        (MySql, "a '\\';' `;`; # b;\nc 1--1; d", "1:a '\\';' `;` | 2:c 1--1 | 2:d"),
        (MySql, "/*!1 a */; /* b */", "1:/*!1 a */"),
        (MySql, "DELIMITER //\na; b//\nDELIMITER ;\nc;", "2:a; b | 4:c"),
        (
            MySql,
            "CREATE PROCEDURE p() BEGIN IF a THEN b; END IF; END; c",
            "1:CREATE PROCEDURE p() BEGIN IF a THEN b; END IF; END | 1:c",
        ),
        (
            MySql,
            "-- +goose StatementBegin\nCREATE PROCEDURE p() l: LOOP a; END LOOP;\n-- +goose StatementEnd\nb; c",
            "2:CREATE PROCEDURE p() l: LOOP a; END LOOP; | 4:b | 4:c",
        ),
        (Postgres, "-- +migrate StatementBegin\na; b\n-- +migrate StatementEnd\nc", "2:a | 2:b | 4:c"),
        (
            Sqlite,
            "a [;]; CREATE TRIGGER t BEGIN b; END; BEGIN; c",
            "1:a [;] | 1:CREATE TRIGGER t BEGIN b; END | 1:BEGIN | 1:c",
        ),
        (Sqlite, "a /* b", "line 1: this comment is never closed"),
    ] {
        assert_eq!(split(dialect, text), expected, "{text}");
    }
}

/// `|` separates scripts. The table `old` is there already.
fn hazards(dialect: Dialect, text: &str) -> Hazards {
    let split = |text| lexer::split(text, 1, dialect, &Delimiter::default()).unwrap();
    let scripts: Vec<_> = text.split('|').map(split).collect();
    Hazards::of(scripts.iter().map(|it| (&it[..], true)), dialect, &["old".into()])
}

#[test]
fn what_blocks_writes_to_an_existing_table_is_flagged_with_its_safe_form() {
    let index = "CREATE INDEX CONCURRENTLY";
    let unique = "USING INDEX";
    let check = "NOT VALID, then";
    let not_null = "IS NOT NULL";
    let new_column = "add a new column";
    let plain = "add a plain column";
    let table: &[(&str, &[&str])] = &[
        ("CREATE INDEX i ON t (a)", &[index]),
        ("create unique index if not exists i on public.\"T\" using btree (a)", &[index]),
        ("CREATE INDEX CONCURRENTLY i ON t (a); CREATE INDEX ON ONLY t (a)", &[]),
        ("CREATE TABLE \"N\" (a int) | CREATE INDEX ON public.\"N\" (a); ALTER TABLE \"N\" ADD UNIQUE (a)", &[]),
        ("CREATE TABLE \"N\" (a int); CREATE INDEX ON n (a); CREATE INDEX ON other.\"N\" (a)", &[index, index]),
        ("CREATE TABLE n (a int); ALTER TABLE n RENAME TO m; CREATE INDEX ON m (a)", &[]),
        ("CREATE TABLE IF NOT EXISTS old (a int); CREATE INDEX ON old (a)", &[index]),
        ("ALTER TABLE t ADD CONSTRAINT c FOREIGN KEY (a) REFERENCES u (a)", &[check]),
        ("ALTER TABLE IF EXISTS ONLY t ADD CHECK (a > 0) NOT VALID, ADD CHECK (b > 0)", &[check]),
        ("ALTER TABLE t ADD CONSTRAINT c CHECK (a > 0) NOT VALID | ALTER TABLE t VALIDATE CONSTRAINT c", &[]),
        (
            "ALTER TABLE t ADD CONSTRAINT c CHECK (a > 0) NOT VALID; ALTER TABLE t VALIDATE CONSTRAINT c",
            &["later script"],
        ),
        ("ALTER TABLE t ADD PRIMARY KEY (a)", &[unique]),
        ("ALTER TABLE t ADD CONSTRAINT c UNIQUE USING INDEX i", &[]),
        ("ALTER TABLE t ALTER a TYPE bigint, ALTER COLUMN b SET NOT NULL", &[new_column, not_null]),
        (
            "ALTER TABLE t ALTER COLUMN type SET DEFAULT 1, ALTER type DROP NOT NULL, ADD type text NOT NULL DEFAULT ''",
            &[],
        ),
        (
            "ALTER TABLE t ADD CONSTRAINT c CHECK (a IS NOT NULL) NOT VALID | ALTER TABLE t VALIDATE CONSTRAINT c | \
             ALTER TABLE t ALTER a SET NOT NULL; ALTER TABLE t ALTER b SET NOT NULL",
            &[not_null],
        ),
        ("ALTER TABLE t ADD a uuid DEFAULT gen_random_uuid(); ALTER TABLE t ADD COLUMN b bigserial", &[plain, plain]),
        ("ALTER TABLE t ADD serial_number int REFERENCES u, ADD at timestamptz DEFAULT now()", &[]),
        ("DO $$ BEGIN IF true THEN ALTER TABLE t ADD FOREIGN KEY (a) REFERENCES u; END IF; END $$", &[check]),
        ("SELECT 'CREATE INDEX i ON t (a)' -- ALTER TABLE t ALTER a TYPE int", &[]),
        (
            "REINDEX TABLE t; REINDEX TABLE CONCURRENTLY t; VACUUM FULL t; VACUUM (FULL) t; VACUUM t",
            &["REINDEX", "pg_repack", "pg_repack"],
        ),
        ("ALTER TABLE; CREATE INDEX ON; CREATE TABLE; ALTER TABLE t ALTER", &[index]),
    ];
    for (text, expected) in table {
        let found = hazards(Postgres, text).blocking;
        let agrees = found.iter().zip(*expected).all(|(found, expected)| found.safe_form.contains(expected));
        assert!(agrees && found.len() == expected.len(), "{text}: {found:#?}");
    }
    assert_eq!(hazards(MySql, "CREATE INDEX i ON t (a)"), Hazards::default());
}

#[test]
fn what_loses_data_is_flagged() {
    for (text, expected) in [
        ("DROP TABLE t", "drops a table"),
        ("ALTER TABLE t DROP a", "drops a column"),
        ("ALTER TABLE t DROP CONSTRAINT c, ALTER a DROP NOT NULL", ""),
        ("UPDATE t SET a = (SELECT 1 WHERE true)", "overwrites every row"),
        ("DO $$ BEGIN DELETE FROM t WHERE a; END $$", "deletes rows"),
        ("INSERT INTO t VALUES ('DROP TABLE t')", ""),
    ] {
        let found: String = hazards(Postgres, text).destructive.into_iter().map(|it| it.harm).collect();
        assert_eq!(found, expected, "{text}");
    }
}
