//! An error is never taken for an answer: guards fail closed, and no commit is blamed for an outage.

use pipeline_core::breaks::bisect::Verdict;

use crate::harness::{BINARY, Link, Proxy, Repository, Sandbox, Server, Shared, assert_has, wait_until};

/// A server whose git fails in each of the commands that the file `failing` lists.
fn with_failing_git() -> Server {
    let sandbox = Sandbox::new();
    let git = sandbox.shell("command -v git");
    sandbox.write("failing", "");
    sandbox.write_program(
        "bin/git",
        &format!(
            r#"#!/bin/sh
case ${{GIT_DIR:-}} in *mirrors*)
  for word in $(cat "$T/failing"); do
    case " $* " in *" $word "*) echo "$word" >> "$T/failed"; echo 'fatal: Input/output error' >&2; exit 128; esac
  done
esac
exec {git} "$@""#
        ),
    );
    Server::of_program(sandbox, BINARY, "", &[])
}

fn await_gate(server: &Server, run: &str) {
    wait_until("the gate", || server.stage(run, "ship").status.as_str() == "blocked");
}

const SHIP: &str = "source: { poll: never }\nstages: { ship: { environment: live, run: 'true' } }";

#[test]
fn no_author_approves_on_a_first_deployment_or_while_the_history_cannot_be_read() {
    let server = with_failing_git();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    let commit_as = |name: &str| {
        shop.shell(&format!("git commit -q --allow-empty -m Risky --author '{name} <{name}@example.org>'"))
    };
    commit_as("payments");
    shop.push(&[(".pipeline.yml", SHIP), (".mailmap", "Another Name <other@example.org> <payments@example.org>")]);
    server.cli("add --repo shop.git").success();
    server.cli("env create live --pipeline shop --not-author").success();
    let [payments, search] = ["payments", "search"].map(|name| server.token(&format!("{name} --role operator")));
    server.cli("trigger shop").success();
    await_gate(&server, "shop/1");
    server.cli_as(&payments, "approve shop/1").refused("`payments` wrote");
    server.cli_as(&search, "approve shop/1").success();
    server.outcome("shop/1");

    commit_as("search");
    shop.push(&[]);
    server.cli("trigger shop").success();
    await_gate(&server, "shop/2");
    server.write("failing", "log");
    server.cli_as(&search, "approve shop/2").refused("Input/output error");
    server.write("failing", "");
    server.cli_as(&search, "approve shop/2").refused("`search` wrote");
    server.cli_as(&payments, "approve shop/2").success();
}

#[test]
fn the_authors_of_an_upstream_run_and_those_behind_a_shallow_clone_count_too() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let lib = Repository::new(&server, "lib");
    lib.shell("git commit -q --allow-empty -m Risky --author 'payments <payments@example.org>'");
    lib.push(&[(".pipeline.yml", "source: { poll: never }\nstages: { a: { run: 'true' } }")]);
    server.cli("add --repo lib.git").success();
    server.shell("git clone -q --depth 1 file://$T/lib.git shallow");
    let ship = "stages: { ship: { environment: live, run: 'true' } }";
    server.add(&format!("triggers: [{{ upstream: lib }}]\n{ship}"));
    server.add(&format!("name: cut\nsource: {{ git: shallow, poll: never }}\n{ship}"));
    server.cli("env create live --pipeline shop --pipeline cut --not-author").success();
    let payments = server.token("payments --role operator");
    server.cli("trigger lib --wait").success();
    server.cli("trigger cut").success();
    wait_until("the fed run", || server.runs("shop").len() == 1);
    ["shop/1", "cut/1"].iter().for_each(|run| await_gate(&server, run));
    server.cli_as(&payments, "approve shop/1").refused("`payments` wrote");
    server.cli_as(&payments, "approve cut/1").refused("it is a shallow clone");
}

#[test]
fn a_break_keeps_its_culprit_through_a_failing_git_and_finds_it_after_one() {
    let server = with_failing_git();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    shop.push(&[(".pipeline.yml", "source: { poll: never }\nstages: { test: { run: '! test -e bug' } }")]);
    server.cli("add --repo shop.git").success();
    server.cli("trigger shop --wait").success();
    let culprit = shop.push(&[("bug", "")]);
    server.write("failing", "merge-base");
    server.cli("trigger shop --wait").exits(1);
    let it = server.await_break(1, |it| it.bisect.why.is_some());
    assert_has(it.bisect.why.as_ref().unwrap(), "Input/output error");
    assert_eq!((it.bisect.verdict, it.culprit_commit()), (Verdict::NotRun, None));
    server.write("failing", "");
    let it = server.await_break(1, |it| it.culprit_commit().is_some());
    assert_eq!((it.culprit_commit().unwrap().commit.as_str(), &it.bisect.why), (culprit.as_str(), &None));

    server.write("failing", "merge-base");
    server.write("failed", "");
    shop.push(&[]);
    server.cli("trigger shop --wait").exits(1);
    wait_until("a second look at the history", || server.read("failed").lines().count() > 1);
    let it = server.await_break(1, |_| true);
    assert_eq!((it.first.run, it.culprit_commit().unwrap().commit.as_str()), (2, culprit.as_str()));
}

