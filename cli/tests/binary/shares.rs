//! How runners are shared out among pipelines, and what an autoscaler is told.

use serde_json::json;

use crate::harness::{Server, assert_has, wait_until};

fn add(server: &Server, name: &str, count: usize, more: &str) {
    let stage = |n| format!("  s{n}: {{ run: 'echo {name} >> $T/order; hold {name}', {more} }}\n");
    server.add(&format!("name: {name}\nstages:\n{}", (0..count).map(stage).collect::<String>()));
    server.cli(&format!("trigger {name}")).success();
}

#[test]
fn a_thousand_queued_stages_starve_nobody_and_a_priority_goes_first() {
    let server = Server::start();
    for (name, count) in [("big", 1000), ("small", 3), ("urgent", 2)] {
        add(&server, name, count, "");
        server.release(name);
    }
    server.cli("share urgent --priority 5").success();
    let _runner = server.runner("one", &["--slots", "1"]);
    assert_eq!(server.outcome("small/1"), "passed passed passed = passed");
    assert_eq!(server.shell("head -n 8 order | xargs"), "urgent urgent big small big small big small");
}

#[test]
fn a_stage_on_another_kind_of_runner_costs_a_pipeline_no_turn() {
    let server = Server::start();
    server.add(
        "stages: { long: { runs_on: gpu, run: hold long }, short: { runs_on: linux, run: 'echo shop >> $T/order' } }",
    );
    add(&server, "big", 50, "runs_on: linux");
    server.release("big");
    server.cli("trigger shop").success();
    let _gpu = server.runner("gpu", &["--label", "gpu"]);
    server.reached("long", 1);
    let _linux = server.runner("linux", &["--label", "linux", "--slots", "1"]);
    server.reached("big", 2);
    assert_eq!(server.shell("head -n 3 order | xargs"), "big shop big");
}

#[test]
fn a_limit_holds_across_runners_and_says_so() {
    let server = Server::start();
    add(&server, "shop", 5, "");
    assert_has(&server.cli("share shop --concurrency 2").success(), "may run 2 stages at once");
    let _runners = ["one", "two"].map(|name| server.runner(name, &["--slots", "4"]));
    server.reached("shop", 2);
    add(&server, "other", 1, "");
    server.reached("other", 1);
    assert_eq!(server.reason("shop/1", "s4"), "waits for its turn: the pipeline may run 2 at once");
    let demand = server.json("queue --depth");
    assert_eq!([&demand["running"], &demand["label_sets"][0]["queued"], &demand["label_sets"][0]["held"]], [3, 0, 3]);

    let form = |limit| {
        let fields = [("pipeline", "shop"), ("priority", "-1"), ("concurrency", limit)];
        server.request("POST", "/queue").token(crate::harness::ADMIN_TOKEN).form(&fields).send()
    };
    form("0").expect(400);
    form("").expect(303);
    server.reached("shop", 5);
    assert_eq!(server.json("share shop"), json!({ "priority": -1, "concurrency": null }));
    server.cli("share shpo").refused("shpo");
}

#[test]
fn an_autoscaler_can_empty_the_queue_with_runners_that_run_once() {
    let server = Server::start();
    add(&server, "arm", 2, "runs_on: [linux, arm]");
    add(&server, "gpu", 1, "runs_on: [gpu]");
    ["arm", "gpu"].iter().for_each(|name| server.release(name));
    let metrics = server.page("/metrics");
    assert_has(&metrics, "pipeline_queue_depth{labels=\"arm,linux\",engine=\"false\"} 2\n");
    assert_has(&metrics, "pipeline_stages_queued 3\n");

    let mut runners = Vec::new();
    for set in server.api("GET", "/demand").send().expect(200).json()["label_sets"].as_array().unwrap() {
        let labels = set["labels"].as_array().unwrap().iter().flat_map(|label| ["--label", label.as_str().unwrap()]);
        let options = Vec::from_iter(labels.chain(["--once"]));
        for _ in 0..set["queued"].as_u64().unwrap() {
            runners.push(server.runner(&format!("r{}", runners.len()), &options));
        }
    }
    runners.iter_mut().for_each(|runner| drop(runner.wait().success()));
    assert_eq!([server.outcome("arm/1"), server.outcome("gpu/1")], ["passed passed = passed", "passed = passed"]);
    wait_until("the runners to be gone", || server.page("/metrics").contains("pipeline_runners_online 0\n"));
    assert_eq!(server.json("queue --depth")["label_sets"], json!([]));
}
