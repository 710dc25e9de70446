//! Runs expire, and their blobs go, but never those that are still needed.

use serde_json::json;

use crate::harness::{
    ADMIN_TOKEN, BINARY, Repository, Sandbox, Server, assert_has, is_started, postgres_database, project, wait_until,
};

const BUILD: &str = "build: { run: 'seq 3000; echo $PIPELINE_RUN > n', artifacts: { app: n } }";

fn on_both_databases(test: impl Fn(Server)) {
    test(Server::on_sqlite(Sandbox::new(), BINARY));
    if is_started("PIPELINE_TEST_POSTGRES") {
        let database = postgres_database();
        test(Server::with_variables(Sandbox::new(), BINARY, "", &[], [("PIPELINE_DATABASE".into(), database)].into()));
    }
}

fn kept(server: &Server, pipeline: &str) -> Vec<i64> {
    server.runs(pipeline).iter().filter(|run| run.expired_at.is_none()).map(|run| run.number).collect()
}

fn blobs(server: &Server, kind: &str) -> usize {
    server.shell(&format!("find data/blobs -type f -path '*/{kind}/*'")).lines().count()
}

#[test]
fn what_is_deployed_pinned_open_or_to_be_rolled_back_to_outlasts_any_policy() {
    on_both_databases(|server| {
        let _runner = server.runner("one", &[]);
        server.add(
            "stages:
  build: { run: 'seq 3000; echo $PIPELINE_RUN > n; head -c 200000 /dev/urandom > big', artifacts: { app: [n, big] } }
  release: { needs: build, inputs: app, environment: live, run: cat n }",
        );
        server.cli("env create live --pipeline shop").success();
        // 1 to 6 are deployed one after the other, 7 and 9 only built, and 8 waits at a gate.
        (1..=6).for_each(|_| drop(server.cli("trigger shop --wait").success()));
        for line in [
            "trigger shop --to build --wait",
            "env set live --approval",
            "trigger shop",
            "trigger shop --to build --wait",
            "pin shop/1",
        ] {
            server.cli(line).success();
        }
        server.await_reason("shop/8", "release", "approval");

        for (limit, least) in [("--age 6m", "a day"), ("--count 0", "1"), ("--size 200", "1 MiB")] {
            server.cli(&format!("admin prune {limit}")).refused(&format!("must be at least {least};"));
        }
        assert_eq!(
            server.cli("admin prune --size 1MiB --dry-run").success().lines().take(2).collect::<Vec<_>>(),
            ["shop/2", "shop/7"]
        );
        assert_eq!((kept(&server, "shop").len(), blobs(&server, "artifacts")), (9, 9));
        assert_eq!(server.json("admin prune --size 1MiB")["expired"], 2);
        assert_eq!((kept(&server, "shop"), blobs(&server, "artifacts")), (vec![1, 3, 4, 5, 6, 8, 9], 7));
        assert_eq!(server.admin("verify --json").json()["files"], 7 + blobs(&server, "logs"));

        assert_eq!(server.outcome("shop/2"), "passed passed = passed");
        assert_has(&server.log("shop/2", "build"), "Retention has removed this log");
        assert_has(&server.page("/pipelines/shop/runs/2"), "<dt>Expired</dt>");
        for line in
            ["artifact get shop/2 app --out a", "retry shop/2 release", "env rollback live --to 2", "pin shop/2"]
        {
            server.cli(line).refused("shop/2 has expired");
        }
        assert_eq!(server.json("artifact trace shop/2 app")["stage"], "build");
        assert_has(&server.cli("audit").success(), "shop/2, shop/7");

        server.cli("cancel shop/8 --wait").success();
        for (run, back_to) in [("shop/10", "5"), ("shop/11", "4"), ("shop/12", "3")] {
            server.cli("env rollback live --wait").success();
            assert_has(&server.log(run, "release"), &format!("\n{back_to}\n"));
        }
        server.cli("remove shop --yes").success();
        server.cli("admin prune").success();
        assert_eq!((blobs(&server, "artifacts"), blobs(&server, "logs")), (0, 0));
    });
}

