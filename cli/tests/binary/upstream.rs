//! Pipelines that feed pipelines.

use crate::harness::{Hook, Repository, Server, assert_has, postgres_database, project};

/// `top` feeds `left` and `right`, which hold until they are released, and both feed `bottom`.
fn diamond(server: &Server) {
    server.add("name: top\nstages: { a: { run: echo top-$PIPELINE_RUN > made, artifacts: { app: made } } }");
    for side in ["left", "right"] {
        server.add(&format!(
            "name: {side}\ntriggers: [{{ upstream: top }}]
stages: {{ a: {{ inputs: [top/app], run: 'hold {side}-$PIPELINE_RUN; cp made {side}', artifacts: {{ app: {side} }} }} }}"
        ));
    }
    server.add(
        "name: bottom\ntriggers: [{ upstream: left }, { upstream: right }]
stages: { a: { inputs: [left/app, right/app], run: echo $(cat left right) } }",
    );
}

fn joins_only_what_belongs_together(server: &mut Server) {
    let _runner = server.runner("one", &["--slots", "8"]);
    diamond(server);
    let finish = |server: &Server, run: &str| {
        server.release(&run.replace('/', "-"));
        assert_eq!(server.outcome(run), "passed = passed");
    };
    for number in 1..=2 {
        server.cli("trigger top --wait").success();
        server.reached(&format!("left-{number}"), 1);
        server.reached(&format!("right-{number}"), 1);
    }
    server.cli("trigger bottom").refused("it waits for a passed run of `left`");
    finish(server, "left/2");
    finish(server, "right/1");
    server.cli("trigger bottom").refused("came from the same runs");

    finish(server, "left/1");
    finish(server, "bottom/1");
    assert_has(&server.log("bottom/1", "a"), "top-1 top-1");
    server.cli("trigger bottom --wait").success();
    assert_has(&server.log("bottom/2", "a"), "top-1 top-1");

    server.restart();
    finish(server, "right/2");
    finish(server, "bottom/3");
    assert_has(&server.log("bottom/3", "a"), "top-2 top-2");
    assert_has(&server.cli("status bottom/3").success(), "Fed by left/2");
    server.restart();
    server.cli("trigger bottom --wait").success();
    let causes: Vec<bool> = server.runs("bottom").iter().map(|run| run.triggered_by == "upstream").collect();
    assert_eq!(causes, [true, false, true, false]);
    assert_eq!(["top", "left", "right"].map(|name| server.runs(name).len()), [2, 2, 2]);
}

#[test]
fn a_diamond_joins_once_and_only_runs_that_came_from_the_same_run() {
    joins_only_what_belongs_together(&mut Server::start());
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_diamond_joins_the_same_on_postgresql() {
    let database = postgres_database();
    joins_only_what_belongs_together(&mut Server::with("", &["--database", &database]));
}

#[test]
fn a_cycle_is_refused_and_a_pipeline_that_feeds_another_stays() {
    let server = Server::start();
    diamond(&server);
    server.write("top.yml", "triggers: [{ upstream: bottom }]\nstages: { a: { run: x } }");
    server.cli("add top.yml").refused("top -> bottom -> left -> top");
    server.cli("remove top").refused("it feeds `left`");
    server.cli("remove bottom").success();
}

#[test]
fn a_pipeline_on_the_same_repository_builds_the_commit_that_its_upstream_built() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    let built = shop.push(&[]);
    let source = "source: { git: shop.git, poll: never }";
    server.add(&format!("name: build\n{source}\nstages: {{ a: {{ run: hold build }} }}"));
    server.add(&format!("name: ship\n{source}\ntriggers: [{{ upstream: build }}]\nstages: {{ a: {{ run: 'true' }} }}"));
    server.cli("trigger build").success();
    shop.push(&[]);
    server.release("build");
    assert_eq!(server.outcome("ship/1"), "passed = passed");
    assert_eq!(server.status("ship/1").commit.unwrap().as_str(), built);
    server.cli("trigger ship --ref main").refused("has not passed on that commit");
}

