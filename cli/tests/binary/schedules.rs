//! Schedules on a running server.

use crate::harness::{Server, assert_has, wait_until};

#[test]
fn a_slot_starts_one_run_however_often_the_server_restarts() {
    let mut server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add(
        "params: { DEPTH: quick }
triggers: [{ cron: '* * * * *', timezone: Asia/Kolkata, params: { DEPTH: full } }]
stages: { a: { run: echo depth $DEPTH } }",
    );
    assert_eq!(server.cli("validate shop.yml").success().matches(" IST").count(), 3);
    server.restart();
    assert_eq!(server.outcome("shop/1"), "passed = passed");
    assert_has(&server.log("shop/1", "a"), "depth full");
    for _ in 0..3 {
        server.restart();
        server.cli("trigger shop --wait").success();
    }
    let scheduled = server.runs("shop").into_iter().filter(|run| run.triggered_by == "schedule");
    let minutes: Vec<i64> = scheduled.map(|run| run.created_at.0 / 60_000).collect();
    assert!(!minutes.is_empty() && minutes.is_sorted_by(|a, b| a < b), "{minutes:?}");
}

#[test]
fn a_schedule_and_a_lease_recover_once_a_clock_that_was_ahead_is_put_right() {
    const YEAR: i64 = 365 * 24 * 3600 * 1000;
    let mut server = Server::with("lease = '3s'", &[]);
    let mut runner = server.runner("one", &[]);
    server.add("name: slow\nstages: { a: { run: hold a, retries: 0 } }");
    server.cli("trigger slow").success();
    server.reached("a", 1);
    server.add("triggers: [{ cron: '* * * * *' }]\nstages: { a: { run: 'true' } }");
    server.process.kill();
    runner.kill();
    // What a server with such a clock has stored.
    server.sql(&format!("UPDATE schedule_marks SET done_until = done_until + {YEAR}"));
    server.sql(&format!("UPDATE attempts SET lease_until = lease_until + {YEAR}"));
    let before: usize = server.sql("SELECT COUNT(*) - 1 FROM runs").parse().unwrap();
    server.restart();
    assert_eq!(server.outcome("slow/1"), "errored = errored");
    wait_until("a slot", || server.runs("shop").len() > before);
}