#[test]
fn a_run_keeps_the_bytes_that_it_reused_or_was_fed_when_their_maker_expires() {
    on_both_databases(|server| {
        let _runner = server.runner("one", &[]);
        let same = "same: { run: echo same > s, artifacts: { same: s }, reuse: true }";
        Repository::new(&server, "shop")
            .push(&[(".pipeline.yml", &format!("source: {{ poll: never }}\nstages:\n  {BUILD}\n  {same}"))]);
        server.cli("add --repo shop.git").success();
        server.add("name: docs\ntriggers: [{ upstream: shop }]\nstages: { a: { inputs: shop/app, run: cat n } }");
        for number in 1..=2 {
            server.cli("trigger shop --wait").success();
            server.outcome(&format!("docs/{number}"));
        }
        server.cli("pause docs").success();
        server.cli("trigger shop --wait").success();

        // As a database from before that table gets its rows.
        let kind = if server.path("data/pipeline.db").exists() { "sqlite" } else { "postgres" };
        let migration = std::fs::read_to_string(project().join(format!("migrations/{kind}/0011_operations.sql")));
        server.sql("DELETE FROM handed_artifacts");
        server.sql(migration.unwrap().split(';').find(|it| it.contains("INSERT INTO handed")).unwrap());

        server.sql("UPDATE stages SET finished_at = 1 WHERE name <> 'a'");
        assert_eq!(server.json("admin prune --age 30d")["runs"], json!([{ "pipeline": "shop", "number": 1 }]));
        server.cli("retry docs/1 a --wait").success();
        server.cli("artifact get shop/3 same --out fetched").success();
        assert_eq!(blobs(&server, "artifacts"), 4);
        server.cli("admin prune --count 1").success();
        assert_eq!(
            (kept(&server, "shop"), kept(&server, "docs"), blobs(&server, "artifacts")),
            (vec![2, 3], vec![2], 3)
        );

        server.cli("trigger shop --wait").success();
        assert_has(server.stage("shop/4", "same").not_reused().unwrap(), "no passed attempt");
    });
}

#[test]
fn an_upload_waits_for_a_deletion_of_its_bytes_and_a_deletion_for_an_upload_or_a_backup() {
    on_both_databases(|server| {
        let _runner = server.runner("one", &[]);
        server.add("params: { TEXT: a }\nstages: { build: { run: 'echo $TEXT > n; [ $TEXT != c ] || hold c', artifacts: { app: n } } }");
        ["a", "b"]
            .iter()
            .for_each(|text| drop(server.cli(&format!("trigger shop --wait --param TEXT={text}")).success()));
        let digest = server.stage("shop/1", "build").artifacts[0].digest;
        let is_there = || server.shell(&format!("find data/blobs -name {digest}.zst")).lines().count() == 1;

        server.sql("INSERT INTO blob_holds VALUES ('backup', 9999999999999)");
        server.cli("admin prune --count 1").success();
        assert_eq!((kept(&server, "shop"), is_there()), (vec![2], true));
        server.sql("DELETE FROM blob_holds");

        // As if the running attempt had begun to send the same bytes.
        server.cli("trigger shop --param TEXT=c").success();
        server.reached("c", 1);
        server
            .sql(&format!("INSERT INTO loose_artifacts (digest, attempt_id) SELECT '{digest}', MAX(id) FROM attempts"));
        server.cli("admin prune").success();
        assert!(is_there());
        server.release("c");
        server.outcome("shop/3");
        server.cli("admin prune").success();
        assert!(!is_there());

        // As if a sweep were in the middle of deleting them.
        server.sql(&format!("INSERT INTO loose_artifacts (digest, deleting_until) VALUES ('{digest}', 9999999999999)"));
        // A second sweep leaves that one's mark alone.
        server.cli("admin prune").success();
        server.cli("trigger shop").success();
        wait_until("the upload to be put off", || server.process.stderr().contains("is being deleted"));
        assert!(!is_there());
        server.sql("DELETE FROM loose_artifacts WHERE deleting_until > 0");
        assert_eq!((server.outcome("shop/4").as_str(), is_there()), ("passed = passed", true));
    });
}

