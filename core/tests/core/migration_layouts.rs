//! Each tool's names, order and markers.

use pipeline_core::migrations::tools::Tool;
use pipeline_core::migrations::{
    self, Delimiter, Dialect, Folder, Listing, Reading, ScriptError, Sql, flyway_checksum,
};

fn read_as(dialect: Dialect, tool: &str, files: &[(&str, &str)]) -> Result<Folder, String> {
    let reading = Reading { dialect, delimiter: Delimiter::default(), tool: Tool::named(tool) };
    let mut source = |path: &str| Ok(files.iter().find(|(own, _)| *own == path).unwrap().1.into());
    migrations::read(Listing::of(files.iter().map(|(path, _)| path.to_string())), &reading, &mut source)
        .map_err(|error| error.to_string())
}

/// The statements with their lines. `!` means outside a transaction. A placeholder becomes its name in brackets.
fn shown(dialect: Dialect, sql: &Result<Sql, ScriptError>) -> Result<String, ScriptError> {
    let sql = sql.clone()?.filled(&mut |name| Ok(format!("<{name}>")))?;
    let statements = sql.statements(dialect, &Delimiter::default())?;
    let texts: Vec<String> = statements.iter().map(|it| format!("{}:{}", it.line, it.text)).collect();
    Ok(format!("{}{}", if sql.forbids_transaction { "!" } else { "" }, texts.join(" ")))
}

/// `up / down` of the first script.
fn halves(dialect: Dialect, tool: &str, files: &[(&str, &str)]) -> Result<String, String> {
    let script = &read_as(dialect, tool, files)?.scripts[0];
    let shown = |sql| shown(dialect, sql).map_err(|error| error.to_string());
    let up = shown(&script.up)?;
    Ok(format!("{up} / {}", script.undo.as_ref().map_or(Ok("none".into()), shown)?))
}

#[test]
fn every_spelling_and_arrangement_of_the_markers_is_read() {
    for (text, expected) in [
        ("a;\n--//@UNDO\nb;", "1:a / 3:b"),
        ("a\n  --//@UNDO \n", "1:a / none"),
        ("a;\n--//@UNDO\n-- nothing", "1:a / "),
        ("-- title\n-- +goose Up\na;\n-- +goose Down\nb;", "3:a / 5:b"),
        ("--+goose up\na;\n--  +goose   DOWN\nb;", "2:a / 4:b"),
        ("-- +goose Up\na;\n-- +goose Down\n-- +goose NO TRANSACTION\nb;", "!2:a / !5:b"),
        ("-- +goose Up\n-- +goose ENVSUB ON\na;\n-- +goose ENVSUB OFF\nb '$c';", "3:a 5:b '$c' / none"),
        ("-- migrate:up transaction:false\na;\n--migrate:down\nb;", "!2:a / 4:b"),
        ("-- migrate:up\na;\n-- migrate:down\nb;\n-- migrate:up\nc;\n-- migrate:down\nd;", "2:a 6:c / 4:b 8:d"),
        ("-- +migrate Down notransaction\nb;\n-- +migrate Up\na;", "4:a / !2:b"),
        ("-- +migrate Up\na;\n-- +migrate Down\nb;\n-- +migrate Up\nc;", "2:a 6:c / 4:b"),
        ("---- tern: disable-tx ----\na;\n---- create above / drop below ----\nb;", "!2:a / 4:b"),
        ("# Ann's schema\n\n# --- !Ups\na ';;';\n# --- !Downs\nb;", "4:a ';' / 6:b"),
        ("-- !Downs\nb\n--- !Ups\n  a '\n  c';", "4:a '\nc' / 2:b"),
        ("# --- !Ups\na\n# --- !Downs\nb", "2:a / 4:b"),
        ("-- Up Migration\na;\n-- Down Migration\nb;", "2:a / 4:b"),
        ("--- down   MIGRATION: drops\nb;\n--up migration\na;", "4:a / 2:b"),
        ("-- no-transaction\na;", "!2:a / none"),
        ("-- no-transaction: an index\na;", "!2:a / none"),
        ("a;\n-- no-transaction is not needed\nb", "1:a 3:b / none"),
        ("-- Down Migration for t\nb;\n-- Up Migration for t\na;", "4:a / 2:b"),
        ("a;\n-- Up migration\nb;", "1:a 3:b / none"),
        ("a;\n-- Down migration:\n-- b;", "1:a / none"),
        ("a 'x\n-- +goose Down\n';\n/*\n--//@UNDO\n*/ b", "1:a 'x\n-- +goose Down\n' 6:b / none"),
        ("a '\n-- no-transaction\n'", "1:a '\n-- no-transaction\n' / none"),
        ("a;\n-- Down\n-- DROP TABLE a;", "1:a / none"),
        ("-- Rollback\na;\n-- down to one row\nb;", "2:a 4:b / none"),
        ("a '${x}' '{{y}}' ';;'", "1:a '${x}' '{{y}}' ';;' / none"),
    ] {
        for dialect in [Dialect::Postgres, Dialect::MySql, Dialect::Sqlite] {
            assert_eq!(halves(dialect, "", &[("1_a.sql", text)]).as_deref(), Ok(expected), "{dialect:?}: {text}");
        }
    }
    for text in ["COPY t FROM stdin;\n-- +goose Down\n\\.\nb", "DO $$\n-- migrate:down\n$$;\nb"] {
        assert!(halves(Dialect::Postgres, "", &[("1_a.sql", text)]).unwrap().ends_with("4:b / none"), "{text}");
    }
}

