//! A status arrives for every commit that a forge can wait on, and is a success only if the commit is known to be good.

use crate::harness::{ForgeApi, Hook, Repository, Server, assert_has};

const LINE: &str = "escalation: [{ stop_the_line: true }]";

fn shop_with<'a>(server: &'a Server, kind: &'static str, file: &str) -> (Repository<'a>, Hook<'a>, ForgeApi) {
    let shop = Repository::new(server, "shop");
    shop.push(&[(".pipeline.yml", file), ("src/code", "1")]);
    server.cli("add --repo shop.git").success();
    (shop, Hook::of(server), ForgeApi::of(server, "shop", kind, ""))
}

#[test]
fn merge_queues_and_trains_are_built_and_neither_deploy_nor_open_a_break() {
    let file = format!(
        r#"
source: {{ poll: never, pull_requests: true, branches: [main, "**"], paths: src/ }}
stages:
  test: {{ run: 'echo "$PIPELINE_EVENT #$PIPELINE_PULL_REQUEST into $PIPELINE_BASE_BRANCH"; test ! -e src/bug' }}
  deploy: {{ needs: test, environment: live, run: 'true' }}
{LINE}"#
    );
    for (kind, git_ref, failure) in [
        ("github", "heads/gh-readonly-queue/main/pr-7-0a1b", "failure"),
        ("gitlab", "merge-requests/7/train", "failed"),
    ] {
        let server = Server::start();
        let _runner = server.runner("one", &[]);
        let (shop, hook, forge) = shop_with(&server, kind, &file);
        let enqueue = |change: &str| {
            let commit = shop.shell(&format!(
                "git checkout -q --detach main; {change}; git add -A; git commit -qm 'Merge [skip ci]'
                 git push -qf origin HEAD:refs/{git_ref}; git rev-parse HEAD"
            ));
            (hook.pushed(git_ref, &commit), commit)
        };
        let (run, commit) = enqueue("echo 2 > src/code");
        assert_eq!(server.outcome(&run), "passed skipped = passed");
        assert_eq!(server.reason(&run, "deploy"), "a commit in a merge queue deploys nowhere");
        assert_has(&server.log(&run, "test"), "\npull_request #7 into main\n");
        assert_eq!(forge.summary(&server, &commit), "shop=success, shop/line=success");

        let (run, commit) = enqueue("touch src/bug");
        assert_eq!(server.outcome(&run), "failed skipped = failed");
        assert_eq!(forge.summary(&server, &commit), format!("shop={failure}, shop/line=success"));
        assert_eq!(server.json("break list")["breaks"].as_array().unwrap().len(), 0);

        let (_, commit) = enqueue("touch README");
        assert_eq!(forge.summary(&server, &commit), "shop=success, shop/line=success");
    }
}

#[test]
fn a_pull_request_that_is_not_built_is_told_so() {
    let server = Server::start();
    let file =
        format!("source: {{ poll: never, pull_requests: true, paths: src/ }}\nstages: {{ a: {{ run: x }} }}\n{LINE}");
    let (shop, hook, forge) = shop_with(&server, "github", &file);
    server.cli("forge shop --stage-statuses").success();
    let propose = |change: &str, message: &str| {
        let commit = shop.shell(&format!(
            "git checkout -qB topic; {change}; git add -A; git commit -qm '{message}'
             git push -qf origin HEAD HEAD:refs/pull/1/head; git rev-parse HEAD"
        ));
        hook.opened(1, "topic");
        forge.summary(&server, &commit)
    };
    assert_eq!(propose("touch README", "Words"), "shop=success, shop/line=success, shop: a=success");
    // Otherwise anyone could get past a required check.
    assert_eq!(propose("touch src/new", "Code [skip ci]"), "shop=error, shop/line=error, shop: a=error");
    assert_eq!(server.runs("shop").len(), 0);
}

