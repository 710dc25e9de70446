//! What an earlier release has stored opens, whole, with this one.

mod make;

use std::collections::BTreeMap;

use serde_json::Value;

use crate::harness::{BINARY, Sandbox, Server, assert_has};

/// Fields may have been added since, and nothing else may differ.
#[track_caller]
fn assert_within(then: &Value, now: &Value, place: &str) {
    match (then, now) {
        (Value::Object(fields), _) => fields.iter().for_each(|(name, field)| {
            assert_within(
                field,
                now.get(name).unwrap_or_else(|| panic!("{place}.{name} is gone")),
                &format!("{place}.{name}"),
            )
        }),
        (Value::Array(items), Value::Array(others)) if items.len() == others.len() => items
            .iter()
            .zip(others)
            .enumerate()
            .for_each(|(at, (item, other))| assert_within(item, other, &format!("{place}[{at}]"))),
        _ => assert_eq!(then, now, "{place}"),
    }
}

/// For a server on what `make` has made. Each step needs something that was stored.
pub fn go_on_working(server: &Server) {
    server.run_with_input(&mut server.pipeline(&["login", &server.url, "--user", "rené"]), make::PASSWORD).success();
    server.cli_as(&server.read("token"), "status shop").success();
    server.cli("artifact get shop/2 app --out fetched").success();
    assert_eq!(server.read("fetched/dist/version"), "2");

    let _runner = server.runner("later", &[]);
    server.cli("env unfreeze live").success();
    server.cli("approve shop/5 --wait").success();
    assert_has(&server.log("shop/5", "release"), "4 with *** in Zürich");
    server.cli("env rollback live --to 2 --wait").success();
    assert_has(&server.log("shop/6", "release"), "2 with *** in Zürich");
    server.cli("artifact trace shop/2 app --export").success();
}

#[test]
fn the_data_folder_of_every_release_says_what_it_said_and_goes_on_working() {
    let folders = Server::kept_folders();
    assert!(
        folders.iter().any(|path| path.ends_with(concat!(env!("CARGO_PKG_VERSION"), ".tar.gz"))),
        "run scripts/make-data-folder"
    );
    for folder in folders {
        let server = Server::on_folder(&folder);
        for (path, then) in serde_json::from_str::<BTreeMap<String, Value>>(&server.read("answers.json")).unwrap() {
            assert_within(&then, &server.answer(&path), &format!("{}: {path}", folder.display()));
        }
        server.cli("admin verify --data data").success();
        go_on_working(&server);
    }
}

#[test]
fn a_folder_or_a_database_of_a_newer_version_is_refused_and_left_as_it_is() {
    let mut server = Server::on_sqlite(Sandbox::new(), BINARY);
    server.process.kill();
    let start = || server.run(&mut server.pipeline(&["server", "--data", "data", "--listen", "127.0.0.1:0"]));
    let state = || server.shell("find data -type f | sort | xargs sha256sum");
    server.write("data/format", "99\n");
    let before = state();
    start().refused("written by a newer version of pipeline, in format 99");
    server.cli("admin backup copy --data data").refused("newer version");
    assert_eq!(state(), before);

    server.write("data/format", "1\n");
    server.shell("sqlite3 data/pipeline.db \"INSERT INTO _sqlx_migrations VALUES (9999, 'later', 0, 1, x'00', 0)\"");
    let before = server.shell("sqlite3 data/pipeline.db .dump");
    start().refused("the database was written by a newer version");
    server.cli("admin verify --data data").refused("newer version");
    assert_eq!(server.shell("sqlite3 data/pipeline.db .dump"), before);
}
