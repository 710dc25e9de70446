//! A DAG of stages on remote runners.

use serde_json::json;

use crate::harness::{Repository, Server, assert_has, assert_lacks, is_alive, postgres_database, wait_until};

const DIAMOND: &str = r#"
name: shop
stages:
  build:
    run: |
      echo built >> "$T/builds"
      mkdir dist
      cat greeting > dist/app
      head -c 300000 /dev/urandom >> dist/app
    artifacts: { app: dist/ }
  left:
    needs: [build]
    runs_on: [left]
    inputs: [app]
    run: hold both; echo "LEFT=$(sha256sum < dist/app)" >> "$PIPELINE_OUTPUT"
  right:
    needs: [build]
    runs_on: [right]
    inputs: [app]
    run: hold both; echo "RIGHT=$(sha256sum < dist/app)" >> "$PIPELINE_OUTPUT"
  release:
    needs: [left, right]
    inputs: [app]
    run: |
      test "$LEFT" = "$RIGHT"
      test "$LEFT" = "$(sha256sum < dist/app)"
      head -n 1 dist/app
"#;

fn carry_an_artifact_through_a_diamond(server: Server) {
    let _runners = [server.runner("one", &["--label", "left"]), server.runner("two", &["--label", "right"])];
    let repository = Repository::new(&server, "shop");
    repository.push(&[(".pipeline.yml", DIAMOND), ("greeting", "old\n")]);
    server.cli("add --repo shop.git").success();
    let commit = repository.push(&[("greeting", "hello from the new commit\n")]);

    let mut trigger = server.spawn(&mut server.client(&["trigger", "shop", "--wait"]));
    // Neither branch can end before both have started.
    server.reached("both", 2);
    server.release("both");
    assert_eq!(trigger.wait().success().lines().next(), Some("shop/1"));

    let run = server.status("shop/1");
    let [build, left, right, _] = &run.stages[..] else { panic!() };
    assert_eq!(server.outcome("shop/1"), "passed passed passed passed = passed");
    assert_eq!(run.commit.as_ref().unwrap().as_str(), commit);
    assert_eq!((left.runner.as_deref(), right.runner.as_deref()), (Some("one"), Some("two")));
    assert_eq!(server.read("builds"), "built\n");
    assert_eq!((&left.inputs, &right.inputs), (&build.artifacts, &build.artifacts));
    assert_eq!(left.outputs["LEFT"], right.outputs["RIGHT"]);
    for branch in ["left", "right"] {
        assert_has(&server.log("shop/1", branch), &build.artifacts[0].digest.to_string());
    }
    assert_has(&server.log("shop/1", "release"), "hello from the new commit");
}

#[test]
fn a_pushed_commit_is_built_once_and_carried_through_a_diamond_on_two_runners() {
    carry_an_artifact_through_a_diamond(Server::start());
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn the_diamond_passes_on_postgresql_too() {
    let database = postgres_database();
    carry_an_artifact_through_a_diamond(Server::with("", &["--database", &database]));
}

#[test]
fn a_failure_skips_what_follows_and_a_retry_goes_on_with_the_same_artifact() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add(
        r#"
stages:
  build: { run: 'date +%N | tee -a "$T/builds" > app', artifacts: { app: app } }
  test:
    needs: build
    inputs: app
    steps: ['seq 100', 'test -e "$T/mended" || exit 3', 'cat app >> "$T/tested"']
  ship: { needs: test, inputs: app, run: 'cat app >> "$T/shipped"' }
  alarm: { needs: test, when: failed, run: 'true' }"#,
    );
    let failed = server.cli("trigger shop --wait").exits(1);
    assert_has(&failed.stderr, "  100\n  $ test -e");
    assert_lacks(&failed.stderr, "  50\n");
    assert_lacks(&failed.stderr, "\x1b");
    assert_eq!(server.outcome("shop/1"), "passed failed skipped passed = failed");
    assert_eq!(server.stage("shop/1", "test").attempts[0].exit_code, Some(3));
    server.cli("retry shop/1 ship").refused("`ship` cannot run: `test` failed");

    server.write("mended", "");
    server.cli("retry shop/1 test --wait").success();
    assert_eq!(server.outcome("shop/1"), "passed passed passed skipped = passed");
    assert_eq!([server.read("tested"), server.read("shipped")], [server.read("builds"), server.read("builds")]);
    assert_has(&server.cli("logs shop/1 test --attempt 1").success(), "exited with code 3");

    let artifacts = server.stage("shop/1", "build").artifacts;
    server.cli("retry shop/1 build --wait").success();
    assert_eq!(server.stage("shop/1", "build").artifacts, artifacts);
    assert_eq!(server.read("shipped"), server.read("tested"));
    assert_ne!(server.read("shipped"), server.read("builds"));
}

