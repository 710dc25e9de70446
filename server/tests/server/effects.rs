//! The effects of a change to a run are stored with the change, so they can be read as soon as it is answered.

use serde_json::json;

use crate::harness::{TestServer, assert_has, assert_lacks, wait_until};

#[test]
fn a_failed_stage_opens_a_break_and_its_next_pass_closes_the_break() {
    let server = TestServer::start();
    server.add("stages: { test: { run: x } }");
    let mut runner = server.runner("one", &[]);
    server.trigger();
    runner.fail("test");
    let opened = server.get("/breaks/1");
    assert_eq!(opened["stage"], "test");
    assert!(opened["closed_at"].is_null());

    server.trigger();
    runner.fail("test");
    server.api("GET", "/breaks/2").send().expect(404);

    server.trigger();
    runner.pass("test");
    assert!(!server.get("/breaks/1")["closed_at"].is_null());
}

#[test]
fn a_stage_is_recorded_as_a_deployment_only_after_its_approval() {
    let server = TestServer::start();
    server.api("PUT", "/environments/production").json(json!({ "pipelines": ["shop"] })).send().expect(200);
    server.add("stages: { release: { run: x, environment: production, approval: required } }");
    server.trigger();
    let mut runner = server.runner("one", &[]);
    wait_until("the gate", || server.statuses(1) == "blocked = blocked");
    assert!(runner.poll().is_empty());
    let history = || server.get("/environments/production")["history"].to_string();
    assert_lacks(&history(), "shop");

    server.post("/pipelines/shop/runs/1/approve", json!({}));
    runner.pass("release");
    assert_has(&history(), r#""status":"passed""#);
}
