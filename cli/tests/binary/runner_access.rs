//! What the token of a runner opens, and what it does not.

use pipeline_core::ids::Digest;
use serde_json::{Value, json};

use crate::harness::{Server, assert_has, wait_until};

#[test]
fn a_token_that_is_bound_to_labels_cannot_offer_others() {
    let server = Server::start();
    let token = server.token("builder --role runner --label linux --label docker");
    server.cli_as(&token, "runner --label linux --label production").refused("may not offer `production`");
    let claim = json!({ "runner": runner(&["production"]), "number": 0, "resent": true, "free": 1 });
    server
        .request("POST", "/runner/v1/claim")
        .token(&token)
        .header("pipeline-session", &"s".repeat(32))
        .json(claim)
        .send()
        .expect(403);

    let mut runner = server.start_runner(server.client(&["runner", "--label", "linux"]).env("PIPELINE_TOKEN", &token));
    server.add("stages: { deploy: { run: x } }");
    server.cli("token revoke builder").success();
    // This wakes the claim that the server is holding.
    server.cli("trigger shop").success();
    runner.wait().refused("unknown, revoked or expired");
    assert_eq!(server.stage("shop/1", "deploy").attempt, 0);
}

fn runner(labels: &[&str]) -> Value {
    json!({ "id": Digest::of("id"), "name": "by-hand", "labels": labels, "slots": 1 })
}

#[test]
fn a_runner_reaches_only_its_own_attempt_and_cannot_talk_it_green() {
    let server = Server::with("[limits]\nartifact_size = '10 KiB'", &[]);
    let _runner = server.runner("real", &["--label", "real"]);
    server.add(
        "stages:
  build: { runs_on: real, run: 'echo \"<script>\" | tee a > b.html', artifacts: { given: a, kept: b.html } }
  mine: { runs_on: hand, needs: build, inputs: given, artifacts: { made: x }, run: x, retries: 0 }",
    );
    server.cli("trigger shop").success();
    let token = server.token("r --role runner");
    let call = |session: &str, method: &str, path: &str| {
        server
            .request(method, &format!("/runner/v1{path}"))
            .token(&token)
            .header("pipeline-session", &session.repeat(32))
    };
    wait_until("the build", || server.stage("shop/1", "build").status.is_finished());
    let claim = json!({ "runner": runner(&["hand"]), "number": 0, "resent": false, "free": 1 });
    assert_eq!(call("a", "POST", "/claim").json(claim).send().json()["assignments"][0]["id"], 2);

    call("a", "GET", "/attempts/2/inputs/given").send().expect(200);
    call("a", "GET", "/attempts/2/inputs/kept").send().expect(403);
    call("a", "GET", "/attempts/2/fleets/any").send().expect(403);
    call("b", "GET", "/attempts/2/inputs/given").send().expect(409);
    call("a", "PUT", "/attempts/1/log?offset=0").body("x\n").send().expect(409);
    call("a", "PUT", "/attempts/2/log?offset=5").body("x\n").send().expect(400);
    let upload = |name: &str| call("a", "PUT", &format!("/attempts/2/artifacts/{name}?digest={}", Digest::of("bytes")));
    upload("kept").body("bytes").send().expect(403);
    upload("made").body(vec![0; 11_000]).send().expect(413);
    assert_has(&upload("made").body("other bytes").send().expect(400).text, "has the digest");
    let report = json!({ "status": "passed", "outputs": {}, "log_size": 0, "log_tail": "" });
    for _ in 0..2 {
        call("a", "POST", "/attempts/2/finish").json(report.clone()).send().expect(204);
    }
    assert_has(&server.reason("shop/1", "mine"), "artifact `made` did not reach the server");
    call("a", "GET", "/attempts/2/inputs/given").send().expect(409);
    assert_has(
        &server.request("POST", "/runner/v0/hello").token(&token).send().expect(404).text,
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
    let server = Server::start();
    server.add(
        r##"
stages:
  bash: { run: "#!/bin/bash\nif [[ 'a' == a ]]; then exit 7; fi" }
  cached: { cache: { paths: deps, key: lock }, run: x }
  excluding: { artifacts: { app: [dist, "!dist/tmp"] }, run: x }
  limited: { steps: [{ migrate: { url: x, path: db, lock_timeout: 5s } }] }"##,
    );
    server.cli("trigger shop").success();
    let claim = json!({ "runner": runner(&[]), "number": 0, "resent": false, "free": 4 });
    let call = server.request("POST", "/runner/v1/claim").token(&server.token("r --role runner"));
    let given = call.header("pipeline-session", &"s".repeat(32)).json(claim).send().json()["assignments"].take();
    let script = given[0]["steps"][0]["action"]["run"].as_str().unwrap();
    server.run(server.command("sh").args(["-ec", script])).exits(7);
    assert_has(&given[1]["notes"].to_string(), "restores caches as newer than the sources");
    assert_has(&server.reason("shop/1", "excluding"), "is too old to leave out `!dist/tmp`");
    assert_has(&server.reason("shop/1", "limited"), "is too old to migrate with `lock_timeout`");
}
