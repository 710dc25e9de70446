//! `allow_failure`, the steps that clean up, and the artifacts of failed attempts.

use crate::harness::{Repository, Sandbox, Server, assert_has, assert_lacks, is_alive, wait_until};

#[test]
fn an_allowed_failure_is_a_warning_everywhere_opens_no_break_and_is_not_reused() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    Repository::new(&server, "shop").push(&[("code", "")]);
    let file = "
source: { git: shop.git, poll: never }
stages:
  lint: { allow_failure: true, reuse: true, run: 'test -e $T/clean' }
  ship: { needs: lint, run: 'true' }";
    server.add(file);
    assert_has(&server.cli("trigger shop --wait").success(), "shop/1 passed with a warning");
    assert_eq!(server.outcome("shop/1"), "failed passed = passed");
    let run = server.json("status shop/1");
    assert_eq!((&run["allowed_failures"][0], &run["stages"][0]["allowed_failure"]), (&"lint".into(), &true.into()));
    for page in ["/", "/radiator", "/pipelines/shop", "/pipelines/shop/runs/1", "/pipelines/shop/runs/1/stages/lint"] {
        assert_has(&server.page(page), "failed (allowed)");
    }
    assert_has(&server.page("/pipelines/shop/runs/1/stream"), "passed with a warning");
    assert_eq!(server.answer("/radiator")["tiles"][0]["light"], "amber");
    assert_eq!(server.answer("/breaks?all=true")["breaks"], serde_json::json!([]));

    server.write("clean", "");
    server.cli("trigger shop --wait").success();
    assert!(server.stage("shop/2", "lint").reused_from().is_none());
    assert_eq!(server.answer("/radiator")["tiles"][0]["light"], "green");
}

#[test]
fn allowing_a_broken_stage_to_fail_closes_its_break_without_calling_it_fixed() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add("stages: { lint: { run: 'false' } }");
    server.cli("trigger shop --wait").exits(1);
    server.await_break(1, |it| it.open);
    server.add("stages: { lint: { run: 'false', allow_failure: true } }");
    server.cli("trigger shop --wait").success();
    assert!(server.await_break(1, |it| !it.open).fixed_by.is_none());
}

#[test]
fn steps_clean_up_after_a_failure_or_a_time_out_while_background_processes_still_run() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let stage = |name: &str, keys: &str, step: &str| {
        format!(
            "  {name}:
    {keys}
    steps:
      - 'sleep 600 & echo SERVER=$! >> $PIPELINE_OUTPUT'
      - {step}
      - echo \"went\" on
      - {{ when: failed, run: 'kill -0 $SERVER; echo \"saw\" the failure; exit 9' }}
      - {{ when: always, run: 'echo \"cleaned\" up' }}\n"
        )
    };
    let hangs = "sleep 600";
    let stages = [
        stage("passes", "retries: 0", "'true'"),
        stage("fails", "retries: 0", "exit 3"),
        stage("slow-stage", "timeout: 3s", hangs),
        stage("slow-step", "retries: 0", &format!("{{ timeout: 1s, run: {hangs} }}")),
    ];
    server.add(&format!("stages:\n{}", stages.concat()));
    server.cli("trigger shop --wait").exits(1);
    assert_eq!(server.outcome("shop/1"), "passed failed failed failed = failed");
    assert_lacks(&server.log("shop/1", "passes"), "saw the failure");
    assert_has(&server.log("shop/1", "passes"), "cleaned up");
    for (stage, reason) in
        [("fails", "code 3"), ("slow-stage", "timed out after 3s"), ("slow-step", "timed out after 1s")]
    {
        let log = server.log("shop/1", stage);
        assert!(log.contains("saw the failure") && log.contains("cleaned up") && !log.contains("went on"), "{log}");
        assert_has(&server.reason("shop/1", stage), reason);
    }
}

#[test]
fn a_step_that_cleans_up_and_fails_or_hangs_fails_the_stage() {
    let sandbox = Sandbox::new();
    sandbox.write("a.yml", "stages: { a: { steps: ['true', { when: always, timeout: 1s, run: sleep 600 }] } }");
    let ran = sandbox.run(&mut sandbox.pipeline(&["run", "a.yml"]));
    assert_eq!(ran.code, Some(1));
    assert_has(&ran.stderr, "`sleep 600` timed out after 1s");
}

#[test]
fn a_cancel_lets_the_steps_clean_up_and_a_forced_cancel_stops_those_too() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let file = "
stages:
  test:
    steps:
      - echo seen > shot; hold work
      - { when: always, run: 'hold clean-$PIPELINE_RUN; echo \"cleaned\" up' }
    artifacts: { shots: { paths: shot, when: always } }";
    server.add(file);
    for number in [1, 2] {
        server.cli("trigger shop").success();
        let working = server.reached("work", number);
        server.cli(&format!("cancel shop/{number}")).success();
        server.reached(&format!("clean-{number}"), 1);
        assert!(!is_alive(working));
    }
    server.release("clean-1");
    assert_eq!(server.outcome("shop/1"), "cancelled = cancelled");
    assert_has(&server.log("shop/1", "test"), "cleaned up");
    assert_has(&server.cli("artifact list shop/1 shots").success(), "shot");

    let cleaning = server.reached("clean-2", 1);
    server.cli("cancel shop/2 --force").success();
    assert_eq!(server.outcome("shop/2"), "cancelled = cancelled");
    wait_until("the step to end", || !is_alive(cleaning));
    assert_lacks(&server.log("shop/2", "test"), "cleaned up");
}

#[test]
fn an_artifact_of_a_failed_attempt_belongs_to_that_attempt() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.cli("env create live --pipeline shop").success();
    let file = "
stages:
  build:
    run: 'mkdir out; echo attempt $PIPELINE_ATTEMPT | tee out/app out/x.tmp shot; test $PIPELINE_ATTEMPT = 2'
    artifacts:
      app: { paths: out/, exclude: '**/*.tmp', when: always }
      shots: { paths: [shot, missing], when: failed }
      extra: { paths: none, optional: true }
  report: { needs: build, when: always, inputs: [app, extra], run: 'cat out/*' }
  deploy: { needs: build, when: always, inputs: app, environment: live, run: 'cat out/app || echo \"no\" app' }";
    server.add(file);
    assert_eq!(server.outcome(server.cli("trigger shop").success().trim()), "failed passed passed = failed");
    assert_eq!(server.log("shop/1", "report").matches("\nattempt 1").count(), 1);
    assert_has(&server.log("shop/1", "deploy"), "no app");
    assert!(server.stage("shop/1", "build").artifacts.is_empty());
    server.cli("artifact trace shop/1 app").refused("comes from a failed attempt");

    server.cli("retry shop/1 build --wait").success();
    assert_has(&server.log("shop/1", "deploy"), "\nattempt 2\n");
    for (options, path, content) in
        [("app", "out/app", 2), ("app --attempt 1", "out/app", 1), ("shots --attempt 1", "shot", 1)]
    {
        server.shell("rm -rf got");
        server.cli(&format!("artifact get shop/1 {options} --out got")).success();
        assert_eq!(server.read(&format!("got/{path}")), format!("attempt {content}\n"));
    }
    server.cli("artifact get shop/1 shots --out none").refused("has no artifact `shots`");
    assert_has(&server.page("/pipelines/shop/runs/1/stages/build"), "artifacts/shots?attempt=1");
    assert_has(&server.page("/pipelines/shop/runs/1/artifacts/shots?attempt=1"), "attempt=1");
}
