//! What is told of many runs at once: the radiator, feeds, the queue, value streams and insights.

use serde_json::json;

use crate::harness::{ADMIN_TOKEN, Repository, Request, Server, assert_has, assert_lacks, both_databases, wait_until};

const READ_FEED: &str = "
import json, sys, types, urllib.request
from buildnotifylib.core import cctray
passwords = urllib.request.HTTPPasswordMgrWithDefaultRealm()
passwords.add_password(None, sys.argv[1], 'dev', 'the password')
feed = urllib.request.build_opener(urllib.request.HTTPBasicAuthHandler(passwords)).open(sys.argv[1]).read()
server = types.SimpleNamespace(url=sys.argv[1], prefix=None, timezone='None', excluded_projects=[])
for it in cctray.parse(feed, server):
    print(it.name, it.status, it.activity, it.last_build_label, it.url, sep='|')
";

#[test]
fn a_rebuilding_red_stays_red_on_the_wall_in_the_feed_and_on_the_badge() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add("name: alpha\ngroup: office\nstages: { a: { run: 'true' } }");
    server.add("stages: { test: { run: 'test $PIPELINE_RUN != 1; hold a' }, ship: { needs: test, run: 'true' } }");
    server.cli("trigger alpha --wait").success();
    server.cli("trigger shop --wait").exits(1);
    server.cli("trigger shop").success();
    server.reached("a", 1);

    let wall = server.token("hall --role wall");
    let tiles = server.cli_as(&wall, "radiator --json").json()["tiles"].take();
    assert_eq!(
        [&tiles[0]["light"], &tiles[0]["what"], &tiles[0]["building"]],
        [&json!("red"), &json!("test"), &json!(true)]
    );
    assert_has(&server.cli_as(&wall, "radiator").success(), "shop");
    let get = |path: &str| server.request("GET", &format!("{path}token={wall}")).send();
    assert_lacks(&get("/radiator?group=office&").expect(200).text, "shop");
    assert_has(&get("/pipelines/shop/badge.svg?").expect(200).text, "shop: failing");
    assert_has(&get("/pipelines/shop/badge.svg?stage=ship&").expect(200).text, "ship: unknown");
    get("/pipelines/shop?").expect(401);
    Request::new("GET", &server.url, &format!("/radiator?token={ADMIN_TOKEN}")).send().expect(403);
    assert_lacks(&server.page("/?show=green"), "/pipelines/shop");
    assert_lacks(&server.page("/?q=SHO"), "/pipelines/alpha");

    server.run_with_input(&mut server.client(&["user", "add", "dev", "--role", "viewer"]), "the password").success();
    let feed =
        server.run(server.command("python3").args(["-c", READ_FEED, &format!("{}/cctray.xml", server.url)])).success();
    assert_has(&feed, "alpha|Success|Sleeping|1|");
    assert_has(&feed, &format!("shop :: test|Failure|Building|1|{}/pipelines/shop/runs/1/stages/test", server.url));
    assert_has(&feed, "shop :: ship|Unknown|Sleeping");

    server.release("a");
    server.outcome("shop/2");
    assert_has(&get("/pipelines/shop/badge.svg?").text, "shop: passing");
}

#[test]
fn a_drained_runner_gets_no_work_and_the_queue_says_why() {
    let server = Server::start();
    let mut runner = server.runner("one", &[]);
    server.add("stages: { a: { run: 'true' } }");
    server.add("name: half\nstages: { a: { run: 'true' }, b: { needs: a, runs_on: nowhere, run: x } }");
    server.cli("trigger half").success();
    server.await_reason("half/1", "b", "nowhere");
    assert_has(&server.page("/pipelines/half/badge.svg"), "half: unknown");
    server.cli("runners drain one").success();
    server.cli("trigger shop").success();
    assert_has(&server.cli("queue").success(), "no runner");
    assert_has(&server.page("/queue"), "no runner");
    assert_has(&server.page("/runners"), "drained by admin");
    server.cli("runners remove one").refused("still at work");
    server.cli("runners resume one").success();
    assert_eq!(server.outcome("shop/1"), "passed = passed");
    runner.signal(rustix::process::Signal::TERM);
    runner.wait();
    wait_until("it to be removable", || server.cli("runners remove one").code == Some(0));
    assert_eq!(server.json("runners")["runners"], json!([]));
}

#[test]
fn a_commit_is_followed_to_its_environments_and_back_and_counts_in_the_insights() {
    for database in both_databases() {
        let server = Server::with("", &["--database", &database]);
        let _runner = server.runner("one", &[]);
        let repository = Repository::new(&server, "shop");
        repository.push(&[(".pipeline.yml", "source: { poll: never }\nstages: { build: { run: '[ ! -e bug ]' } }")]);
        server.cli("add --repo shop.git").success();
        server.cli("env create staging --pipeline site").success();
        server.cli("env create live --pipeline site --approval").success();
        server.add(
            "name: site\ntriggers: [{ upstream: shop }]
stages: { try: { environment: staging, run: 'true' }, ship: { needs: try, environment: live, run: 'true' } }",
        );
        server.cli("trigger shop --wait").success();
        wait_until("the first fed run", || server.runs("site").len() == 1);
        server.await_reason("site/1", "ship", "approval");
        server.cli("approve site/1").success();
        server.outcome("site/1");
        let commit = repository.push(&[("a", "1")]);
        repository.push(&[("a", "2")]);
        server.cli("trigger shop --wait").success();
        wait_until("the second fed run", || server.runs("site").len() == 2);
        server.await_reason("site/2", "ship", "approval");
        assert_has(&server.page("/"), "site/2 waits for an approval");

        let stations = |line: &str| server.json(line)["stations"].as_array().unwrap().clone();
        let forwards = stations(&format!("stream {}", &commit[..8]));
        let states: Vec<String> =
            forwards[1..].iter().map(|it| format!("{} {}", it["name"], it["status"]).replace('"', "")).collect();
        assert_eq!(states, ["shop/2 passed", "site/2 blocked", "live blocked", "staging passed"]);
        assert_has(&server.page(&format!("/commits/{commit}")), "in place, since #2");
        let back = stations("stream site/2 --environment live");
        assert_eq!((&back[1]["name"], &back[1]["changes"][1]["commit"]), (&json!("shop/2"), &json!(commit)));

        repository.push(&[("bug", "")]);
        server.cli("trigger shop --wait").exits(1);
        assert_eq!(server.json("insights shop")["overall"]["pass_rate"], 66.7);
        let environments = server.json("insights")["environments"].take();
        assert_eq!([&environments[0]["deployments"], &environments[1]["deployments"]], [1, 2]);
        for path in ["/insights", "/pipelines/site/insights"] {
            assert_has(&server.page(path), "Change failure rate");
        }
        assert_has(&server.page("/pipelines/shop?ref=main"), "#3");
        assert_lacks(&server.page("/pipelines/shop?ref=other"), "#3");
    }
}
