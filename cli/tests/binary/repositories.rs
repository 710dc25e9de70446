//! Further sources: pinned with the run, watched for pushes, and among a break's suspects.

use serde_json::json;

use crate::harness::{Hook, Repository, Server, assert_has};

const FILE: &str = "
source: { poll: never, pull_requests: true }
repositories: { docs: { git: ../docs.git, path: vendor/docs } }
stages:
  build:
    run: 'cat vendor/docs/page vendor/docs/theme/style; test -z \"$(git status --short)\"; ! grep -q broken vendor/docs/page'
    artifacts: { all: vendor/ }
  docs: { only: { paths: vendor/docs/page }, reuse: { paths: vendor/docs/ }, checkout: { paths: vendor/docs }, run: cat vendor/docs/page }";

fn repositories(server: &Server) -> [Repository<'_>; 2] {
    Repository::new(server, "theme").push(&[("style", "plain\n")]);
    let docs = Repository::new(server, "docs");
    docs.shell("git submodule -q add ../theme.git");
    docs.push(&[("page", "first\n")]);
    let shop = Repository::new(server, "shop");
    shop.push(&[(".pipeline.yml", FILE), ("vendor/own", "")]);
    server.cli("add --repo shop.git").success();
    [shop, docs]
}

#[test]
fn a_further_repository_is_pinned_with_the_run_and_a_push_to_it_triggers_once() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let [shop, docs] = repositories(&server);
    let hook = Hook::of(&server);
    let second = docs.push(&[("page", "second\n")]);
    assert_has(&hook.pushed("heads/main", &second), "shop/1");
    assert_eq!(server.outcome("shop/1"), "passed passed = passed");
    assert_has(&server.log("shop/1", "build"), "\nsecond\nplain\n");
    assert!(!server.cli("artifact list shop/1 all").success().contains(".git/"));
    assert_eq!(server.json("artifact trace shop/1 all")["repositories"][0]["commit"], second);

    assert_eq!(hook.pushed("heads/main", &shop.push(&[("code", "")])), "shop/2");
    assert_eq!(server.outcome("shop/2"), "passed skipped = passed");
    let third = docs.push(&[("page", "third\n")]);
    server.cli("retry shop/2 build --wait").success();
    assert_has(&server.log("shop/2", "build"), "\nsecond\n");
    assert_has(&hook.pushed("heads/main", &third), "shop/3");
    assert_eq!(server.outcome("shop/3"), "passed passed = passed");
    assert_has(&server.log("shop/3", "docs"), "\nthird\n");
    assert_eq!(server.json("status shop/3")["changes"][0]["repository"], "docs");
    hook.pushed("heads/main", &third);
    assert_eq!(server.runs("shop").len(), 3);
}

#[test]
fn a_bisect_finds_the_culprit_in_either_repository() {
    for culprit_is_in_docs in [true, false] {
        let server = Server::start();
        let _runner = server.runner("one", &[]);
        let [shop, docs] = repositories(&server);
        server.cli("trigger shop --wait").success();
        shop.push(&[("code", "1")]);
        docs.push(&[("other", "1")]);
        let culprit = match culprit_is_in_docs {
            true => docs.push(&[("page", "broken\n")]),
            false => shop.push(&[(".pipeline.yml", &FILE.replace("broken", "first"))]),
        };
        docs.push(&[("other", "2")]);
        shop.push(&[("code", "2")]);
        server.cli("trigger shop --wait").exits(1);
        let found = server.await_break(1, |it| it.culprit.is_some());
        assert_eq!((found.suspects.len(), found.culprit.as_ref().unwrap().as_str()), (5, culprit.as_str()));
        assert_eq!(found.revert.unwrap().contains("in the repository docs"), culprit_is_in_docs);
    }
}

#[test]
fn a_faulty_or_forbidden_repository_stops_the_run_and_says_why() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let [shop, _] = repositories(&server);
    let hook = Hook::of(&server);
    Repository::new(&server, "private").push(&[]);
    server.write("shop/.pipeline.yml", FILE.replace("../docs.git", "../private.git"));
    shop.shell("git commit -qam Peek; git push -q origin HEAD:refs/pull/1/head; git reset -q --hard HEAD~");
    let body = json!({ "pull_request": { "number": 1, "state": "open" } });
    assert_eq!(
        server.outcome(&hook.deliver(hook.request("github", "pull_request", body.to_string()))),
        "failed = failed"
    );
    assert_has(&server.reason("shop/1", "pipeline-file"), "only the repositories that the main branch has");

    shop.push(&[(".pipeline.yml", &FILE.replace("docs.git,", "docs.git, ref: mian,"))]);
    server.cli("trigger shop").refused("repository `docs`");
    shop.push(&[(".pipeline.yml", FILE), ("vendor/docs/own", "")]);
    server.cli("trigger shop --wait").exits(1);
    assert_has(&server.reason("shop/2", "build"), "the source has files at `vendor/docs`");
}
