//! Submodules behave as part of the repository.

use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::harness::{Hook, Repository, Server, assert_has, serve_http, wait_until};

/// `shop`, with the submodule `lib`.
fn repositories<'a>(server: &'a Server, own: &[(&str, &str)], its: &[(&str, &str)]) -> [Repository<'a>; 2] {
    let [lib, shop] = ["lib", "shop"].map(|name| Repository::new(server, name));
    lib.push(its);
    shop.shell("git submodule add -q ../lib.git");
    shop.push(own);
    [lib, shop]
}

fn bump([lib, shop]: &[Repository<'_>; 2], files: &[(&str, &str)]) -> String {
    lib.push(files);
    shop.shell("git submodule update -q --remote");
    shop.push(&[])
}

#[test]
fn fragments_settings_reuse_and_path_filters_look_inside_a_submodule() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let file = r#"
source: { poll: never, paths: [lib/src, lib/ci], ignore_paths: "**/*.md" }
include: "lib/*/stages.yml"
settings: config
stages: { own: { reuse: { paths: lib/src/ }, run: 'echo $COLOUR $(cat lib/src/code)' } }"#;
    let its = [
        ("ci/stages.yml", "stages: { check: { run: 'true' } }"),
        ("config/general.properties", "colour = red"),
        ("src/code", "one"),
    ];
    let both = repositories(&server, &[(".pipeline.yml", file)], &its);
    both[1].shell("ln -s lib/config config");
    both[1].push(&[]);
    server.cli("add --repo shop.git").success();
    server.cli("trigger shop --wait").success();
    assert_has(&server.log("shop/1", "own"), "\nred one\n");

    let hook = Hook::of(&server);
    let push = |files: &[(&str, &str)]| hook.pushed("heads/main", &bump(&both, files));
    assert_has(&push(&[("src/notes.md", ""), ("other", "")]), "it changes none of the pipeline's `paths`");
    assert_eq!(push(&[("src/code", "two")]), "shop/2");
    assert_eq!(server.outcome("shop/2"), "passed passed = passed");
    assert_has(&server.log("shop/2", "own"), "\nred two\n");
    assert_eq!(push(&[("ci/stages.yml", "stages: { check: { run: 'false' } }")]), "shop/3");
    assert_eq!(server.outcome("shop/3"), "failed passed = failed");
    assert_eq!(server.reason("shop/3", "own"), "reused from shop/2");
}

#[test]
fn a_gate_knows_a_submodules_migrations_and_authors() {
    let server = Server::start();
    let file = "source: { poll: never }
stages: { ship: { environment: live, steps: [{ migrate: { url: 'sqlite://app.db', path: lib/db } }] } }";
    let both = repositories(&server, &[(".pipeline.yml", file)], &[("db/1_first.sql", "SELECT 1;")]);
    both[0].shell("git commit -q --allow-empty -m Risky --author 'payments <payments@example.org>'");
    bump(&both, &[]);
    server.cli("add --repo shop.git").success();
    server.cli("env create live --pipeline shop --not-author").success();
    server.cli("trigger shop").success();
    wait_until("the gate", || server.stage("shop/1", "ship").status.as_str() == "blocked");
    assert_has(&server.api("GET", "/pipelines/shop/runs/1/stages/ship/review").send().text, "1_first.sql");
    server.cli_as(&server.token("payments --role operator"), "approve shop/1").refused("`payments` wrote");
}

/// Serves the sandbox's repositories, and keeps the credentials that it is shown.
fn forge(server: &Server, token: Option<&'static str>) -> (String, Arc<Mutex<Vec<String>>>) {
    let root = server.path("");
    let shown = Arc::new(Mutex::new(Vec::new()));
    let kept = shown.clone();
    let address = serve_http(move |head, _| {
        let given = head.iter().find_map(|line| line.strip_prefix("Authorization: Basic "));
        let given = given.map(|encoded| String::from_utf8(STANDARD.decode(encoded).unwrap()).unwrap());
        kept.lock().unwrap().extend(given.clone());
        if !given.zip(token).is_some_and(|(given, token)| given.ends_with(token)) {
            return ("401 No\r\nWWW-Authenticate: Basic realm=\"git\"".into(), Vec::new());
        }
        let path = head[0].split([' ', '?']).nth(1).unwrap().trim_start_matches('/');
        std::fs::read(root.join(path)).map_or(("404 No".into(), Vec::new()), |body| ("200 OK".into(), body))
    });
    (address, shown)
}