#[test]
fn retries_repeat_a_failing_stage_in_a_fresh_workspace() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add(
        "stages: { flaky: { retries: 2, run: 'test -z \"$(ls -A)\"; touch litter; test $PIPELINE_ATTEMPT = 3' } }",
    );
    server.cli("trigger shop --wait").success();
    let attempts = server.stage("shop/1", "flaky").attempts;
    assert_eq!(
        attempts.iter().map(|attempt| attempt.status.as_str()).collect::<Vec<_>>(),
        ["failed", "failed", "passed"]
    );
    wait_until("the workspaces to go", || server.path("work-one/attempts").read_dir().unwrap().count() == 0);
}

#[test]
fn parameters_reach_steps_as_text_and_the_runners_token_does_not() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add("params: { WHO: nobody, SIZE: 1.20 }\nenv: { A: b }\nstages: { show: { run: 'env > \"$T/env\"' } }");
    let hostile = "WHO=$(touch \"$T/oops\"); 'é'";
    server.run(&mut server.client(&["trigger", "shop", "--wait", "--param", hostile])).success();
    let seen = server.read("env");
    for line in [
        hostile,
        "SIZE=1.20",
        "A=b",
        "CI=true",
        "PIPELINE_NAME=shop",
        "PIPELINE_RUN=1",
        "PIPELINE_STAGE=show",
        "PIPELINE_REF=",
    ] {
        assert!(seen.lines().any(|variable| variable == line), "{line} is not in {seen}");
    }
    assert_lacks(&seen, "pl_");
    assert!(!server.path("oops").exists());
    server.cli("trigger shop --param WHOM=x").refused("no parameter `WHOM`; did you mean `WHO`?");
    assert_eq!(server.cli("trigger shop").success(), "shop/2\n", "a refused trigger takes no number");
}

#[test]
fn a_run_keeps_the_definition_that_it_started_with() {
    let server = Server::start();
    server.add("stages: { old: { run: echo old } }");
    server.cli("trigger shop").success();
    server.add("stages: { new: { run: echo new } }");
    let mut runner = server.runner("one", &["--once"]);
    runner.wait().success();
    assert_has(&server.log("shop/1", "old"), "\nold\n");
}

#[test]
fn a_runner_takes_no_more_than_its_slots() {
    let server = Server::start();
    let _runner = server.runner("one", &["--slots", "2"]);
    server.add("stages: { a: { run: hold it }, b: { run: hold it }, c: { run: hold it } }");
    server.cli("trigger shop").success();
    server.reached("it", 2);
    assert_eq!(server.reason("shop/1", "c"), "waits for a free slot");
    assert_eq!(server.cli("runners --json").json()["runners"][0]["busy"], 2);
    server.release("it");
    assert_eq!(server.outcome("shop/1"), "passed passed passed = passed");
}

#[test]
fn a_time_out_fails_the_stage_and_a_cancel_stops_it() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add("stages: { slow: { run: hold never, timeout: 300ms }, long: { run: hold long }, after: { needs: long, run: 'true' } }");
    server.cli("trigger shop").success();
    let script = server.reached("long", 1);
    wait_until("the time-out", || server.reason("shop/1", "slow") == "timed out after 300ms");
    server.cli("cancel shop/1").success();
    assert_eq!(server.outcome("shop/1"), "failed cancelled cancelled = cancelled");
    assert!(!is_alive(script));
    assert_has(&server.log("shop/1", "long"), "# Cancelled by admin");
    server.cli("cancel shop/1").refused("already ended");
}

