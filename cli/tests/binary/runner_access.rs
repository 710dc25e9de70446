//! What the token of a runner opens, and what it does not.

use pipeline_core::ids::Digest;
use serde_json::{Value, json};

use crate::harness::Server;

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
