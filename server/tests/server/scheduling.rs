//! Which stage goes to which runner, and what follows from the way it ends.

use pipeline_core::run::Status;
use serde_json::json;

use crate::harness::{TestServer, assert_has, wait_until};

#[test]
fn a_stage_goes_only_to_a_runner_with_its_labels_and_gets_the_artifacts_that_it_names() {
    let server = TestServer::start();
    server.add(
        "stages:
  build: { run: x, artifacts: { app: x, docs: y } }
  deploy: { run: x, needs: build, inputs: app, runs_on: production }",
    );
    server.trigger();
    let mut plain = server.runner("plain", &[]);
    plain.pass("build");
    assert!(plain.poll().is_empty());
    let attempt = server.runner("labelled", &["production"]).take("deploy");
    assert_eq!(Vec::from_iter(attempt.inputs.iter().map(|input| input.name.as_str())), ["app"]);
}

#[test]
fn a_failure_skips_what_follows_and_a_retry_runs_it() {
    let server = TestServer::start();
    server.add("stages: { test: { run: x }, release: { run: x, needs: test } }");
    server.trigger();
    let mut runner = server.runner("one", &[]);
    runner.fail("test");
    assert_eq!(server.statuses(1), "failed skipped = failed");
    server.post("/pipelines/shop/runs/1/stages/test/retry", json!({}));
    runner.pass("test");
    runner.pass("release");
    assert_eq!(server.statuses(1), "passed passed = passed");
}

#[test]
fn a_heartbeat_carries_a_cancel_to_the_runner() {
    let server = TestServer::start();
    server.add("stages: { test: { run: x } }");
    server.trigger();
    let mut runner = server.runner("one", &[]);
    let attempt = runner.take("test");
    let cancelled_by = || {
        let heartbeat = runner.request("POST", &format!("/attempts/{}/heartbeat", attempt.id));
        heartbeat.json(json!({ "urgent": true, "stopping": false })).send().expect(200).json()["cancelled_by"].take()
    };
    assert_eq!(cancelled_by(), json!(null));
    server.post("/pipelines/shop/runs/1/cancel", json!({}));
    assert_eq!(cancelled_by(), "admin");
    runner.finish(&attempt, json!({ "status": "cancelled" }));
    assert_eq!(server.statuses(1), "cancelled = cancelled");
}

#[test]
fn a_silent_runner_loses_its_attempt_and_its_late_result_is_refused() {
    let server = TestServer::with("lease = '1s'");
    server.add("stages: { test: { run: x, retries: 0 } }");
    server.trigger();
    let mut runner = server.runner("silent", &[]);
    let attempt = runner.take("test");
    wait_until("the lease to run out", || server.stage(1, "test").status == Status::Errored);
    assert_has(&server.reason(1, "test"), "silent");
    let report = json!({ "status": "passed", "outputs": {}, "log_size": 0, "log_tail": "" });
    runner.request("POST", &format!("/attempts/{}/finish", attempt.id)).json(report).send().expect(409);
    assert_eq!(server.statuses(1), "errored = errored");
}
