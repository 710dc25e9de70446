//! `only` and `except` on real pushes, pull requests and schedules, and `--event` on the command line.

use serde_json::json;

use crate::harness::{Hook, Repository, Sandbox, Server, assert_has};

fn shop_with<'a>(server: &'a Server, file: &str) -> (Repository<'a>, Hook<'a>) {
    let shop = Repository::new(server, "shop");
    shop.push(&[(".pipeline.yml", file), ("web/page", "1"), ("api/code", "1")]);
    server.cli("add --repo shop.git").success();
    (shop, Hook::of(server))
}

const BY_PATHS: &str = "
source: { poll: never, pull_requests: true, branches: [main, release] }
stages:
  web: { only: { paths: web/ }, run: 'test ! -e $T/slow || hold web; ! grep -q broken web/page' }
  api: { only: { paths: api/ }, run: 'echo \"base $PIPELINE_BASE_BRANCH $PIPELINE_BASE_COMMIT #$PIPELINE_PULL_REQUEST\"' }
  all: { needs: [{ stage: web, optional: true }, { stage: api, optional: true }], run: 'true' }";

#[test]
fn paths_compare_with_the_last_pass_so_that_no_change_is_missed() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let (shop, hook) = shop_with(&server, BY_PATHS);
    let push = |path: &str, content: &str| hook.pushed("heads/main", &shop.push(&[(path, content)]));
    assert_eq!(server.outcome(&push("other", "1")), "passed passed passed = passed");
    assert_eq!(server.outcome(&push("api/code", "2")), "skipped passed passed = passed");
    assert_eq!(
        server.reason("shop/2", "web"),
        "only for changes to `web/`, and there are none since it passed in shop/1"
    );

    assert_eq!(server.outcome(&push("web/page", "broken")), "failed skipped skipped = failed");
    assert_eq!(server.outcome(&push("other", "2")), "failed skipped skipped = failed");
    // The revert has the files of the last pass.
    assert_eq!(server.outcome(&push("web/page", "1")), "passed skipped passed = passed");
    server.await_break(1, |it| !it.open);

    server.write("slow", "");
    let cancelled = push("web/page", "2");
    server.reached("web", 1);
    server.cli(&format!("cancel {cancelled} --wait")).success();
    server.release("web");
    assert_eq!(server.outcome(&push("other", "3")), "passed skipped passed = passed");
    assert_eq!(
        server.outcome(&push(".pipeline.yml", &BY_PATHS.replace("base", "from"))),
        "skipped passed passed = passed"
    );
    assert_eq!(server.outcome(server.cli("trigger shop --no-reuse").success().trim()), "passed passed passed = passed");
}

#[test]
fn paths_skip_no_stage_that_has_work_left_or_that_a_changed_stage_needs() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let file = "
x-code: &code [api/, lib/]
source: { poll: never }
params: { TARGET: staging }
stages:
  build: { only: { paths: [*code, Makefile] }, run: 'true' }
  deploy: { needs: build, run: 'test ! -e stop' }
  site: { needs: build, only: { paths: web/ }, run: 'true' }
  test: { except: { paths: '*.md' }, run: 'true' }";
    let (shop, hook) = shop_with(&server, file);
    let push = |files: &[(&str, &str)]| server.outcome(&hook.pushed("heads/main", &shop.push(files)));
    assert_eq!(push(&[]), "passed passed passed passed = passed");
    assert_eq!(push(&[("a.md", "1")]), "skipped skipped skipped skipped = passed");
    assert_eq!(push(&[("other", "1")]), "skipped skipped skipped passed = passed");
    assert_eq!(push(&[("web/page", "2"), ("a.md", "2")]), "passed passed passed passed = passed");
    assert_eq!(push(&[("api/code", "2"), ("stop", "")]), "passed failed skipped passed = failed");
    shop.shell("rm stop");
    assert_eq!(push(&[]), "passed passed skipped passed = passed");
    let run = server.cli("trigger shop --param TARGET=production").success();
    assert_eq!(server.outcome(run.trim()), "passed passed passed passed = passed");
}

#[test]
fn paths_compare_with_what_a_manual_stage_ran_last_and_its_clean_up_follows_it() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let file = "
source: { poll: never }
stages:
  deploy: { manual: true, only: { paths: web/ }, run: 'true' }
  tidy: { needs: deploy, when: always, run: 'true' }";
    let (shop, hook) = shop_with(&server, file);
    for content in ["2", "3"] {
        server.outcome(&hook.pushed("heads/main", &shop.push(&[("web/page", content)])));
    }
    server.cli("start shop/2 deploy --wait").success();
    assert_eq!(server.stage("shop/2", "tidy").attempt, 2);
    server.cli("start shop/1 deploy --wait").success();
    server.outcome(&hook.pushed("heads/main", &shop.push(&[])));
    server.cli("start shop/3 deploy --wait").success();
    server.outcome(&hook.pushed("heads/main", &shop.push(&[])));
    server.cli("start shop/4 deploy").refused("there are none since it passed in shop/3");
}

