//! What the server lets a runner do, and what it gives to older runners.

use std::process::Command;

use pipeline_core::ids::Digest;
use serde_json::json;

use crate::harness::{ADMIN_TOKEN, TestServer, assert_has};

#[test]
fn a_runner_reaches_only_its_own_attempt_and_cannot_talk_it_green() {
    let server = TestServer::with("[limits]\nartifact_size = '10 KiB'");
    server.add(
        "stages:
  build: { run: x, artifacts: { given: a, kept: b.html } }
  mine: { needs: build, inputs: given, artifacts: { made: x }, run: x, retries: 0 }",
    );
    server.trigger();
    let mut other = server.runner("other", &[]);
    other.pass("build");
    let mut runner = server.runner("own", &[]);
    assert_eq!(runner.take("mine").id.0, 2);

    runner.request("GET", "/attempts/2/inputs/given").send().expect(200);
    runner.request("GET", "/attempts/2/inputs/kept").send().expect(403);
    runner.request("GET", "/attempts/2/fleets/any").send().expect(403);
    other.request("GET", "/attempts/2/inputs/given").send().expect(409);
    runner.request("PUT", "/attempts/1/log?offset=0").body("x\n").send().expect(409);
    runner.request("PUT", "/attempts/2/log?offset=5").body("x\n").send().expect(400);
    let upload =
        |name: &str| runner.request("PUT", &format!("/attempts/2/artifacts/{name}?digest={}", Digest::of("bytes")));
    upload("kept").body("bytes").send().expect(403);
    upload("made").body(vec![0; 11_000]).send().expect(413);
    assert_has(&upload("made").body("other bytes").send().expect(400).text, "has the digest");
    let report = json!({ "status": "passed", "outputs": {}, "log_size": 0, "log_tail": "" });
    for _ in 0..2 {
        runner.request("POST", "/attempts/2/finish").json(report.clone()).send().expect(204);
    }
    assert_has(&server.reason(1, "mine"), "artifact `made` did not reach the server");
    runner.request("GET", "/attempts/2/inputs/given").send().expect(409);
    assert_has(
        &server.request("POST", "/runner/v0/hello").token(ADMIN_TOKEN).send().expect(404).text,
        "version of the protocol",
    );

    let download = server.api("GET", "/pipelines/shop/runs/1/artifacts/kept").send().expect(200);
    assert!(
        download.header("content-disposition").starts_with("attachment")
            && download.header("content-security-policy").starts_with("sandbox")
    );
    assert_eq!(
        [download.header("content-type"), download.header("x-content-type-options")],
        ["application/x-tar", "nosniff"]
    );
}

#[test]
fn a_runner_of_version_0_1_0_is_given_only_what_it_gets_right() {
    let server = TestServer::start();
    server.add(
        r##"
stages:
  bash: { run: "#!/bin/bash\nif [[ 'a' == a ]]; then exit 7; fi" }
  cached: { cache: { paths: deps, key: lock }, run: x }
  excluding: { artifacts: { app: [dist, "!dist/tmp"] }, run: x }
  limited: { steps: [{ migrate: { url: x, path: db, lock_timeout: 5s } }] }
  cleaning: { steps: [x, { run: y, when: always }] }
  expanding: { env: { A: { expand: "${CI}" } }, run: x }
  piping: { shell: bash, run: "false | true" }
  compile: { steps: [puppet_compile: {}] }
  make: { steps: [provision: { fleet: a, provider: docker, hosts: { certname: a } }] }
  apply: { steps: [puppet_apply: { fleet: a }] }"##,
    );
    server.trigger();
    let runner = server.runner("old", &[]);
    let claim = json!({ "runner": runner.claim.runner, "number": 0, "resent": false, "free": 16 });
    let given = runner.request("POST", "/claim").json(claim).send().json()["assignments"].take();
    let script = given[0]["steps"][0]["action"]["run"].as_str().unwrap();
    assert_eq!(Command::new("sh").args(["-ec", script]).status().unwrap().code(), Some(7));
    assert_has(&given[1]["notes"].to_string(), "restores caches as newer than the sources");
    assert_has(&server.reason(1, "excluding"), "is too old to leave out `!dist/tmp`");
    assert_has(&server.reason(1, "limited"), "is too old to migrate with `lock_timeout`");
    assert_has(&server.reason(1, "cleaning"), "is too old to run a stage with `when` on a step");
    assert_has(&server.reason(1, "expanding"), "is too old to run a stage with `expand`");
    let script = given[2]["steps"][0]["action"]["run"].as_str().unwrap();
    assert_eq!(Command::new("sh").args(["-ec", script]).status().unwrap().code(), Some(1));
    assert_has(&server.reason(1, "compile"), "is too old to run `puppet_compile`");
    assert_has(&server.reason(1, "apply"), "is too old to give hosts their `certname`");
}
