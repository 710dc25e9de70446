//! Schedules on a running server.

use crate::harness::{Server, assert_has};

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
