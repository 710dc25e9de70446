//! No host leaks. Most of these use the `exec` provider, with a folder for its cloud, so that a test
//! can stop it at any point.

use rustix::process::Signal;

use crate::harness::{
    ADMIN_TOKEN, BINARY, Containers, Sandbox, Server, assert_has, assert_lacks, is_alive, wait_until,
};

/// A host is a file. Its addresses are from a range for documentation, and nothing connects to them.
const CLOUD: &str = r#"#!/usr/bin/env python3
import glob, json, os, subprocess, sys
request, folder = json.load(sys.stdin), os.environ["T"] + "/cloud"
os.makedirs(folder, exist_ok=True)
assert os.environ.get("CLOUD_KEY") == request["options"].get("key")
name = (request["host"] or {"name": "*"})["name"]
path = f"{folder}/{request['fleet']['id']}.{name}"
if request["action"] == "destroy":
    if os.path.exists(folder + "/../outage"):
        sys.exit("the cloud is down")
    for host in glob.glob(path):
        os.remove(host)
else:
    open(path, "w").close()
    subprocess.run(["sh", "-ec", request["options"].get("then", "true"), "sh", name], check=True, stdout=sys.stderr)
    print(json.dumps({"address": "192.0.2." + name[-1], "host_key": "ssh-ed25519 AAAA"}))
"#;

const SHORT_LEASE: &str = "lease = '3s'";
const DESTROY: &str = "teardown: { needs: provision, when: always, steps: [{ destroy: { fleet: trial } }] }";

/// A pipeline whose first stage makes the fleet `trial`.
fn pipeline(sandbox: &Sandbox, stage_keys: &str, arguments: &str, later_stages: &str) -> String {
    sandbox.write_program("bin/cloud", CLOUD);
    let provision = format!(
        "{{ provision: {{ fleet: trial, provider: exec, program: cloud, wait_for_ssh: false, {arguments} }} }}"
    );
    format!("stages:\n  provision: {{ steps: [{provision}], {stage_keys} }}\n  {later_stages}")
}

fn hosts(sandbox: &Sandbox) -> Vec<String> {
    sandbox.shell("ls cloud 2>/dev/null || true").lines().map(String::from).collect()
}

fn on_record(server: &Server) -> Vec<String> {
    let fleets = server.cli("hosts list --json").json()["fleets"].take();
    fleets
        .as_array()
        .unwrap()
        .iter()
        .map(|it| format!("{} {}", it["label"].as_str().unwrap(), it["state"].as_str().unwrap()))
        .collect()
}

#[test]
fn later_stages_get_the_addresses_and_the_fleet_goes_at_teardown() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let later =
        "use: { needs: provision, run: 'echo $FLEET_TRIAL / $FLEET_TRIAL_SHOP_DB / $FLEET_TRIAL_PORT_80; hold use' }
  teardown: { needs: use, when: always, steps: [{ destroy: { fleet: trial } }] }";
    server.add(&pipeline(&server, "", "hosts: [{ count: 2, roles: web, ports: 80 }, { roles: 'shop::db' }]", later));
    server.cli("trigger shop").success();
    server.reached("use", 1);
    assert_eq!((hosts(&server).len(), on_record(&server)), (3, vec!["shop/1/trial ready".into()]));
    assert_has(&server.request("GET", "/fleets").token(ADMIN_TOKEN).send().text, "<code>192.0.2.3</code>");
    let anonymous = server.token("other --role admin --pipeline other");
    assert_lacks(&server.cli_as(&anonymous, "hosts list").success(), "trial");
    assert!(!server.stores("PRIVATE KEY"));

    server.release("use");
    assert_eq!(server.outcome("shop/1"), "passed passed passed = passed");
    assert_has(&server.log("shop/1", "use"), "192.0.2.1 192.0.2.2 192.0.2.3 / 192.0.2.3 / 192.0.2.1:80 192.0.2.2:80");
    assert_eq!((hosts(&server), on_record(&server)), (vec![], vec![]));
}

#[test]
fn a_half_made_fleet_is_removed_unless_enough_of_it_came_up() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let second_fails = "options: { then: 'test $1 != trial-2' }";
    server.add(&pipeline(&server, "", &format!("hosts: {{ count: 3 }}, {second_fails}"), ""));
    server.cli("trigger shop --wait").exits(1);
    assert_has(&server.reason("shop/1", "provision"), "trial-2: cloud could not create it");
    assert_eq!((hosts(&server), on_record(&server)), (vec![], vec![]));

    server.add(&pipeline(&server, "", &format!("hosts: {{ count: 3, min: 2 }}, {second_fails}"), ""));
    server.cli("trigger shop --wait").success();
    assert_eq!(server.stage("shop/2", "provision").outputs["FLEET_TRIAL"], "192.0.2.1 192.0.2.3");
    assert_eq!(hosts(&server).len(), 2);
}

