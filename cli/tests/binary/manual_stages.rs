//! Stages that run only when someone starts them, also at a gate and in a rollback.

use crate::harness::{ADMIN_TOKEN, Server, assert_has, assert_lacks};

#[test]
fn a_manual_stage_is_started_from_the_command_line_or_the_page() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add(
        "stages: { build: { run: 'true' }, load: { needs: build, manual: true, matrix: { N: [1, 2] }, run: 'true' } }",
    );
    server.cli("trigger shop --wait").success();
    assert_eq!(server.outcome("shop/1"), "passed skipped skipped = passed");
    assert!(server.stage("shop/1", "load@1").can_be_started);
    server.cli("start shop/1 build").refused("not a manual stage");

    let start = "/pipelines/shop/runs/1/stages/load%401/start";
    assert_has(&server.page("/pipelines/shop/runs/1"), start);
    server.request("POST", start).token(ADMIN_TOKEN).send().expect(303);
    assert_eq!(server.outcome("shop/1"), "passed passed skipped = passed");
    server.cli("start shop/1 load --wait").success();
    assert_eq!(Vec::from_iter(server.status("shop/1").stages.iter().map(|stage| stage.attempt)), [1, 1, 1]);
    assert_lacks(&server.page("/pipelines/shop/runs/1"), "/start\"");
}

#[test]
fn a_manual_deployment_meets_its_gate_and_a_rollback_repeats_only_what_ran() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.cli("env create live --pipeline shop --approval").success();
    let file = "
stages:
  decide: { run: 'echo GO=yes >> $PIPELINE_OUTPUT' }
  deploy:
    { needs: decide, manual: true, environment: live, only: { variables: { GO: yes } }, run: 'echo $PIPELINE_RUN $PIPELINE_EVENT >> $T/live' }
  wipe: { manual: true, environment: live, run: 'echo wiped >> $T/live' }
  nightly: { only: { events: schedule }, environment: live, run: 'echo nightly >> $T/live' }";
    server.add(file);
    for run in ["shop/1", "shop/2"] {
        server.cli("trigger shop --wait").success();
        server.cli(&format!("start {run} deploy")).success();
        server.await_reason(run, "deploy", "waits for an approval by");
        server.cli(&format!("approve {run} --wait")).success();
    }
    server.cli("env rollback live --wait").success();
    assert_eq!(server.read("live"), "1 manual\n2 manual\n1 manual\n");
}