#[test]
fn a_log_can_be_followed_while_it_is_written() {
    let server = Server::start();
    server.add("stages: { talk: { run: 'echo first; printf half >&2; hold on; echo second' } }");
    server.cli("trigger shop").success();
    let mut follower = server.spawn(&mut server.client(&["logs", "shop/1", "talk", "--follow"]));
    let _runner = server.runner("one", &[]);
    wait_until("the live log", || follower.stdout().ends_with("\nfirst\nhalf"));
    server.release("on");
    assert_has(&follower.wait().success(), "\nfirst\nhalfsecond\n# Passed");

    let stamped = server.cli("logs shop/1 talk --timestamps").success();
    let time = stamped.lines().find_map(|line| line.strip_suffix(" first")).unwrap();
    let attempt = &server.stage("shop/1", "talk").attempts[0];
    assert!((attempt.started_at..=attempt.finished_at.unwrap()).contains(&time.to_owned().try_into().unwrap()));
    assert_has(&server.cli("logs shop/1 talk --json").success(), r#""kind":"output","text":"first\n""#);
    assert_eq!(server.api("GET", "/pipelines/shop/runs/1/stages/talk/log").send().text, server.log("shop/1", "talk"));
}

#[test]
fn a_finished_log_becomes_one_compressed_blob_that_can_be_paged_and_searched() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server
        .add(r#"stages: { talk: { run: 'seq 200000; n=200000; until [ -e "$T/enough" ]; do n=$((n+1)); echo $n; sleep 0.02; done' } }"#);
    server.cli("trigger shop").success();
    let count = |rows: &str| {
        server.sql(&format!("SELECT COUNT(*) FROM log_chunks WHERE {rows}")).trim().parse::<u32>().unwrap()
    };
    wait_until("short chunks in the database", || count("tail IS NOT NULL") > 5);
    wait_until("the start of the live log to be compressed", || count("compressed_size > 0") > 0);
    server.write("enough", "");
    let blobs = || server.shell("ls data/blobs/logs/0");
    wait_until("one blob", || count("stop > 0") == 1 && blobs().lines().count() == 1);

    let numbers: Vec<usize> = server.log("shop/1", "talk").lines().filter_map(|line| line.parse().ok()).collect();
    assert!(numbers.len() > 200_005 && numbers.iter().copied().eq(1..=numbers.len()));
    let sizes = server.shell("cd data/blobs/logs/0; zstd -dc *.zst | wc -c; cat *.zst | wc -c");
    let sizes = Vec::from_iter(sizes.lines().map(|size| size.parse::<u64>().unwrap()));
    assert!(blobs() == format!("1-0-{}.zst", sizes[0]) && sizes[1] < sizes[0] / 4, "{sizes:?}");
    let found = server.page("/pipelines/shop/runs/1/stages/talk?find=199998");
    assert!(found.contains("199998") && !found.contains("199997"), "{found}");
}

#[test]
fn the_api_triggers_shows_and_pages_runs() {
    let server = Server::start();
    server.add("params: { N: 0 }\nstages: { a: { run: x }, b: { run: x, needs: a } }");
    for number in 1..=3 {
        let run = server
            .api("POST", "/pipelines/shop/runs")
            .json(json!({ "params": { "N": number } }))
            .send()
            .expect(201)
            .json();
        assert_eq!(
            (&run["pipeline"], &run["number"], &run["status"]),
            (&json!("shop"), &json!(number), &json!("queued"))
        );
        assert_eq!(run["stages"][1]["reason"], "waits for `a`");
    }
    let first = server.api("GET", "/pipelines/shop/runs?limit=2").send().json();
    assert_eq!(
        (&first["runs"][0]["number"], &first["runs"][1]["params"]["N"], &first["next"]),
        (&json!(3), &json!("2"), &json!(2))
    );
    let second = server.api("GET", "/pipelines/shop/runs?limit=2&before=2").send().json();
    assert_eq!((&second["runs"][0]["number"], &second["next"]), (&json!(1), &json!(null)));

    for (method, path, body, status, message) in [
        ("POST", "/pipelines/shp/runs", "", 404, "did you mean `shop`?"),
        ("POST", "/pipelines/shop/runs", "{", 400, "line 1 column 1"),
        ("POST", "/pipelines/shop/runs", r#"{"parms": {}}"#, 400, "unknown field `parms`"),
        ("POST", "/pipelines/shop/runs", r#"{"ref": "main"}"#, 400, "has no source"),
        ("POST", "/pipelines", r#"{"text": "stages: {}"}"#, 422, "invalid"),
        ("GET", "/pipelines/shop/runs/9", "", 404, "the latest is shop/3"),
        ("GET", "/pipelines/shop/runs/x", "", 400, "`number`"),
        ("GET", "/pipelines/shop/runs/1/stages/a/log", "", 404, "has not run"),
        ("GET", "/pipelines/%00/runs", "", 404, "no pipeline"),
        ("DELETE", "/pipelines/shop/runs", "", 405, "not allowed"),
    ] {
        assert_has(
            server.api(method, path).body(body).send().expect(status).json()["error"].as_str().unwrap(),
            message,
        );
    }
}
