//! `lock`: one stage at a time, across a pipeline's runs.

use crate::harness::{Server, assert_has};

#[test]
fn a_lock_holds_across_runs_and_runners_and_holds_up_no_other_stage() {
    let server = Server::start();
    let _runners = ["one", "two"].map(|name| server.runner(name, &["--slots", "4"]));
    let locked = "lock: registry, run: 'mkdir $T/held; hold push; rmdir $T/held'";
    server.add(&format!("stages: {{ a: {{ {locked} }}, b: {{ {locked} }}, free: {{ run: hold free }} }}"));
    server.add("name: other\nstages: { a: { lock: registry, run: 'true' } }");
    for _ in 0..3 {
        server.cli("trigger shop").success();
    }
    server.reached("free", 3);
    server.reached("push", 1);
    server.await_reason("shop/3", "b", "waits for the lock `registry`, which `a` of shop/1 holds");
    assert_has(&server.page("/queue"), "waits for the lock");
    server.cli("trigger other --wait").success();
    server.release("free");
    server.release("push");
    for run in ["shop/1", "shop/2", "shop/3"] {
        assert_eq!(server.outcome(run), "passed passed passed = passed");
    }
}

#[test]
fn a_lock_outlasts_a_restart_and_ends_with_a_cancelled_attempt() {
    let mut server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add("stages: { a: { lock: registry, run: 'hold run-$PIPELINE_RUN' } }");
    server.cli("trigger shop").success();
    server.reached("run-1", 1);
    server.restart();
    server.cli("trigger shop").success();
    server.await_reason("shop/2", "a", "waits for the lock");
    server.cli("cancel shop/1").success();
    server.reached("run-2", 1);
    assert_eq!(server.outcome("shop/1"), "cancelled = cancelled");
}
