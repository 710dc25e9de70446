//! Stages that pass with an earlier result, and caches.

use serde_json::json;

use crate::harness::{Repository, Sandbox, Server, assert_has, both_databases};

const SHOP: &str = r#"
source: { poll: never }
bisect: false
params: { MODE: plain }
stages:
  lib:
    reuse: { paths: [lib/] }
    run: echo lib >> $T/ran; grep -v '^#' lib/code > lib.out; echo V=7 >> $PIPELINE_OUTPUT
    artifacts: { lib: lib.out }
  app:
    needs: lib
    inputs: lib
    reuse: { paths: ['app/*.c'] }
    run: echo app >> $T/ran; echo '<testsuite><testcase name="t"/></testsuite>' > r.xml; test ! -e $T/flake
    reports: { junit: r.xml }
  ship: { needs: app, inputs: lib, reuse: true, retries: 0, run: 'echo "ship-$V-$(cat lib.out)" >> $T/ran' }
"#;

/// What has really run since the last look.
fn ran(sandbox: &Sandbox) -> String {
    sandbox.shell("touch ran; xargs < ran; rm ran").trim().into()
}

#[test]
fn only_what_has_changed_runs_and_it_says_what_that_is() {
    for database in both_databases() {
        let server = Server::with("", &["--database", &database]);
        let _runner = server.runner("one", &[]);
        let shop = Repository::new(&server, "shop");
        shop.push(&[(".pipeline.yml", SHOP), ("lib/code", "1"), ("app/a.c", "")]);
        server.cli("add --repo shop.git").success();
        let build = |files: &[(&str, &str)], options: &str| {
            shop.push(files);
            server.outcome(server.cli(format!("trigger shop {options}").trim()).success().trim());
            ran(&server)
        };
        assert_eq!(build(&[("README", "1")], ""), "lib app ship-7-1");
        assert_eq!(build(&[("app/notes.md", "")], ""), "ship-7-1");
        assert_eq!(server.reason("shop/2", "app"), "reused from shop/1");
        assert_has(&server.log("shop/2", "ship"), "Not reused: it may have side effects");
        assert_has(&server.page("/pipelines/shop/runs/2/stages/app"), "1 passed, 0 failed");
        assert_has(&server.page("/pipelines/shop/runs/2"), "href=\"/pipelines/shop/runs/1/stages/app\"");
        assert_eq!(build(&[("lib/code", "1\n# the same artifact")], ""), "lib ship-7-1");
        assert_eq!(build(&[("lib/code", "2")], ""), "lib app ship-7-2");
        assert_eq!(server.stage("shop/4", "app").not_reused(), Some("input `lib` changed since shop/1"));
        assert_eq!(build(&[("README", "2")], "--param MODE=debug"), "lib app ship-7-2");
        assert_has(&server.log("shop/5", "lib"), "variable `MODE` changed since shop/4");

        server.write("flake", "");
        assert_eq!(build(&[("README", "3")], "--no-reuse"), "lib app");
        server.shell("rm flake");
        assert_eq!(build(&[("README", "4")], ""), "app ship-7-2", "a failure takes back the earlier pass");
        server.cli("retry shop/7 lib --wait").success();
        assert_eq!(ran(&server), "lib app ship-7-2");
    }
}

