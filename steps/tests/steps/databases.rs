//! Addresses of databases, and the history tables of other tools.

use pipeline_core::migrations::tools::Tool;
use pipeline_core::migrations::{self, Delimiter, Dialect, Listing, Reading};
use pipeline_steps::db::Address;
use pipeline_steps::db::other_tools::replay;
use pipeline_steps::db::tables::{Event, Table};

#[test]
fn no_part_of_a_password_gets_into_an_address() {
    for (url, expected) in [
        ("postgres://me:s3cret@db:1/shop?currentSchema=app", Some("db:1/shop")),
        ("postgres://me:s3%2Fcr@t@db:1/shop", Some("db:1/shop")),
        ("postgres://db:1/shop?user=me@corp&password=a@b", Some("db:1/shop")),
        ("sqlite://a@b.db?mode=rwc", Some("a@b.db")),
        ("postgres://me:12/s3cret@db/shop", None),
        ("mysql://me:12/s3cret@db/shop", None),
        ("postgres://me:12?s3cret@db/shop", None),
        ("postgres://me:12?a=s3cret@db/shop", None),
        ("postgres://me:12#s3cret@db/shop", None),
        ("postgres://me:a@s3cret/b@db/shop", None),
    ] {
        let parsed = Address::parse(url).map(|address| address.to_string());
        assert_eq!(parsed.as_deref().ok(), expected, "{url}");
        assert!(parsed.err().is_none_or(|error| !error.to_string().contains("s3cret")));
    }
}

#[test]
fn a_history_table_is_told_by_its_name_and_columns() {
    for (name, columns, expected) in [
        ("schema_version", "version_rank installed_rank version success", "flyway"),
        ("history", "installed_rank version description success", "flyway"),
        ("schema_version", "version", "tern"),
        ("schema_migrations", "version dirty", "golang-migrate"),
        ("schema_migrations", "version", "dbmate"),
        ("migrations", "id applied_at", "sql-migrate"),
        ("applications", "id applied_at candidate", "none"),
        ("releases", "version", "none"),
        ("DATABASECHANGELOG", "id author", "unread"),
        ("schema_version", "version script in_changelog", "none"),
    ] {
        let columns = columns.split(' ').map(String::from).collect();
        let table = Table { schema: "public".into(), name: name.into(), columns, is_on_search_path: true };
        let other = if table.is_history() { "unread" } else { "none" };
        assert_eq!(table.tool().map_or(other, |tool| tool.name), expected, "{table:?}");
    }
}

#[test]
fn the_rows_of_a_history_table_leave_these_scripts_applied() {
    let reading = Reading { dialect: Dialect::Sqlite, delimiter: Delimiter::default(), tool: None };
    let listing = Listing::of(["2_a.sql", "4_b.sql", "6_c.sql"].map(String::from));
    let folder = migrations::read(listing, &reading, &mut |_| Ok(Vec::new())).unwrap();
    for (tool, rows, expected) in [
        ("goose", "2 applied, 6 applied, 4 applied, 6 undone", "2 4"),
        ("flyway", "3 through, 6 applied, 4 failed", "2 6 4!"),
        ("flyway", "2 failed, 2 applied, 5 applied", "2 5"),
        ("golang-migrate", "4 through", "2 4"),
        ("golang-migrate", "5 through", "5 2 4"),
        ("golang-migrate", "4 dirty", "2 4!"),
        ("golang-migrate", "-1 dirty", "2!"),
        ("dbmate", "006 applied, 002 applied", "2 6"),
        ("sql-migrate", "4_b.sql applied, 2_other.sql applied", "2_other.sql 4"),
        ("node-pg-migrate", "6_c applied, 2_a applied", "6 2"),
    ] {
        let event = |row: &str| {
            let (key, kind) = row.split_once(' ').unwrap();
            Event { key: key.into(), kind: kind.into(), script: String::new(), checksum: String::new() }
        };
        let runs = replay(Tool::named(tool).unwrap(), &rows.split(", ").map(event).collect::<Vec<_>>(), &folder);
        let runs: Vec<_> =
            runs.iter().map(|run| format!("{}{}", run.id, if run.has_failed { "!" } else { "" })).collect();
        assert_eq!(runs.join(" "), expected, "{tool}: {rows}");
    }
}