#[test]
fn a_pull_request_is_compared_with_the_merge_base_of_its_target() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let (shop, hook) = shop_with(&server, BY_PATHS);
    shop.shell("git checkout -qb release");
    let base = shop.push(&[("web/page", "of the release")]);
    server.outcome(&hook.pushed("heads/release", &base));
    shop.shell("git checkout -qb topic");
    shop.push(&[("api/code", "2")]);
    shop.push(&[("other", "1")]);
    shop.shell("git push -q origin HEAD:refs/pull/7/head");
    let [head, target] = ["topic", "release"].map(|name| json!({ "ref": name, "repo": { "id": 1 } }));
    let body = json!({ "pull_request": { "number": 7, "state": "open", "head": head, "base": target } });
    let run = hook.deliver(hook.request("github", "pull_request", body.to_string()));
    assert_eq!(server.outcome(&run), "skipped passed passed = passed");
    assert_has(&server.reason(&run, "web"), "there are none in this pull request");
    assert_has(&server.log(&run, "api"), &format!("\nbase release {base} #7\n"));
    assert_eq!(server.json(&format!("status {run}"))["event"], "pull_request");
}

#[test]
fn a_schedule_runs_no_stage_that_excepts_it_and_a_skip_closes_no_break() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let file = "
source: { poll: never }
triggers: { cron: '0 3 * * *' }
stages:
  nightly: { only: { events: schedule }, run: 'false' }
  deploy: { except: { events: schedule }, run: 'true' }";
    let (shop, hook) = shop_with(&server, file);
    server.sql("UPDATE schedule_marks SET done_until = 0");
    // Adding it again has the server look at its schedule.
    server.cli("add --repo shop.git").success();
    assert_eq!(server.outcome("shop/1"), "failed skipped = failed");
    assert_eq!(server.reason("shop/1", "deploy"), "`except` leaves it out on `schedule`");
    assert_eq!(server.outcome(&hook.pushed("heads/main", &shop.push(&[]))), "skipped passed = passed");
    assert!(server.await_break(1, |_| true).open);
}

#[test]
fn a_bisect_runs_a_stage_whatever_its_paths_say() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let (shop, _) = shop_with(&server, BY_PATHS);
    server.cli("trigger shop --wait").success();
    shop.push(&[("other", "1")]);
    let culprit = shop.push(&[("web/page", "broken")]);
    shop.push(&[("other", "2")]);
    server.cli("trigger shop --wait").exits(1);
    assert_eq!(server.await_break(1, |it| it.culprit.is_some()).culprit.unwrap().as_str(), culprit);
}

#[test]
fn graph_and_run_show_and_try_what_an_event_would_run() {
    let sandbox = Sandbox::new();
    let file = "
stages:
  test: { run: 'echo \"on $PIPELINE_EVENT [$PIPELINE_BRANCH] [$PIPELINE_TAG]\"' }
  web: { only: { events: pull_request, paths: web/ }, run: 'true' }
  release: { needs: test, only: { tags: 'v*' }, secrets: KEY, run: 'true' }";
    let shop = Repository::new(&sandbox, "shop");
    shop.push(&[(".pipeline.yml", file)]);
    let call =
        |line: &str| sandbox.run(sandbox.pipeline(&Vec::from_iter(line.split(' '))).current_dir(sandbox.path("shop")));
    let runs = |line: &str| {
        let graph: serde_json::Value = serde_json::from_str(&call(&format!("graph --json {line}")).success()).unwrap();
        Vec::from_iter(graph["stages"].as_array().unwrap().iter().map(|stage| stage["runs"].as_bool().unwrap()))
    };
    assert_eq!(runs("--event tag --ref v1"), [true, false, true]);
    assert_eq!(runs("--event pull_request"), [true, true, false]);
    assert_has(&call("graph --ref topic").success(), "only for `v*`");
    call("graph --event push --ref refs/tags/v1").refused("is `tag`, not `push`");

    assert_has(&call("run -v --event schedule --ref next").stderr, "on schedule [next] []");
    call("run --event tag --ref v1").refused("needs the secret `KEY`");
    let web = || {
        let run: serde_json::Value = serde_json::from_str(&call("run --json --event pull_request").success()).unwrap();
        run["stages"][1]["status"].clone()
    };
    assert_eq!(web(), "skipped");
    sandbox.write("shop/web/page", "not committed");
    assert_eq!(web(), "passed");
}
