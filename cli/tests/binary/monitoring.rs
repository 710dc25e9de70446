//! Settings from variables, logs, metrics and readiness.

use serde_json::{Value, json};

use crate::harness::{ADMIN_TOKEN, BINARY, Sandbox, Server, assert_has, assert_lacks, wait_for};

#[test]
fn a_variable_wins_over_the_file_and_reaches_no_stage_and_a_faulty_one_is_named() {
    let variables = [
        ("PIPELINE_LOCAL_SLOTS", "1"),
        ("PIPELINE_LOCAL_LABELS", "arm, big"),
        ("PIPELINE_RETENTION_COUNT", "7"),
        ("PIPELINE_MAIL_PASSWORD", "12345 \"quoted\" \\"),
        ("PIPELINE_DATA", "not-the-flag"),
        ("PIPELINE_RETENSION_AGE", "1d"),
    ];
    let config =
        "[retention]\ncount = 1\nsize = '1 GiB'\n[mail]\nhost = '127.0.0.1'\nfrom = 'ci@example.org'\nuser = 'ci'";
    let server = Server::with_variables(
        Sandbox::new(),
        BINARY,
        config,
        &[],
        variables.map(|(name, value)| (name.into(), value.into())).into(),
    );
    assert_eq!(
        server.json("admin prune --dry-run")["retention"],
        json!({ "age": null, "count": 7, "size": "1073741824 B" })
    );
    server.add("stages: { a: { runs_on: [arm, big], run: env } }");
    server.cli("trigger shop --wait").success();
    assert_lacks(&server.log("shop/1", "a"), "quoted");
    assert_has(&server.process.stderr(), "did you mean PIPELINE_RETENTION_AGE?");
    assert!(!server.path("not-the-flag").exists());

    for (name, value, refusal) in [
        ("PIPELINE_LIMITS_STAGES", "many", "PIPELINE_LIMITS_STAGES: invalid type: string \"many\", expected a whole"),
        ("PIPELINE_TRUSTED_PROXIES", "127.0.0.1,proxy", "PIPELINE_TRUSTED_PROXIES: invalid IP address"),
        ("PIPELINE_RETENTION_AGE", "6m", "PIPELINE_RETENTION_AGE: `retention.age` must be at least a day"),
        ("PIPELINE_OIDC_ISSUER", "https://example.org", "PIPELINE_OIDC_ISSUER: missing field `client_id`"),
        ("PIPELINE_LOG", "verbose", "must be like `debug`"),
    ] {
        server.run(server.pipeline(&["server", "--listen", "127.0.0.1:0"]).env(name, value)).refused(refusal);
    }
}

#[test]
fn a_request_is_found_in_the_json_log_by_the_id_in_its_answer() {
    let server = Server::with("log_format = 'json'", &[]);
    let refused = server.api("GET", "/pipelines/gone?code=hidden").send().expect(404);
    assert_eq!(refused.json()["request_id"], refused.header("x-request-id"));
    let given =
        |id: &str| server.api("GET", "/whoami").header("x-request-id", id).send().header("x-request-id").to_owned();
    assert_eq!(given("from-the-proxy"), "from-the-proxy");
    assert_ne!(given("\"}{"), "\"}{");

    let line = wait_for("the request's line", || {
        let lines =
            Vec::from_iter(server.process.stderr().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
        lines.into_iter().find(|line| line["span"]["request_id"] == refused.header("x-request-id"))
    });
    assert_eq!(
        [&line["status"], &line["actor"], &line["span"]["path"]],
        [&json!(404), &json!("admin"), &json!("/api/v1/pipelines/gone")]
    );
    ["hidden", ADMIN_TOKEN].iter().for_each(|secret| assert_lacks(&server.process.stderr(), secret));
}

#[test]
fn prometheus_own_parsers_read_the_metrics() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add("stages: { a: { run: 'false' }, b: { run: x, runs_on: gpu } }");
    server.cli("trigger shop").success();
    server.await_break(1, |_| true);
    server.api("BREW", "/made/up").send();
    server.write("metrics", server.page("/metrics"));
    for format in ["parser", "openmetrics.parser"] {
        let script = format!(
            "from prometheus_client.{format} import text_string_to_metric_families as read
for family in read(open('metrics').read()):
    for it in family.samples: print(it.name, *it.labels.values(), int(it.value))"
        );
        let samples = server.run(server.command("python3").args(["-c", &script])).success();
        for sample in [
            "pipeline_breaks_open 1",
            "pipeline_attempts_total failed 1",
            "pipeline_queue_depth gpu false 1",
            "pipeline_http_requests_total POST /api/v1/pipelines/{pipeline}/runs 201 1",
            "pipeline_http_request_duration_seconds_count other other 1",
        ] {
            assert_has(&samples, sample);
        }
    }
}

#[test]
fn a_server_without_its_blobs_is_alive_and_not_ready() {
    let server = Server::start();
    let ask = |path| server.request("GET", path).send();
    assert_eq!(ask("/readyz").expect(200).json()["version"], env!("CARGO_PKG_VERSION"));
    server.shell("mv data/blobs data/away");
    assert_has(ask("/readyz").expect(503).json()["error"].as_str().unwrap(), "blob store");
    ask("/healthz").expect(200);
    server.shell("mv data/away data/blobs");
    ask("/readyz").expect(200);
}
