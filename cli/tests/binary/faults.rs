//! Crashes, cut links, stubborn processes and full disks, one at a time.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::harness::{
    Link, Process, Proxy, Server, assert_has, assert_lacks, is_alive, is_started, postgres_database, wait_until,
};

const SHORT_LEASE: &str = "lease = '3s'";

/// Writes a thousand lines, waits, and writes a thousand more.
pub const COUNTING: &str = r#"
stages:
  work: { run: 'seq 1 1000; hold first; seq 1001 2000; touch "$T/written"; hold second', artifacts: { all: . } }
  next: { needs: work, inputs: all, run: 'true' }"#;

pub fn numbers(log: &str) -> Vec<u32> {
    log.lines().filter_map(|line| line.parse().ok()).collect()
}

pub fn attempts(server: &Server, stage: &str) -> Vec<String> {
    server
        .stage("shop/1", stage)
        .attempts
        .iter()
        .map(|attempt| format!("{} on {}", attempt.status, attempt.runner))
        .collect()
}

fn runner_behind(server: &Server, proxy: &Proxy, name: &str) -> Process {
    server.start_runner(server.runner_command(name, &[]).env("PIPELINE_URL", proxy.url()))
}

fn parent_of(process: i32) -> i32 {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    stat.rsplit_once(") ").unwrap().1.split(' ').nth(1).unwrap().parse().unwrap()
}

#[test]
fn a_stage_runs_on_exactly_once_with_a_whole_log_when_the_server_is_killed_or_stopped() {
    for signal in [Signal::KILL, Signal::TERM] {
        let mut server = Server::start();
        let _runner = server.runner("one", &[]);
        server.add(COUNTING);
        let mut waiting = server.spawn(&mut server.client(&["trigger", "shop", "--wait"]));
        server.reached("first", 1);
        wait_until("the first lines", || server.log("shop/1", "work").contains("\n1000\n"));

        server.process.signal(signal);
        assert_eq!(server.process.wait().code, (signal == Signal::TERM).then_some(0));
        server.release("first");
        server.reached("second", 1);
        server.restart();
        server.release("second");

        waiting.wait().success();
        assert_eq!(attempts(&server, "work"), ["passed on one"]);
        assert_eq!(server.read("first.reached").lines().count(), 1);
        assert_eq!(numbers(&server.log("shop/1", "work")), Vec::from_iter(1..=2000));
    }
}

#[test]
fn a_long_outage_of_the_server_expires_no_lease_but_stops_what_is_still_running() {
    let mut server = Server::with(SHORT_LEASE, &[]);
    let _runner = server.runner("one", &[]);
    server.add("stages: { quick: { run: hold quick, retries: 0 }, slow: { run: hold slow, retries: 0 } }");
    server.cli("trigger shop").success();
    let _ = server.reached("quick", 1);
    let slow = server.reached("slow", 1);
    let killed = std::time::Instant::now();
    server.process.kill();
    server.release("quick");
    wait_until("the runner to stop the stage", || !is_alive(slow));
    wait_until("the lease to pass", || killed.elapsed().as_secs() >= 4);

    server.restart();
    assert_eq!(server.outcome("shop/1"), "passed errored = errored");
    assert_has(&server.reason("shop/1", "slow"), "could not reach the server");
}

#[test]
fn a_dead_runners_stage_runs_elsewhere_also_after_the_server_has_restarted() {
    let mut server = Server::with(SHORT_LEASE, &[]);
    let mut first = server.runner("one", &[]);
    server.add("stages: { build: { run: hold build }, deploy: { run: hold deploy, retries: 0 } }");
    server.cli("trigger shop").success();
    let scripts = [server.reached("build", 1), server.reached("deploy", 1)];
    first.kill();
    wait_until("its processes to end", || !scripts.into_iter().any(is_alive));
    server.restart();
    let _second = server.runner("two", &[]);
    server.release("build");
    server.release("deploy");

    assert_eq!(server.outcome("shop/1"), "passed errored = errored");
    assert_eq!(attempts(&server, "build"), ["errored on one", "passed on two"]);
    assert_eq!(attempts(&server, "deploy"), ["errored on one"]);
    assert_has(&server.reason("shop/1", "deploy"), "runs again only if you retry it");
    server.cli("retry shop/1 deploy --wait").success();
    let runners = server.cli("runners --json").json();
    assert_eq!((&runners["runners"][0]["online"], &runners["runners"][1]["online"]), (&json!(false), &json!(true)));
}

