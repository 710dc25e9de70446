//! Runners behind a reverse proxy.

use crate::harness::{Nginx, Process, Repository, Server, assert_has};

fn runner_behind(server: &Server, nginx: &Nginx) -> Process {
    server.start_runner(server.runner_command("far", &[]).env("PIPELINE_URL", &nginx.url))
}

const LARGE: &str = r#"
stages:
  build:
    cache: { paths: deps/, key: stages.yml }
    reports: { junit: report.xml }
    artifacts: { app: app }
    run: |
      test -d deps || { mkdir deps; head -c 2M /dev/urandom > deps/x; }
      head -c 3M /dev/urandom > app; echo "SUM=$(cksum < app)" >> "$PIPELINE_OUTPUT"
      seq 300000
      trace=$(printf %07000d 0)
      { echo '<testsuite>'; seq -f "<testcase name='t%g'><failure>$trace</failure></testcase>" 200; echo '</testsuite>'; } > report.xml
  use: { needs: build, inputs: app, run: 'test "$(cksum < app)" = "$SUM"' }"#;

#[test]
fn large_artifacts_caches_logs_and_reports_pass_through_a_stock_nginx() {
    for limit in ["", "client_max_body_size 100k;"] {
        let server = Server::start();
        let nginx = Nginx::before(&server, limit);
        let _runner = runner_behind(&server, &nginx);
        // The fragment's folder puts a slash into the artifact's name.
        let file = "source: { poll: never }\ninclude: apps/web/stages.yml";
        Repository::new(&server, "shop").push(&[(".pipeline.yml", file), ("apps/web/stages.yml", LARGE)]);
        server.cli("add --repo shop.git").success();
        for _ in 0..2 {
            server.cli("trigger shop --wait").success();
        }
        let log = server.log("shop/2", "apps/web:build");
        ["Restored the cache", "\n299999\n300000\n", "was sent in parts"]
            .iter()
            .for_each(|part| assert_has(&log, part));
        assert_eq!(server.json("tests show shop/2 apps/web:build")["failed"], 200);
        assert_eq!(server.shell("ls data/blobs/parts"), "");
    }
}

#[test]
fn a_refusal_that_would_be_repeated_ends_the_stage_at_once() {
    for (rule, reason) in [
        ("location ~ /artifacts/ { return 403; }", "deliver the artifact `app`"),
        ("client_max_body_size 8k;", "413 Payload Too Large"),
    ] {
        let server = Server::start();
        let nginx = Nginx::before(&server, rule);
        let _runner = runner_behind(&server, &nginx);
        server.add(
            "stages: { a: { retries: 3, run: 'echo >> $T/ran; head -c 2M /dev/urandom > app', artifacts: { app: app } } }",
        );
        server.cli("trigger shop --wait").exits(1);
        assert_eq!(server.outcome("shop/1"), "errored = errored");
        assert_has(&server.reason("shop/1", "a"), reason);
        assert_has(&server.log("shop/1", "a"), "check any proxy in front of the server");
        assert_eq!(server.read("ran"), "\n");
    }
}