#[test]
fn what_its_tool_would_read_differently_is_refused_with_the_line() {
    for (name, text, expected) in [
        ("1_a.sql", "a;\n-- Down\nb;", ":2: `-- Down` may introduce an undo"),
        ("1_a.sql", "a;\n-- ==== ROLLBACK: ====\nb;", ":2: `-- ==== ROLLBACK: ====` may introduce"),
        ("1_a.sql", "a;\n-- Down migration is impossible\nb;", ":2: `-- Down migration is impossible` may"),
        ("1_a.up.sql", "a;\n-- Down Migration\nb;", ":2: write the undo marker"),
        ("1_a.sql", "a;\n-- Down Migration\nb;", ":2: write the undo marker"),
        ("1_a.sql", "a;\n-- //@UNDO\nb;", ":2: write the undo marker"),
        ("1_a.sql", "a\n--@UNDO\nb;", ":2: write the undo marker"),
        ("1_a.sql", "a; -- +goose Down\nb;", ":1: write the undo marker"),
        ("1_a.sql", "-- +migrate Up\na;\n-- +migrate down\nb;", ":3: write the undo marker"),
        ("1_a.sql", "-- +goose Up\na;\n-- migrate:down\nb;", ":3: write the undo marker"),
        ("1_a.sql", "a;\n-- +migrate Up\nb;", ":2: there is SQL above this marker"),
        ("1_a.sql", "-- +goose Down\nb;\n-- +goose Up\na;", ":1: this marker comes before the up half"),
        ("1_a.sql", "-- +goose Up\na;\n-- +goose Up\nb;", ":3: this marker is there twice"),
        ("1700000000000_a.sql", "-- Down Migration\nb;", ":1: this marks an undo, and the file has no up half"),
        ("1_a.sql", "-- +migrate Down\nb ';\n-- +migrate Up\na;", ":2: this quote is never closed"),
        ("1_a.sql", "-- +goose Up\n-- +goose ENVSUB ON\na '$B';", ":3: goose would fill in a variable"),
        (
            "1_a.sql",
            "a {{ env \"B\" }};\n---- create above / drop below ----",
            ":1: `{{ env \"B\" }}` is not supported",
        ),
        ("1.sql", "-- !Ups\na $evolutions{{{b}}};", ":2: Play's `$evolutions{{{` is not supported"),
        ("V1__a.sql", "a;\nb '${c';", ":2: `${` is never closed"),
        ("1_a.go", "", ":1: version 1 is written in Go"),
        ("V1_2__a.java", "", ":1: version 1.2 is written in Java"),
        ("1700000000000_a.js", "", ":1: version 1700000000000 is written in JavaScript"),
    ] {
        for dialect in [Dialect::Postgres, Dialect::MySql] {
            let problem = halves(dialect, "", &[(name, text)]).expect_err(text);
            assert!(problem.starts_with(&format!("{name}{expected}")), "{text}: {problem}");
        }
    }
    for (dialect, string) in [(Dialect::MySql, r"'C:\'"), (Dialect::Postgres, r"'it\'s'")] {
        let text = format!("-- +goose Up\na {string};\n-- +goose Down\n-- it's gone\nb;");
        assert!(halves(dialect, "", &[("1_a.sql", &text)]).unwrap_err().contains(":3: whether this marker"));
    }
    assert!(halves(Dialect::MySql, "", &[("1_a.sql", "a 'it\\'s\n-- +goose Down\n'")]).is_ok());
    let gap =
        read_as(Dialect::Postgres, "play", &[("1.sql", "-- !Ups"), ("2_old.sql", "a"), ("3.sql", "-- !Ups")]).unwrap();
    assert!(
        gap.scripts[1].up.clone().unwrap_err().to_string().starts_with("3.sql:1: the script after 1.sql is missing")
    );
    assert!(gap.warnings[0].starts_with("2_old.sql is passed over"));
    let given = |text| halves(Dialect::Postgres, "flyway", &[("V1__a.sql", text)]);
    assert_eq!(given("a;\n-- Rollback\nb;").unwrap(), "1:a 3:b / none");
    assert!(given("a;\n-- +goose Down\nb;").is_err());
}