#[test]
fn the_sources_token_opens_submodules_on_its_host_and_goes_to_no_other() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let file = "source: { poll: never }\nstages: { a: { run: 'test -e lib/file; ! grep -rq sesame .' } }";
    let [_, shop] = repositories(&server, &[(".pipeline.yml", &file.replace("sesame", "sesam[e]"))], &[("file", "")]);
    let (own, _) = forge(&server, Some("sesame"));
    let (other, shown_to_other) = forge(&server, None);
    let point_at = |url: &str| {
        shop.shell(&format!("git config -f .gitmodules submodule.lib.url {url}"));
        shop.push(&[]);
        server.shell("git -C shop.git update-server-info; git -C lib.git update-server-info");
    };
    point_at(&format!("http://{own}/lib.git"));
    server.write("token", "sesame");
    server.cli(&format!("add --repo http://{own}/shop.git --token-file token")).success();
    server.cli("trigger shop --wait").success();
    for url in ["git@127.0.0.1:lib.git", &format!("http://someone@{own}/lib.git")] {
        point_at(url);
        server.cli("trigger shop --wait").success();
    }
    point_at(&format!("http://{other}/lib.git"));
    server.cli("trigger shop").refused("submodule `lib`");
    assert_eq!(*shown_to_other.lock().unwrap(), [""; 0]);
}

const READS_LIB: &str = "source: { poll: 1s }\nstages: { a: { run: cat lib/file } }";

#[test]
fn an_outage_of_a_submodules_host_makes_no_red_run() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let [lib, shop] = repositories(&server, &[(".pipeline.yml", READS_LIB)], &[("file", "one\n")]);
    server.cli("add --repo shop.git").success();
    lib.push(&[("file", "two\n")]);
    shop.shell("git -C lib fetch -q");
    server.shell("mv lib.git away");
    shop.push(&[]);
    assert_eq!(server.outcome("shop/1"), "passed = passed", "the server has that commit of the submodule");

    // Another source has not shown that it may read the submodule.
    server.shell("git clone -q --bare shop.git other.git");
    server.cli("add --repo other.git").refused("submodule `lib`: cannot read the repository");

    shop.shell("git -C lib checkout -q origin/main");
    shop.push(&[]);
    wait_until("the trouble", || server.api("GET", "/pipelines/shop").send().text.contains("submodule `lib`"));
    assert_eq!(server.runs("shop").len(), 1);
    server.shell("mv away lib.git");
    assert_eq!(server.outcome("shop/2"), "passed = passed");
    assert_has(&server.log("shop/2", "a"), "\ntwo\n");
}

#[test]
fn a_submodules_commit_that_was_not_pushed_is_red_until_it_is_and_the_run_is_retried() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let [_, shop] = repositories(&server, &[(".pipeline.yml", READS_LIB)], &[("file", "")]);
    server.cli("add --repo shop.git").success();
    shop.shell("git -C lib commit -q --allow-empty -m Local");
    let commit = shop.push(&[]);
    assert_eq!(server.outcome("shop/1"), "failed = failed");
    assert_has(&server.page("/pipelines/shop/runs/1"), "/stages/submodules/retry");
    server.cli("retry shop/1 submodules").refused("has no branch, tag or commit");

    shop.shell("git -C lib push -q");
    assert_has(&server.cli("retry shop/1 submodules --wait").success(), "shop/2 builds the commit of shop/1 again");
    assert_eq!(server.status("shop/2").commit.unwrap().as_str(), commit);
    server.await_break(1, |it| it.closed_at.is_some());
    server.cli("retry shop/1 submodules").refused("shop/2 is a newer run of the same ref");
}