#[test]
fn a_cut_off_or_frozen_runner_stops_before_its_stage_starts_elsewhere_and_is_not_heard_again() {
    for is_frozen in [false, true] {
        let server = Server::with(SHORT_LEASE, &[]);
        let proxy = Proxy::to(&server.address);
        let mut first = runner_behind(&server, &proxy, "one");
        server.add(
            r#"
stages:
  work:
    run: |
      exec 9> "$T/lock"; flock -n 9
      trap 'echo last words' TERM
      echo "attempt $PIPELINE_ATTEMPT"; hold work || hold stubborn"#,
        );
        server.cli("trigger shop").success();
        wait_until("the log", || server.cli("logs shop/1 work").stdout.contains("\nattempt 1\n"));
        match is_frozen {
            true => first.signal(Signal::STOP),
            false => proxy.set(Link::Silent),
        }
        let _second = server.runner("two", &[]);
        server.reached("work", 2);

        first.signal(Signal::CONT);
        proxy.set(Link::Up);
        wait_until("the refusal", || first.stderr().contains("the server did not take its result"));
        server.release("work");
        assert_eq!(server.outcome("shop/1"), "passed = passed");
        assert_eq!(attempts(&server, "work"), ["errored on one", "passed on two"]);
        assert!(server.cli("logs shop/1 work --attempt 1").success().ends_with("\nattempt 1\n"));
        assert_lacks(&server.log("shop/1", "work"), "attempt 1");
    }
}

#[test]
fn a_long_grace_does_not_outlast_the_lease() {
    let server = Server::with(SHORT_LEASE, &[]);
    let proxy = Proxy::to(&server.address);
    let _first = server.start_runner(server.runner_command("one", &["--grace", "1h"]).env("PIPELINE_URL", proxy.url()));
    server.add(r#"stages: { work: { timeout: 1s, run: 'trap "" TERM; hold work' } }"#);
    server.cli("trigger shop").success();
    let script = server.reached("work", 1);
    proxy.set(Link::Cut);
    let _second = server.runner("two", &[]);
    server.reached("work", 2);
    assert!(!is_alive(script));
}

#[test]
fn calls_whose_answers_are_lost_take_effect_once() {
    let server = Server::start();
    let proxy = Proxy::to(&server.address);
    let _runner = runner_behind(&server, &proxy, "one");
    server.add(COUNTING);
    proxy.set(Link::OneWay);
    server.cli("trigger shop").success();
    wait_until("the claim", || server.stage("shop/1", "work").attempt == 1);
    proxy.set(Link::Up);
    server.reached("first", 1);
    wait_until("the first lines", || server.log("shop/1", "work").contains("\n1000\n"));
    proxy.set(Link::OneWay);
    server.release("first");
    wait_until("more lines", || server.log("shop/1", "work").contains("\n1001\n"));
    proxy.set(Link::Up);
    server.release("second");
    assert_eq!(server.outcome("shop/1"), "passed passed = passed");
    assert_eq!(attempts(&server, "work"), ["passed on one"]);
    assert_eq!(numbers(&server.log("shop/1", "work")), Vec::from_iter(1..=2000));
}

#[test]
fn a_restarted_runner_ends_what_it_left_and_gives_the_stage_back_at_once() {
    let server = Server::with("lease = '1h'", &[]);
    let mut runner = server.runner("one", &[]);
    server.add("stages: { work: { run: 'touch litter; hold work' } }");
    server.cli("trigger shop").success();
    let script = server.reached("work", 1);
    // As in a power cut, neither gets to clean up after the other.
    runner.signal(Signal::STOP);
    kill_process(Pid::from_raw(parent_of(script)).unwrap(), Signal::KILL).unwrap();
    runner.kill();
    assert!(is_alive(script));

    let _runner = server.runner("one", &[]);
    server.reached("work", 2);
    assert!(!is_alive(script));
    assert_eq!(server.shell("ls work-one/attempts | wc -l"), "1");
    assert_eq!(server.stage("shop/1", "work").attempts[0].reason.as_deref(), Some("runner `one` was restarted"));
}

#[test]
fn a_stage_that_keeps_breaking_its_machinery_is_repeated_twice_and_no_more() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add("stages: { work: { run: 'echo $$ >> \"$T/scripts\"; kill -9 $PPID; hold never' } }");
    server.cli("trigger shop --wait").exits(1);
    assert_eq!(attempts(&server, "work"), ["errored on one"; 3]);
    assert!(!server.read("scripts").lines().any(|script| is_alive(script.parse().unwrap())));
}

#[test]
fn the_built_in_runners_stage_is_run_again_after_a_crash() {
    let mut server = Server::with("", &["--local-slots", "1"]);
    server.add("stages: { work: { run: hold work } }");
    server.cli("trigger shop").success();
    let script = server.reached("work", 1);
    server.restart();
    server.reached("work", 2);
    assert!(!is_alive(script));
    server.release("work");
    assert_eq!(server.outcome("shop/1"), "passed = passed");
}

/// Leaves a child that ignores TERM, one in another session, and an orphan without its environment.
const STUBBORN: &str = r#"
sh -c 'trap "" TERM; hold child; :' &
setsid sh -c 'trap "" TERM; hold child; :' &
(setsid env -i T="$T" PATH="$PATH" sh -c 'trap "" TERM; hold child; :' &)
until [ "$(wc -l < "$T/child.reached")" = 3 ]; do sleep 0.02; done
"#;