#[test]
fn the_files_around_a_script_count() {
    let tern = "{{ template \"f/x.sql\" . }} {{ .user }};\n---- create above / drop below ----\nb";
    let table: &[(&[(&str, &str)], &str)] = &[
        (&[("1_a.up.sql", "-- Up Migration\na"), ("1_b.down.sql", "-- no-transaction\n-- Down\nb")], "2:a / !3:b"),
        (&[("V1__a.sql", "a '${b}' $${c}$$"), ("U1__a.sql", "${d}")], "1:a '<b>' $${c}$$ / 1:<d>"),
        (
            &[
                ("V1__a.sql", "'${b}'"),
                ("V1__a.sql.conf", "executeInTransaction=false\nplaceholderReplacement = false"),
            ],
            "!1:'${b}' / none",
        ),
        (
            &[("1_a/up.sql", "a"), ("1_a/down.sql", "b"), ("1_a/metadata.toml", "run_in_transaction = false")],
            "!1:a / !1:b",
        ),
        (&[("1_a/up.sql", "a"), ("1_a/metadata.toml", "run_in_transaction = true # x")], "1:a / none"),
        (&[("init/migration.sql", "a"), ("migration_lock.toml", "")], "1:a / none"),
        (&[("001_a.sql", tern), ("f/x.sql", "a {{.b}}")], "1:a <b> <user> / 3:b"),
    ];
    for (files, expected) in table {
        assert_eq!(halves(Dialect::Postgres, "", files).as_deref(), Ok(*expected), "{files:?}");
        assert_eq!(read_as(Dialect::Postgres, "", files).unwrap().warnings, [""; 0], "{files:?}");
    }
    let conditional = [("V1__a.sql", "a"), ("V1__a.sql.conf", "\nshouldExecute=${x}==y")];
    assert!(halves(Dialect::Postgres, "", &conditional).unwrap_err().starts_with("V1__a.sql.conf:2: "));
    let endless = [("1_a.sql", tern), ("f/x.sql", "{{ template \"f/x.sql\" . }}")];
    assert!(halves(Dialect::Postgres, "", &endless).unwrap_err().contains("more than 8 deep"));
}

fn order(names: &str, text: &str) -> String {
    let files: Vec<_> = names.split(' ').map(|name| (name, text)).collect();
    read_as(Dialect::Postgres, "", &files).map_or_else(
        |problem| problem,
        |it| it.scripts.iter().fold(format!("{}:", it.tool.name), |all, script| format!("{all} {}", script.id)),
    )
}

#[test]
fn scripts_come_in_the_order_of_their_tool() {
    for (names, text, expected) in [
        ("10_a.sql 9_b.sql 1_x_test.go", "a", "pipeline: 9 10"),
        (
            "V1_10__a.sql x/V1.9__b.sql R__userStats.sql R__user_view.sql",
            "a",
            "flyway: 1.9 1.10 R__user_view R__userStats",
        ),
        ("R__10_b.sql R__1_a.sql beforeMigrate.sql 1_notes.js", "a", "flyway: R__1_a R__10_b"),
        ("10_a.sql 9_b.sql 11_c.go main.go", "-- +goose Up", "goose: 9 10 11"),
        ("V2__a.sql V1__b.sql V1__C.java V3_NoGap.java", "a", "flyway: V1__C 1 2 3"),
        ("9_b.sql 10_a.sql", "-- migrate:up", "dbmate: 10 9"),
        ("seed.sql 10_a.sql 2-b.sql 2-a.sql", "-- +migrate Up", "sql-migrate: 2-a.sql 2-b.sql 10 seed.sql"),
        (
            "2024-03-13_170000_b/up.sql 2024-02-14-140000_a/up.sql 000_z/up.sql",
            "a",
            "diesel: 0 20240214140000 20240313",
        ),
        ("2_b/migration.sql 2_A/migration.sql 10_x/migration.sql 1_y/migration.sql", "a", "prisma: 1 10 2_A 2_b"),
        (
            "20200101000000000_a.sql 1700000000000_b.sql",
            "-- Up Migration",
            "node-pg-migrate: 20200101000000000 1700000000000",
        ),
        ("2.sql 1.sql", "-- !Ups", "play: 1 2"),
        ("1700000000000_a.sql reset.sql 1_a.go", "-- Up Migration", "node-pg-migrate: 1700000000000"),
        ("1_a.sql 1_a.js 2_b.js", "a", "pipeline: 1 2"),
        ("1_a.sql 01_b.sql", "-- +goose Up", "01_b.sql and 1_a.sql both have the number 1"),
        ("1_a/up.sql 2_b/down.sql", "a", "the folder 2_b has no up.sql"),
        ("1_a/up.sql 2_b.sql", "a", "1_a/up.sql and 2_b.sql are in the layouts of two tools"),
        ("archive/up.sql 2_b.sql", "a", "pipeline: 2"),
        ("schema.sql x/1_a.sql 2_a.down.sql", "a", "the folder holds SQL files, and none of them is a script"),
        ("README.md", "a", "pipeline:"),
    ] {
        let found = order(names, text);
        assert!(found == expected || (!expected.contains(':') && found.starts_with(expected)), "{names}: {found}");
    }
}

#[test]
fn flyways_checksum_is_the_crc_of_the_lines() {
    // The check value of CRC-32.
    assert_eq!(flyway_checksum("1234\n56789\n"), 0xCBF4_3926_u32.cast_signed());
}

#[test]
fn the_language_offers_exactly_the_tools_that_are_described() {
    let described = migrations::tools::TOOLS.each_ref().map(|tool| tool.name);
    assert_eq!(described, pipeline_core::definition::built_in::MIGRATION_TOOLS);
}
