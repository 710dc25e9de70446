//! Pipelines that feed pipelines.

use crate::harness::{Repository, Server, assert_has, postgres_database, project};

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
fn a_diamond_joins_the_same_on_postgresql() {
    let Some(database) = postgres_database() else { return };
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
    server.cli("trigger ship --ref main").refused("were built from that commit");
}

#[test]
fn the_diamond_example_releases_what_both_sides_checked() {
    let server = Server::with("", &["--pipelines", project().join("pipelines/diamond").to_str().unwrap()]);
    let _runner = server.runner("one", &[]);
    server.cli("trigger catalogue --wait").success();
    assert_eq!(server.outcome("publish/1"), "passed = passed");
    assert_has(&server.log("publish/1", "bundle"), "edition 1");
}