#[test]
fn a_fork_serves_only_itself_with_results_and_caches() {
    let server = Server::start();
    let _runners = (server.runner("one", &[]), server.runner("cage", &["--label", "untrusted"]));
    let shop = Repository::new(&server, "shop");
    let file = "source: { poll: never }\nstages:
  a: { reuse: { paths: code }, run: echo a >> $T/ran }
  b: { needs: a, cache: { paths: deps/, key: code }, run: '[ -d deps ] || { mkdir deps; echo fetch >> $T/ran; }' }";
    shop.push(&[(".pipeline.yml", file), ("code", "1")]);
    server.cli("add --repo shop.git").success();
    let build = |git_ref: &str| {
        server.cli(&format!("trigger shop --ref {git_ref} --wait")).success();
        ran(&server)
    };
    assert_eq!(build("main"), "a fetch");
    shop.shell(
        "git commit -q --allow-empty -m Theirs; git push -q origin HEAD:refs/pull/1/head
                echo 2 > code; git commit -qam More; git push -q origin HEAD:refs/pull/2/head HEAD:refs/pull/3/head",
    );
    let forks = ["refs/pull/1/head", "refs/pull/2/head", "refs/pull/2/head", "refs/pull/3/head"];
    assert_eq!(forks.map(build), ["", "a fetch", "", "a fetch"]);
    shop.shell("git push -q origin main");
    assert_eq!(["main", "main"].map(build), ["a fetch", ""]);
}

#[test]
fn the_cache_that_was_used_longest_ago_makes_room_and_a_damaged_one_fails_nothing() {
    for database in both_databases() {
        let server = Server::with("[limits]\ncache_size = '250 kB'", &["--database", &database]);
        let _runner = server.runner("one", &["--keep-size", "0"]);
        server.add(
            "params: { KEY: '', SIZE: 100k }\nstages:
  lock: { run: echo $KEY > lock, artifacts: { lock: lock } }
  a: { needs: lock, inputs: lock, cache: { paths: deps, key: lock }, run: '[ -e deps ] || { head -c $SIZE /dev/urandom > deps; echo $KEY >> $T/ran; }' }",
        );
        let build = |key: &str| drop(server.cli(&format!("trigger shop --wait --param KEY={key}")).success());
        ["a", "b", "a", "c", "a", "b"].into_iter().for_each(build);
        assert_eq!((ran(&server).as_str(), server.shell("ls data/blobs/caches | wc -l").trim()), ("a b c b", "2"));
        server.shell("for file in data/blobs/caches/*; do echo damage | dd of=$file seek=9 conv=notrunc; done");
        ["b", "b", "d --param SIZE=1M"].into_iter().for_each(build);
        assert_eq!(ran(&server), "b d");
        assert_has(&server.log("shop/9", "a"), "limits.cache_size");
    }
}

#[test]
fn a_local_run_reuses_too_and_sees_what_is_not_committed() {
    let sandbox = Sandbox::new();
    Repository::new(&sandbox, "shop").push(&[(".pipeline.yml", SHOP), ("lib/code", "1"), ("app/a.c", "")]);
    let run = |options: &[&str]| {
        let outcome = sandbox.run(sandbox.pipeline(&["run", "shop/.pipeline.yml", "--json"]).args(options)).json();
        assert_eq!(outcome["status"], json!("passed"));
        ran(&sandbox)
    };
    assert_eq!([run(&["--to", "lib"]), run(&[]), run(&[])], ["lib", "app ship-7-1", "ship-7-1"]);
    sandbox.write("shop/app/b.c", "");
    assert_eq!([run(&[]), run(&["--no-reuse"])], ["app ship-7-1", "lib app ship-7-1"]);
}

#[test]
fn a_cache_replaces_no_source_and_each_cell_has_its_own() {
    let sandbox = Sandbox::new();
    let stage = "{ matrix: { V: [1, 2], max_parallel: 1 }, cache: { paths: d/, key: lock }, run: '[ -e d/v ] || echo $V > d/v; cat d/* >> $T/ran' }";
    sandbox.write("shop/.pipeline.yml", format!("stages: {{ a: {stage} }}"));
    sandbox.write("shop/lock", "");
    for word in ["old", "new"] {
        sandbox.write("shop/d/source", format!("{word}\n"));
        sandbox.run(&mut sandbox.pipeline(&["run", "shop/.pipeline.yml"])).success();
        assert_eq!(ran(&sandbox), format!("{word} 1 {word} 2"));
    }
}