#[test]
fn the_intent_is_on_record_first_so_a_cancel_or_a_dead_runner_leaves_nothing_and_a_retry_makes_no_second_fleet() {
    let server = Server::with(SHORT_LEASE, &[]);
    let mut first = server.runner("one", &[]);
    server.add(&pipeline(&server, "", "hosts: { count: 2 }, options: { then: hold making }", ""));
    server.cli("trigger shop").success();
    server.reached("making", 2);
    assert_eq!(on_record(&server), ["shop/1/trial creating"]);
    server.cli("cancel shop/1 --wait").success();
    wait_until("the hosts to go", || hosts(&server).is_empty() && on_record(&server).is_empty());

    server.cli("trigger shop").success();
    server.reached("making", 4);
    // With the cloud down, the dying step cannot clean up either.
    server.write("outage", "");
    first.kill();
    wait_until("the lease to run out", || server.stage("shop/2", "provision").status.as_str() == "queued");
    let half_made = hosts(&server);
    server.shell("rm outage");
    server.release("making");
    let _second = server.runner("two", &[]);
    assert_eq!(server.outcome("shop/2"), "passed = passed");
    let made = hosts(&server);
    assert!(half_made.len() == 2 && made.len() == 2 && made != half_made, "{half_made:?} {made:?}");

    server.cli("retry shop/2 provision --wait").success();
    assert_eq!(hosts(&server), made);
}

#[test]
fn a_fleet_past_its_time_is_destroyed_by_another_runner_however_many_tries_it_takes() {
    let mut server = Server::with("lease = '3s'", &[]);
    server.add(&pipeline(
        &server,
        "secrets: CLOUD_KEY, runs_on: cloud",
        "hosts: {}, ttl: 2s, options: { key: '${CLOUD_KEY}' }",
        "",
    ));
    server
        .run_with_input(&mut server.client(&["secret", "set", "CLOUD_KEY", "--pipeline", "shop"]), "the-cloud-key")
        .success();
    server.write("outage", "");
    let mut first = server.runner("one", &["--label", "cloud", "--once"]);
    server.cli("trigger shop --wait").success();
    first.wait().success();
    server.restart();

    let _runners = [server.runner("unfit", &[]), server.runner("two", &["--label", "cloud"])];
    wait_until("a clean-up", || server.cli("logs shop~cleanup/1 destroy").stdout.contains("the cloud is down"));
    assert_eq!((hosts(&server).len(), on_record(&server)), (1, vec!["shop/1/trial destroying".into()]));
    server.shell("rm outage");
    wait_until("the fleet to go", || on_record(&server).is_empty());
    assert_eq!(hosts(&server), [""; 0]);
    assert_eq!(server.stage("shop~cleanup/1", "destroy").runner.as_deref(), Some("two"));
    assert_eq!(server.cli("status shop --json").json()["runs"].as_array().unwrap().len(), 1);
    assert!(!server.stores("the-cloud-key"));
}

#[test]
fn a_kept_fleet_is_made_once_for_runs_that_race_and_stays_until_it_is_destroyed() {
    let server = Server::start();
    let _runner = server.runner("one", &["--slots", "2"]);
    server.add(&pipeline(&server, "", "keep: true, hosts: {}, options: { then: hold making }", ""));
    server.cli("trigger shop").success();
    server.reached("making", 1);
    server.cli("trigger shop").success();
    wait_until("the second run to wait", || {
        server.cli("logs shop/2 provision").stdout.contains("Waiting for another run")
    });
    server.cli("hosts destroy shop/trial").refused("shop/1 is creating this fleet");
    server.release("making");
    assert_eq!([server.outcome("shop/1"), server.outcome("shop/2")], ["passed = passed"; 2]);
    assert_eq!((hosts(&server).len(), on_record(&server)), (1, vec!["shop/trial ready".into()]));

    server.add(&pipeline(&server, "", "keep: true, hosts: { count: 2 }", ""));
    assert_has(&server.cli("trigger shop --wait").exits(1).stderr, "it was made with other settings");
    server.cli("hosts destroy shop/trail").refused("did you mean `shop/trial`?");
    server.cli_as(&server.token("op --role operator --pipeline shop"), "hosts destroy shop/trial").success();
    assert_eq!((hosts(&server), on_record(&server)), (vec![], vec![]));

    server.cli("trigger shop --wait").success();
    server.cli("hosts destroy shop/trial --forget").success();
    assert_eq!((hosts(&server).len(), on_record(&server)), (2, vec![]));
}