#[test]
fn a_watched_branch_answers_for_its_pull_request_and_a_harmless_push_hides_no_failure() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let file = "
source: { poll: never, pull_requests: true, branches: [main, topic], paths: src/ }
stages: { a: { run: 'test ! -e src/bug' } }
escalation: [{ after: 1h, stop_the_line: true }]";
    let (shop, hook, forge) = shop_with(&server, "github", file);
    shop.shell("git checkout -qb topic");
    let push = |files: &[(&str, &str)]| {
        let commit = shop.push(files);
        let told = hook.pushed("heads/topic", &commit);
        if told.starts_with("shop/") {
            server.outcome(&told);
        }
        format!("{} runs: {}", server.runs("shop").len(), forge.summary(&server, &commit))
    };
    assert_eq!(push(&[("README", "1")]), "0 runs: shop=success, shop/line=success");
    assert_eq!(push(&[("src/bug", "")]), "1 runs: shop=failure, shop/line=success");
    assert_eq!(push(&[("README", "2")]), "2 runs: shop=failure, shop/line=success");
    shop.shell("git mv src/bug src/feature");
    assert_eq!(push(&[]), "3 runs: shop=success, shop/line=success");
    shop.shell("git push -q origin HEAD:refs/pull/1/head");
    assert_eq!(hook.opened(1, "topic"), "its commit is built as a branch");
    assert_eq!(push(&[("README", "3")]), "3 runs: shop=success, shop/line=success");
}

#[test]
fn a_pull_request_can_be_built_as_it_would_be_merged() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let file = "
source: { poll: never, pull_requests: merge, branches: [main, topic] }
stages: { a: { run: 'echo changed $(git diff --name-only $PIPELINE_BASE_COMMIT); ! { test -e left && test -e right; }' } }";
    let (shop, hook, forge) = shop_with(&server, "github", file);
    shop.shell("git branch topic");
    server.outcome(&hook.pushed("heads/main", &shop.push(&[("left", ""), ("src/code", "of main")])));
    shop.shell("git checkout -q topic");
    let propose = |files: &[(&str, &str)]| {
        let head = shop.push(files);
        server.outcome(&hook.pushed("heads/topic", &head));
        shop.shell("git push -q origin HEAD:refs/pull/1/head");
        let run = hook.opened(1, "topic");
        server.outcome(&run);
        (forge.summary(&server, &head), run)
    };
    let (statuses, run) = propose(&[("right", "")]);
    assert_eq!(statuses, "shop=failure, shop/branch=success");
    assert_has(&server.log(&run, "a"), "\nchanged right\n");
    assert_has(&hook.opened(1, "topic"), "has not moved");
    shop.shell("git mv right other");
    assert_eq!(propose(&[]).0, "shop=success, shop/branch=success");
    let (statuses, run) = propose(&[("src/code", "of the topic")]);
    assert_eq!(statuses, "shop=failure, shop/branch=success");
    assert_eq!(server.reason(&run, "merge-conflict"), "the pull request conflicts with `main` in `src/code`");

    // A merge does not make a fork's commit trusted.
    shop.shell(
        "git checkout -q --detach HEAD~; git commit -qm Fork --allow-empty; git push -q origin HEAD:refs/pull/2/head",
    );
    let run = hook.opened(2, "main");
    assert_eq!(server.json(&format!("status {run}"))["status"], "blocked");
}

#[test]
fn a_failure_outlasts_a_new_branch_a_new_target_and_a_run_by_hand() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let file = "
source: { poll: never, pull_requests: true, branches: [main, copy], paths: src/ }
stages: { a: { only: { events: [push, pull_request] }, run: 'test ! -e src/bug' } }";
    let (shop, hook, forge) = shop_with(&server, "github", file);
    shop.shell("git checkout -qb unbuilt");
    shop.push(&[("src/bug", "")]);
    shop.shell("git checkout -qb topic");
    let head = shop.push(&[("README", "")]);
    shop.shell("git push -q origin HEAD:refs/pull/1/head");
    hook.aimed(1, "topic", "unbuilt");
    assert_eq!(forge.summary(&server, &head), "shop=success");
    server.outcome(&hook.aimed(1, "topic", "main"));
    assert_eq!(forge.summary(&server, &head), "shop=failure");
    server.cli("trigger shop --ref refs/pull/1/head --wait").exits(1);

    shop.shell("git checkout -q main");
    let red = shop.push(&[("src/bug", "of main")]);
    server.outcome(&hook.pushed("heads/main", &red));
    shop.shell("git push -q origin main:copy");
    assert_has(&hook.pushed("heads/copy", &red), "changes none");
    assert_eq!(forge.summary(&server, &red), "shop=failure");
}