#[test]
fn the_same_bytes_are_built_again_and_again_while_pruning_goes_on() {
    on_both_databases(|server| {
        let _runner = server.runner("one", &["--slots", "4"]);
        server.add("stages:\n  build: { run: 'echo $((PIPELINE_RUN % 3)) > n', artifacts: { app: n } }\n  use: { needs: build, inputs: app, run: cat n, retries: 0 }");
        std::thread::scope(|scope| {
            let builder = scope.spawn(|| (0..15).for_each(|_| drop(server.cli("trigger shop --wait").success())));
            while !builder.is_finished() {
                server.api("POST", "/prune").json(json!({ "count": 1 })).send().expect(200);
            }
        });
        assert!(kept(&server, "shop").len() <= 2);
        server.admin("verify").success();
    });
}

#[test]
fn the_storage_page_shows_what_the_settings_would_remove() {
    let server = Server::with("[retention]\ncount = 1\nage = '90d'", &[]);
    server.add("stages: { a: { run: x } }");
    ["trigger shop", "cancel shop/1", "trigger shop"].iter().for_each(|line| drop(server.cli(line).success()));
    let page = server.page("/storage");
    ["for 90 days, for the latest 1 run of each pipeline", ">shop/1</a>"]
        .iter()
        .for_each(|part| assert_has(&page, part));
    let press = |path: &str| drop(server.request("POST", path).token(ADMIN_TOKEN).send().expect(303));
    ["/pipelines/shop/runs/1/pin", "/storage"].into_iter().for_each(press);
    assert_has(&server.cli("status shop/1").success(), "Pinned by admin");
    ["/pipelines/shop/runs/1/unpin", "/storage"].into_iter().for_each(press);
    assert_eq!(kept(&server, "shop"), [2]);
}

#[test]
fn keep_removes_an_artifact_before_its_run_or_holds_the_run_longer() {
    on_both_databases(|server| {
        let _runner = server.runner("one", &[]);
        server.cli("env create live --pipeline deployed").success();
        let build = |keep| {
            format!(
                "build: {{ run: 'echo $PIPELINE_NAME$PIPELINE_RUN > n', artifacts: {{ app: {{ paths: n, keep: {keep} }} }} }}"
            )
        };
        let uses = |keys| format!("use: {{ needs: build, inputs: app, run: cat n, {keys} }}");
        server.add(&format!("stages: {{ {}, {} }}", build("1ms"), uses("retries: 1")));
        server.add(&format!("name: deployed\nstages: {{ {}, {} }}", build("1ms"), uses("environment: live")));
        server.add(&format!("name: long\nstages: {{ {} }}", build("30d")));
        for pipeline in ["shop", "deployed", "long", "long"] {
            server.cli(&format!("trigger {pipeline} --wait")).success();
        }
        assert_eq!(server.json("admin prune --count 1")["expired_artifacts"], 1);
        assert_eq!(
            (kept(&server, "shop"), kept(&server, "long"), blobs(&server, "artifacts")),
            (vec![1], vec![1, 2], 3)
        );
        assert_eq!(server.stage("shop/1", "build").expired_artifacts, ["app"]);
        server.cli("artifact get shop/1 app --out got").refused("has expired");
        server.cli("retry shop/1 use").refused("which has expired");
        assert_has(&server.log("shop/1", "use"), "shop1");
        server.cli("artifact get deployed/1 app --out got").success();
    });
}

#[test]
fn a_pipeline_follows_its_own_policy_in_place_of_the_servers() {
    let server = Server::with("[retention]\ncount = 2", &[]);
    let _runner = server.runner("one", &[]);
    for name in ["short", "long", "usual"] {
        server.add(&format!("name: {name}\nstages: {{ {BUILD} }}"));
        (0..3).for_each(|_| drop(server.cli(&format!("trigger {name} --wait")).success()));
    }
    server.cli("retention short --age 6m").refused("at least a day");
    assert_has(&server.cli("retention short --count 1").success(), "by its own policy");
    server.cli("retention long --forever").success();
    assert_has(&server.page("/storage"), "Those of short");
    server.cli("admin prune").success();
    assert_eq!(["short", "long", "usual"].map(|name| kept(&server, name)), [vec![3], vec![1, 2, 3], vec![2, 3]]);
    assert_eq!(server.json("retention long --reset")["retention"]["count"], 2);
}