#[test]
fn a_local_run_destroys_its_fleets_when_it_ends_or_the_next_one_does_and_keeps_the_kept() {
    let sandbox = Sandbox::new();
    let run = |arguments: &str, later: &str| {
        sandbox.write("p/shop.yml", pipeline(&sandbox, "", arguments, later));
        sandbox.spawn(&mut sandbox.pipeline(&["run", "p/shop.yml"]))
    };
    let mut killed = run("hosts: {}", "use: { needs: provision, run: hold use }");
    sandbox.reached("use", 1);
    killed.signal(Signal::KILL);
    killed.wait();
    assert_eq!(hosts(&sandbox).len(), 1);
    run("hosts: { count: 2 }, options: { key: k }", "\nenv: { CLOUD_KEY: k }").wait().success();
    assert_eq!(hosts(&sandbox), [""; 0]);

    run("keep: true, hosts: {}", "").wait().success();
    let kept = hosts(&sandbox);
    run("keep: true, hosts: {}", "").wait().success();
    assert!(kept.len() == 1 && hosts(&sandbox) == kept);
    assert_has(&sandbox.run(&mut sandbox.pipeline(&["hosts", "list"])).success(), "shop.trial  ready");
    run("keep: true, hosts: {}", DESTROY).wait().success();
    assert_eq!(hosts(&sandbox), [""; 0]);
}

#[test]
fn a_creation_that_takes_too_long_cannot_finish_after_the_clean_up() {
    let sandbox = Sandbox::new();
    sandbox.write_program("bin/cloud", CLOUD);
    sandbox.write(
        "f.yml",
        "{ fleet: a, provider: exec, program: cloud, hosts: {}, wait: 3s, options: { then: hold slow } }",
    );
    assert_has(
        &sandbox.run(&mut sandbox.pipeline(&["hosts", "provision", "f.yml"])).exits(1).stderr,
        "not there after 3s",
    );
    wait_until("the cloud's command to end", || !is_alive(sandbox.reached("slow", 1)));
}

#[test]
fn a_stage_does_not_wait_for_a_clean_up_that_waits_for_its_slot() {
    let server = Server::with(SHORT_LEASE, &[]);
    let _runner = server.runner("one", &["--slots", "1"]);
    let later = "use: { needs: provision, steps: [hold use, { destroy: { fleet: trial } }] }";
    server.add(&pipeline(&server, "", "hosts: {}, ttl: 2s", later));
    server.cli("trigger shop").success();
    wait_until("the time to live", || on_record(&server) == ["shop/1/trial destroying"]);
    server.release("use");
    assert_eq!(
        [server.outcome("shop/1"), server.outcome("shop~cleanup/1")],
        ["passed passed = passed", "passed = passed"]
    );
    assert_eq!(hosts(&server), [""; 0]);
}

#[test]
fn a_stage_on_another_runner_and_an_admin_can_enter_a_container_and_its_key_never_shows() {
    let server = Server::start();
    let containers = Containers::new();
    let _runners = [server.runner("one", &["--label", "a"]), server.runner("two", &["--label", "b"])];
    server.add(&containers.fill(&format!(
        r#"
stages:
  provision:
    runs_on: a
    steps: [{{ provision: {{ fleet: FLEET, provider: docker, image: 'IMAGE', publish_at: 127.0.0.1, hosts: [{{}}, {{ roles: db }}] }} }}]
  enter:
    runs_on: b
    needs: provision
    fleets: FLEET
    run: {BINARY} hosts ssh FLEET db -- 'echo in $(hostname); sleep 1' & until cat "$PIPELINE_DESK"/pipeline-*/key 2>/dev/null; do sleep 0.05; done; wait
  unnamed: {{ needs: provision, steps: [{{ features: {{ command: '{BINARY} hosts ssh FLEET -- true' }} }}] }}"#
    )));
    server.cli("trigger shop").success();
    assert_eq!(server.outcome("shop/1"), "passed passed failed = failed");
    let log = server.log("shop/1", "enter");
    assert_has(&log, &containers.fill("in FLEET-2"));
    assert!(log.contains("***") && !log.contains("PRIVATE KEY"), "{log}");
    assert_has(&server.log("shop/1", "unnamed"), "does not name the fleet");

    let enter = containers.fill("hosts ssh shop/1/FLEET 1 -- exit 7");
    server.cli(&enter).exits(7);
    server.cli_as(&server.token("op --role operator"), &enter).refused("needs the admin role");
    assert_has(&server.cli("audit").success(), "fleet.ssh");
    containers.shell(1, "rm /etc/ssh/pipeline_host_key*; ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/pipeline_host_key");
    assert_has(&server.cli(&enter).exits(255).stderr, "Host key verification failed");

    server.cli(&containers.fill("hosts destroy shop/1/FLEET")).success();
    assert_eq!(containers.ids(), [""; 0]);
}

#[test]
fn containers_that_cannot_start_say_why_and_are_removed() {
    let sandbox = Sandbox::new();
    let containers = Containers::new();
    sandbox.write(
        "f.yml",
        containers.fill("{ fleet: FLEET, provider: docker, image: 'IMAGE', hosts: [{}, { user: missing }] }"),
    );
    let provision = || sandbox.pipeline(&["hosts", "provision", "f.yml"]);
    assert_has(&sandbox.run(&mut provision()).exits(1).stderr, "the image has no user missing");
    assert_eq!(containers.ids(), [""; 0]);
    let nowhere = format!("unix://{}", sandbox.path("none.sock").display());
    assert_has(&sandbox.run(provision().env("DOCKER_HOST", nowhere)).exits(1).stderr, "cannot reach the Docker engine");
}
