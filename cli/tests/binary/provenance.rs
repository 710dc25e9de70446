//! Tracing an artifact, and its signed statement.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::harness::{Repository, Server, assert_has, wait_until};

#[test]
fn an_artifact_is_traced_to_its_maker_and_its_statement_is_checked_without_a_server() {
    let mut server = Server::start();
    let _runner = server.runner("one", &[]);
    let file = "source: { poll: never }\nstages:
  build: { reuse: true, run: echo 1 > app, artifacts: { app: app } }
  test: { needs: build, inputs: app, run: 'true' }";
    let commit = Repository::new(&server, "shop").push(&[(".pipeline.yml", file)]);
    server.cli("add --repo shop.git").success();
    server.cli("env create live --pipeline site").success();
    server.add("name: site\ntriggers: [{ upstream: shop }]\nstages: { ship: { environment: live, inputs: shop/app, run: 'true' } }");
    for number in 1..=2 {
        server.cli("trigger shop --wait").success();
        wait_until("the fed run", || server.runs("site").len() == number);
        server.outcome(&format!("site/{number}"));
    }
    let trace = server.json("artifact trace shop/2 app");
    assert_eq!(
        [&trace["run"]["number"], &trace["runner"], &trace["commit"]],
        [&json!(1), &json!("one"), &json!(commit)]
    );
    let passages: Vec<_> =
        trace["stages"].as_array().unwrap().iter().map(|it| format!("{} {}", it["stage"], it["deployed"])).collect();
    assert_eq!(passages.join(", ").replace('"', ""), "test false, ship false, test false, ship true");
    assert_has(&server.cli("artifact trace shop/2 app").success(), "live, in place");
    assert_has(&server.page("/pipelines/shop/runs/2/artifacts/app"), "Is deployed");

    let exported = server.cli("artifact trace shop/2 app --export").success();
    server.write("app.json", &exported);
    server.write("app.tar", server.api("GET", "/pipelines/shop/runs/2/artifacts/app").send().text);
    server.cli("secret rotate-key").success();
    server.write("key.pem", server.cli("artifact key").success());
    server.process.kill();

    let statement = server.json("artifact verify app.json --archive app.tar");
    assert_eq!(statement["subject"][0]["digest"]["sha256"], trace["artifact"]["digest"]);
    assert_eq!(statement["predicate"]["buildDefinition"]["resolvedDependencies"][0]["digest"]["gitCommit"], commit);
    assert_has(&server.cli("artifact verify app.json --archive key.pem").exits(1).stderr, "is not about");

    let mut envelope: Value = serde_json::from_str(&exported).unwrap();
    let decoded = |value: &Value| STANDARD.decode(value.as_str().unwrap()).unwrap();
    let payload = String::from_utf8(decoded(&envelope["payload"])).unwrap();
    server.write("signed", format!("DSSEv1 28 application/vnd.in-toto+json {} {payload}", payload.len()));
    server.write("signature", decoded(&envelope["signatures"][0]["sig"]));
    server.shell("openssl pkeyutl -verify -pubin -inkey key.pem -rawin -in signed -sigfile signature");

    envelope["payload"] = STANDARD.encode(payload.replace(&commit, &"0".repeat(40))).into();
    server.write("forged.json", envelope.to_string());
    assert_has(&server.cli("artifact verify forged.json").exits(1).stderr, "the signature does not fit");
    server.shell("rm -r .config/pipeline/keys");
    assert_has(&server.cli("artifact verify app.json").exits(1).stderr, "not known here");
    server.cli("artifact verify app.json --key key.pem").success();
}