#[test]
fn a_push_goes_past_an_upstream_on_its_repository_only_if_it_changes_nothing_that_the_upstream_watches() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    shop.push(&[]);
    server.add("source: { git: shop.git, paths: [src], poll: never }\nstages: { a: { run: hold $PIPELINE_RUN } }");
    server.add(
        "name: ship\nsource: { git: shop.git, tags: [v1], poll: never }\ntriggers: [{ upstream: shop }]
stages: { a: { run: 'true' } }",
    );
    let hook = Hook::of(&server);
    let push = |file| {
        let commit = shop.push(&[(file, "")]);
        hook.pushed("heads/main", &commit);
        commit
    };
    let pass = |number: u32, run| {
        server.release(&number.to_string());
        assert_eq!(server.outcome(run), "passed = passed");
    };
    let first = push("src/a");
    pass(1, "ship/1");
    let second = push("src/b");
    let third = push("src/c");
    pass(2, "ship/2");
    pass(3, "ship/3");
    let fourth = push("deploy/script");
    shop.shell(&format!("git push -q origin {second}:refs/tags/v1"));
    assert_has(&hook.pushed("tags/v1", &second), "ship/5");
    let built: Vec<_> =
        server.runs("ship").into_iter().map(|run| (run.commit.unwrap().to_string(), run.upstream["shop"])).collect();
    assert_eq!(built, [(first, 1), (second.clone(), 2), (third, 3), (fourth, 3), (second, 2)]);
}

#[test]
fn in_one_repository_a_commit_and_its_tag_wait_for_every_upstream_that_it_concerns() {
    let server = Server::start();
    let _runner = server.runner("one", &["--slots", "4"]);
    let shop = Repository::new(&server, "shop");
    let side = |name| {
        format!(
            "name: {name}\nsource: {{ paths: [{name}], poll: never }}\nstages: {{ a: {{ run: hold {name}-$PIPELINE_RUN }} }}"
        )
    };
    let bottom = "source: { tags: [v1], poll: never }\ntriggers: [{ upstream: left }, { upstream: right }]
stages: { a: { run: 'true' } }";
    shop.push(&[("left.yml", &side("left")), ("right.yml", &side("right")), (".pipeline.yml", bottom)]);
    for file in ["left.yml", "right.yml", ".pipeline.yml"] {
        server.cli(&format!("add --repo shop.git --file {file}")).success();
    }
    let hook = Hook::of(&server);
    let pass = |runs: &[&str]| {
        for run in runs {
            server.release(&run.replace('/', "-"));
            assert_eq!(server.outcome(run), "passed = passed");
        }
    };
    hook.pushed("heads/main", &shop.push(&[("left/a", ""), ("right/a", "")]));
    pass(&["left/1", "right/1", "shop/1"]);

    // For `right`, only its own file changes.
    let commit = shop.push(&[("left/b", ""), ("right.yml", &format!("{}\n", side("right")))]);
    shop.shell("git push -q origin HEAD:refs/tags/v1");
    assert_has(&hook.pushed("tags/v1", &commit), "it waits");
    pass(&["left/2"]);
    server.cli("trigger shop").refused("not all of its upstream pipelines have passed");
    pass(&["right/2", "shop/2", "shop/3"]);
    let mut built: Vec<_> =
        server.runs("shop").into_iter().skip(1).map(|run| (run.git_ref.unwrap(), run.upstream["right"])).collect();
    built.sort();
    assert_eq!(built, [("refs/heads/main".into(), 2), ("refs/tags/v1".into(), 2)]);
}

#[test]
fn a_push_that_an_upstream_run_has_taken_along_is_not_built_again() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    shop.push(&[]);
    server.add("name: top\nstages: { a: { run: 'true' } }");
    server.add("source: { git: shop.git, poll: never }\ntriggers: [{ upstream: top }]\nstages: { a: { run: 'true' } }");
    let [earlier, _] = [shop.push(&[]), shop.push(&[])];
    server.cli("trigger top").success();
    server.outcome("shop/1");
    assert_has(&Hook::of(&server).pushed("heads/main", &earlier), "built as shop/1");
}

#[test]
fn the_diamond_example_releases_what_both_sides_checked() {
    let mut server = Server::with("", &["--pipelines", project().join("pipelines/diamond").to_str().unwrap()]);
    let _runner = server.runner("one", &[]);
    server.cli("pause publish").success();
    server.cli("trigger catalogue --wait").success();
    assert_eq!(["web-page/1", "price-list/1"].map(|run| server.outcome(run)), ["passed = passed"; 2]);
    server.restart();
    server.cli("resume publish").success();
    assert_eq!(server.outcome("publish/1"), "passed = passed");
    assert_has(&server.log("publish/1", "bundle"), "edition 1");
}