#[test]
fn the_whole_process_tree_is_gone_before_a_stage_ends_however_it_ends() {
    for (last, timeout, ending) in
        [("hold main", "1h", "cancelled"), ("hold main", "3s", "failed"), ("true", "1h", "passed")]
    {
        let server = Server::start();
        let _runner = server.runner("one", &["--grace", "200ms"]);
        server.write("stubborn.sh", STUBBORN);
        server.add(&format!(
            r#"
stages:
  work: {{ run: '. "$T/stubborn.sh"; {last}', timeout: {timeout} }}
  tidy: {{ needs: work, when: always, run: 'for p in $(cat "$T/child.reached"); do test ! -e /proc/$p; done' }}"#
        ));
        server.cli("trigger shop").success();
        server.reached("child", 3);
        if ending == "cancelled" {
            server.cli("cancel shop/1").success();
        }
        assert_eq!(server.outcome("shop/1"), format!("{ending} passed = {ending}"));
    }
}

#[test]
fn a_cancelled_step_gets_term_first_and_the_cancel_hits_nothing_else() {
    let server = Server::start();
    let _runner = server.runner("one", &["--slots", "1", "--grace", "1m"]);
    server.add("stages: { work: { run: \"trap 'echo tidying up; exit' TERM; hold $PIPELINE_RUN\" } }");
    server.cli("trigger shop").success();
    server.cli("trigger shop").success();
    server.reached("1", 1);
    server.cli("cancel shop/1").success();
    server.reached("2", 1);
    server.cli("cancel shop/1").refused("already ended");
    server.release("2");
    assert_has(&server.log("shop/1", "work"), "tidying up\n# Cancelled by admin");
    assert_eq!(server.outcome("shop/2"), "passed = passed");
}

#[test]
fn sigterm_drains_a_runner_and_a_second_one_stops_its_stages() {
    let server = Server::start();
    server.add("stages: { first: { run: hold first }, second: { needs: first, run: hold second } }");
    server.cli("trigger shop").success();
    let mut runner = server.runner("one", &[]);
    server.reached("first", 1);
    runner.signal(Signal::TERM);
    wait_until("it to go offline", || server.cli("runners --json").json()["runners"][0]["online"] == false);
    server.release("first");
    runner.wait().success();
    assert_eq!(attempts(&server, "first"), ["passed on one"]);
    assert_eq!(server.reason("shop/1", "second"), "no runner is online");

    let mut runner = server.runner("two", &[]);
    let script = server.reached("second", 1);
    runner.signal(Signal::TERM);
    wait_until("the drain", || runner.stderr().contains("signal again"));
    runner.signal(Signal::TERM);
    runner.wait().success();
    assert!(!is_alive(script));
    assert_has(&server.reason("shop/1", "second"), "attempt 1 errored: the runner was stopped");
}

#[test]
fn a_stage_that_no_runner_can_take_names_the_labels_and_times_out_while_one_that_only_waits_does_not() {
    let server = Server::with("queue_timeout = '2s'", &[]);
    let _runners = [server.runner("one", &["--label", "a", "--slots", "1"]), server.runner("two", &["--label", "b"])];
    server.add(
        "stages:
  busy: { runs_on: a, run: hold busy }
  behind: { runs_on: a, run: 'true' }
  none: { runs_on: [a, gpu], run: x }
  split: { runs_on: [a, b], run: x }",
    );
    server.cli("trigger shop").success();
    wait_until("the time-out", || {
        ["none", "split"].iter().all(|stage| server.stage("shop/1", stage).status.is_finished())
    });
    assert_eq!(server.reason("shop/1", "none"), "queued for 2s, and no online runner has the label `gpu`");
    assert_has(&server.reason("shop/1", "split"), "no single online runner has all of the labels `a` and `b`");
    server.release("busy");
    assert_eq!(server.outcome("shop/1"), "passed passed errored errored = errored");
}

#[test]
fn an_idempotency_key_makes_one_run_however_often_it_is_sent() {
    for database in [None].into_iter().chain(is_started("PIPELINE_TEST_POSTGRES").then(|| Some(postgres_database()))) {
        let mut server = Server::with(&database.map(|url| format!("database = '{url}'")).unwrap_or_default(), &[]);
        server.add("params: { N: 1 }\nstages: { a: { run: x } }");
        let send = |server: &Server| server.api("POST", "/pipelines/shop/runs").header("Idempotency-Key", "once");
        std::thread::scope(|scope| {
            for _ in 0..12 {
                scope.spawn(|| assert_eq!(send(&server).send().expect(201).json()["number"], 1));
            }
        });
        server.restart();
        assert_eq!(server.cli("trigger shop --idempotency-key once").success(), "shop/1\n");
        assert_has(&send(&server).json(json!({ "params": { "N": "2" } })).send().expect(409).text, "made shop/1");
        assert_eq!(server.cli("trigger shop --idempotency-key other").success(), "shop/2\n");
    }
}
