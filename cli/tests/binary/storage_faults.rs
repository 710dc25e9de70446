//! Damaged blobs, full disks and a database that is away.

use serde_json::json;

use crate::faults::{COUNTING, attempts, numbers};
use crate::harness::{Link, Proxy, Sandbox, Server, assert_has, assert_lacks, postgres_database, wait_for};

#[test]
fn a_damaged_blob_errors_the_stage_that_needs_it() {
    for (damage, message) in
        [("printf X | dd of=$f bs=1 seek=30 conv=notrunc", "is damaged"), ("rm $f", "missing or damaged")]
    {
        let server = Server::start();
        let _runner = server.runner("one", &["--keep-size", "0"]);
        server.add(
            r#"
stages:
  build: { run: echo good > app, artifacts: { app: app } }
  pause: { needs: build, run: hold pause }
  use: { needs: pause, inputs: app, run: 'touch "$T/used"' }"#,
        );
        server.cli("trigger shop").success();
        server.reached("pause", 1);
        server.shell(&format!("f=$(find data/blobs/artifacts -type f); {damage}"));
        server.release("pause");
        assert_eq!(server.outcome("shop/1"), "passed passed errored = errored");
        assert_has(&server.reason("shop/1", "use"), message);
        server.cli("artifact get shop/1 app --out got").refused(message);
        assert_eq!(server.shell("ls -A got; test ! -e used"), "");
    }
}

#[test]
fn a_full_disk_on_the_server_gives_an_errored_stage_or_a_503() {
    let sandbox = Sandbox::new();
    let program = sandbox.binary_on_a_small_disk("data");
    let server = Server::on_sqlite(sandbox, &program);
    let _runner = server.runner("one", &[]);
    server.add(
        "params: { SIZE: 20M }\nstages: { build: { run: head -c $SIZE /dev/urandom > app, artifacts: { app: app } } }",
    );
    server.cli("trigger shop --wait").exits(1);
    assert_eq!(server.outcome("shop/1"), "errored = errored");
    assert_has(&server.reason("shop/1", "build"), "its disk is full");

    let filler = format!("/proc/{}/cwd/data/filler", server.process.id());
    assert!(std::fs::write(&filler, vec![0; 5 << 20]).is_err());
    let trigger = || server.api("POST", "/pipelines/shop/runs").json(json!({ "params": { "SIZE": "1" } })).send();
    trigger().expect(503);
    std::fs::remove_file(filler).unwrap();
    assert_eq!(trigger().expect(201).json()["number"], 2);
    assert_eq!(server.outcome("shop/2"), "passed = passed");
}

#[test]
fn a_full_disk_on_the_runner_errors_the_stage() {
    let server = Server::start();
    let _runner = server.runner_on_a_small_disk();
    server.add("stages: { talk: { run: yes | head -c 9M, retries: 0 } }");
    server.cli("trigger shop --wait").exits(1);
    assert_eq!(server.outcome("shop/1"), "errored = errored");
    assert_has(&server.reason("shop/1", "talk"), "cannot write the log: No space left on device");
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn without_its_database_the_server_answers_503_and_then_carries_on() {
    let database = postgres_database();
    let address = database.split(['@', '/']).nth(3).unwrap();
    let proxy = Proxy::to(address);
    let server = Server::with("", &["--database", &database.replace(address, &proxy.address)]);
    let _runner = server.runner("one", &[]);
    server.add(COUNTING);
    server.cli("trigger shop").success();
    server.reached("first", 1);

    proxy.set(Link::Cut);
    server.release("first");
    server.release("second");
    server.request("GET", "/healthz").send().expect(503);
    assert_lacks(&server.api("POST", "/pipelines/shop/runs").send().expect(503).text, &proxy.address);
    proxy.set(Link::Up);
    wait_for("the database", || server.request("GET", "/healthz").try_send().filter(|answer| answer.status == 200));
    assert_eq!(server.outcome("shop/1"), "passed passed = passed");
    assert_eq!(attempts(&server, "work"), ["passed on one"]);
    assert_eq!(numbers(&server.log("shop/1", "work")), Vec::from_iter(1..=2000));
}