#[test]
fn a_push_whose_files_cannot_be_read_waits_and_is_neither_red_nor_skipped() {
    let server = with_failing_git();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    let file = "source: { poll: 1s, paths: src }\nsettings: config\nstages: { a: { run: 'test $COLOUR = red' } }";
    shop.push(&[(".pipeline.yml", file), ("config/general.properties", "colour = red")]);
    server.cli("add --repo shop.git").success();
    for (before, command) in ["diff-tree", "ls-tree", "cat-file"].into_iter().enumerate() {
        server.write("failing", command);
        shop.push(&[("src/file", command)]);
        wait_until("the trouble", || server.api("GET", "/pipelines/shop").send().text.contains("Input/output error"));
        assert_eq!(server.runs("shop").len(), before);
        server.write("failing", "");
        assert_eq!(server.outcome(&format!("shop/{}", before + 1)), "passed = passed");
        wait_until("its end", || !server.api("GET", "/pipelines/shop").send().text.contains("Input/output error"));
    }
}

#[test]
fn leases_run_out_although_another_part_of_the_sweep_keeps_failing() {
    let sandbox = Sandbox::new();
    let server = Server::with_variables(sandbox, BINARY, "lease = '3s'", &[], Default::default());
    let mut runner = server.runner("one", &[]);
    server.add("stages: { a: { run: hold a, retries: 0 } }");
    server.cli("trigger shop").success();
    server.reached("a", 1);
    server.sql("ALTER TABLE fleets RENAME TO lost_fleets");
    wait_until("the sweep to fail", || server.process.stderr().contains("cannot clean up fleets"));
    runner.kill();
    assert_eq!(server.outcome("shop/1"), "errored = errored");
}

#[test]
fn an_internal_error_of_the_server_does_not_run_the_steps_again() {
    let server = Server::with_variables(Sandbox::new(), BINARY, "", &[], Default::default());
    let _runner = server.runner("one", &[]);
    server.add("stages: { a: { retries: 3, run: 'echo >> $T/ran; echo x > app', artifacts: { app: app } } }");
    server.sql("CREATE TRIGGER refuse BEFORE INSERT ON uploads BEGIN SELECT RAISE(ABORT, 'refused'); END");
    server.cli("trigger shop --wait").exits(1);
    assert_has(&server.reason("shop/1", "a"), "deliver the artifact `app`");
    assert_eq!(server.read("ran"), "\n");
}

#[test]
fn a_statement_that_the_database_refuses_is_no_outage() {
    for database in crate::harness::both_databases() {
        let variables = [("PIPELINE_DATABASE".into(), database.clone())].into();
        let server = Server::with_variables(Sandbox::new(), BINARY, "", &[], variables);
        server.add("stages: { a: { run: x } }");
        server.cli("trigger shop").success();
        let client = if database.starts_with("sqlite") {
            "sqlite3 -cmd '.timeout 60000' shop.db".into()
        } else {
            format!("psql {database} -qc")
        };
        server.shell(&format!("{client} 'CREATE UNIQUE INDEX only_one ON runs (pipeline_id)'"));
        server.api("POST", "/pipelines/shop/runs").send().expect(500);
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_bucket_that_is_away_is_neither_damage_nor_a_bug() {
    let mut shared = Shared::new();
    let proxy = Proxy::to(shared.variables["AWS_ENDPOINT"].trim_start_matches("http://"));
    shared.variables.insert("AWS_ENDPOINT".into(), proxy.url());
    let server = shared.server("");
    let _runner = server.runner("one", &[]);
    server.add("stages: { a: { run: echo text > file, artifacts: { app: file } } }");
    server.cli("trigger shop --wait").success();
    let paths = ["app", "app/files", "app?path=file"].map(|end| format!("/pipelines/shop/runs/1/artifacts/{end}"));
    for (link, status) in [(Link::Cut, 503), (Link::Up, 200)] {
        proxy.set(link);
        paths.iter().for_each(|path| drop(server.api("GET", path).send().expect(status)));
    }
}

#[test]
fn a_file_that_the_mirror_has_lost_is_not_taken_for_one_that_the_commit_lacks() {
    for (path, damage) in [("ci/test.yml", "rm -f"), ("ci/test.yml", "truncate -s 0"), (".pipeline.yml", "rm -f")] {
        let server = Server::start();
        let shop = Repository::new(&server, "shop");
        let fragments = ["build", "test"].map(|name| format!("stages: {{ {name}: {{ run: 'true' }} }}"));
        let file = "source: { poll: never }\ninclude: 'ci/*.yml'";
        shop.push(&[(".pipeline.yml", file), ("ci/build.yml", &fragments[0]), ("ci/test.yml", &fragments[1])]);
        server.cli("add --repo shop.git").success();
        let object = shop.shell(&format!("git rev-parse HEAD:{path} | sed 's|..|&/|'"));
        server.shell(&format!("cd data/mirrors/*.git/objects; chmod u+w {object}; {damage} {object}"));
        server.cli("trigger shop").refused("cannot read the server's mirror");
    }
}

#[test]
fn a_waiting_run_goes_on_after_its_mirror_was_fetched_anew() {
    let server = Server::start();
    let shop = Repository::new(&server, "shop");
    shop.push(&[(".pipeline.yml", "source: { poll: never }\nstages: { a: { run: git fsck } }")]);
    server.cli("add --repo shop.git").success();
    server.cli("trigger shop").success();
    server.shell("rm -rf data/mirrors/*.git");
    shop.push(&[]);
    server.cli("trigger shop").success();
    let _runner = server.runner("one", &[]);
    assert_eq!(server.outcome("shop/1"), "passed = passed");
    assert_has(&server.log("shop/1", "a"), "no longer knows which other branches");
}
