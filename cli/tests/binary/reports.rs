//! JUnit reports, flaky and quarantined tests, and access logs.

use serde_json::{Value, json};

use crate::harness::{Repository, Sandbox, Server, assert_has, assert_lacks, corpus};

/// Python's own parser, with the worst result of each case.
const ORACLE: &str = r#"
import json, sys, xml.etree.ElementTree as tree
for file in sys.argv[1:]:
    cases = [{it.tag for it in case} | {case.get("status")} for case in tree.parse(file).iter("testcase")]
    worst = [next((it for it in ("failure", "error", "skipped", "disabled") if it in case), "") for case in cases]
    print(json.dumps([len(cases), worst.count("failure"), worst.count("error"), worst.count("skipped") + worst.count("disabled")]))
"#;

#[test]
#[ignore = "needs PIPELINE_CORPUS"]
fn every_report_of_the_corpus_is_counted_as_another_parser_counts_it() {
    let folder = corpus("junit");
    let sandbox = Sandbox::new();
    let listing = sandbox.shell(&format!("find {} -name '*.xml'", folder.display()));
    let expected = sandbox.run(sandbox.command("python3").args(["-c", ORACLE]).args(listing.lines())).success();
    assert_eq!(listing.lines().count(), expected.lines().count().max(1));
    for (file, expected) in listing.lines().zip(expected.lines()) {
        let read: Value =
            serde_json::from_str(&sandbox.run(&mut sandbox.pipeline(&["report", "junit", file, "--json"])).success())
                .unwrap();
        assert_eq!(
            json!([read["cases"], read["failed"], read["errored"], read["skipped"]]),
            serde_json::from_str::<Value>(expected).unwrap(),
            "{file}"
        );
    }
    sandbox.write("cut.xml", "<testsuite>\n<testcase name='a'>");
    assert_has(
        &sandbox.run(&mut sandbox.pipeline(&["report", "junit", "cut.xml"])).exits(1).stderr,
        "cut.xml:2: the file breaks off",
    );
}

const TESTED: &str = r#"
stages:
  test:
    secrets: KEY
    reports: { junit: [out/*.xml, missing.xml] }
    steps:
      - |
        [ ! -e "$T/unbuilt" ]; mkdir -p out
        result() { [ ! -e "$T/$1" ] || echo "<failure message='&lt;b&gt;no'>the key is $KEY</failure><system-out>printed</system-out>"; }
        echo "<testsuite name='Cart' tests='9'><testcase name='adds'>$(result adds)</testcase><testcase name='pays'>$(result pays)</testcase></testsuite>" > out/a.xml
        ! grep -q failure out/a.xml
      - touch "$T/went-on"
"#;

#[test]
fn failures_show_first_with_their_history_and_a_flaky_test_can_be_quarantined_for_a_time() {
    let server = Server::start();
    let stale = "<testsuite name='Cart'><testcase name='pays'><failure/></testcase></testsuite>";
    Repository::new(&server, "shop").push(&[(".pipeline.yml", TESTED), ("out/a.xml", stale)]);
    server.cli("add --repo shop.git").success();
    server.set_secret("KEY", "--pipeline shop", "hunter2-hunter2");
    let _runner = server.runner("one", &[]);
    server.cli("trigger shop --wait").success();
    assert_eq!(server.json("tests flaky shop")["flaky"], json!([]));
    server.shell("touch pays; rm went-on");
    server.cli("trigger shop --wait").exits(1);
    let tests = server.json("tests show shop/2 test");
    let first = &tests["tests"][0];
    assert_eq!(
        json!([tests["cases"], first["id"], first["output"], first["flaky"]]),
        json!([2, "Cart::pays", "the key is ***\n\nprinted", true])
    );
    assert_eq!([&first["history"][0]["outcome"], &first["history"][1]["outcome"]], ["passed", "failed"]);
    assert_eq!(server.await_break(1, |it| !it.new_failures.is_empty()).new_failures, ["Cart::pays"]);
    let page = server.page("/pipelines/shop/runs/2/stages/test");
    assert!(page.find("Cart::pays") < page.find("Cart::adds"));
    assert_lacks(&page, "<b>");
    assert_has(&page, "no file matches the report");
    assert_has(&server.page("/pipelines/shop/tests"), "Cart::pays");

    assert_has(&server.cli("tests quarantine shop Cart::pay").exits(2).stderr, "did you mean `Cart::pays`?");
    server.cli("tests quarantine shop pays --for 91d").exits(2);
    server.cli("tests quarantine shop pays").success();
    server.cli("trigger shop --wait").success();
    assert!(server.path("went-on").exists());
    assert_has(&server.cli("tests show shop/3 test").success(), "✗ failed Cart::pays  ✓✗✗  flaky  quarantined");
    for other_cause in ["adds", "unbuilt"] {
        server.write(other_cause, "");
        server.cli("trigger shop --wait").exits(1);
        server.shell(&format!("rm {other_cause}"));
    }
    server.cli("tests quarantine shop pays --for 1ms").success();
    server.cli("trigger shop --wait").exits(1);
}

#[test]
fn an_access_log_becomes_hits_and_users_per_minute() {
    let server = Server::start();
    server.write(
        "access.log",
        "192.0.2.1 - - [20/Dec/2026:10:00:01 +0100] \"GET /\\\" 404 HTTP/1.1\" 200 5\r\n\
         192.0.2.1 - - [20/Dec/2026:09:00:59 +0000] \"GET / HTTP/1.1\" 503 - \"-\" \"curl [x]\"\n\
         what?\n192.0.2.1 - ann [20/Dec/2026:09:00:30 +0000] \"GET /\" 200 5\n::1 - - [20/Dec/2026:09:02:00 +0000] \"-\" 400 0",
    );
    let traffic = server.json("report access-log access.log");
    assert_eq!(traffic["minutes"][0], json!({ "at": "2026-12-20T09:00:00.000Z", "hits": 3, "users": 2, "errors": 1 }));
    assert_eq!([&traffic["hits"], &traffic["users"], &traffic["unread"]], [4, 3, 1]);
    let hit = |who: &str| format!("{who} [20/Dec/2026:09:00:00 +0000] \"GET /\" 200 5\r");
    let others = [
        "shop.example:443 192.0.2.1 - -",
        "shop.example:443 192.0.2.2 - -",
        "192.0.2.3, 10.0.0.1 - -",
        "192.0.2.4 - \"\"",
    ];
    server.write("others.log", others.map(hit).concat());
    assert_eq!(server.json("report access-log others.log")["users"], 4);
    server.add("stages: { soak: { run: 'cp $T/access.log .; false', reports: { access_log: access.log } } }");
    let _runner = server.runner("one", &[]);
    server.cli("trigger shop --wait").exits(1);
    let page = server.page("/pipelines/shop/runs/1/stages/soak");
    ["09:00, hits: 3", "09:01, hits: 0", "09:00, unique users: 2"].iter().for_each(|point| assert_has(&page, point));
}

#[test]
fn a_suite_that_could_not_start_and_a_case_with_only_a_status_are_red() {
    let sandbox = Sandbox::new();
    for inner in ["<error message='no database'/>", "<testcase name='a' status='failed'/>"] {
        sandbox.write("r.xml", format!("<testsuite name='s'>{inner}</testsuite>"));
        sandbox.run(&mut sandbox.pipeline(&["report", "junit", "--check", "r.xml"])).exits(1);
    }
}

#[test]
fn the_failed_tries_of_pytests_reruns_are_not_passes() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.write(
        "test_shop.py",
        "import os\ndef test_never(): assert False\ndef test_fine(): pass\n\
         def test_second_try():\n    assert os.path.exists('mark') or open('mark', 'w') is None\n",
    );
    server.add(
        "stages: { a: { run: 'cp $T/test_shop.py .; pytest --reruns 2 --junitxml r.xml', reports: { junit: r.xml } } }",
    );
    server.cli("trigger shop --wait").exits(1);
    assert_has(&server.cli("tests show shop/1 a").success(), "3 cases: 2 passed, 1 failed");
    let flaky = server.json("tests flaky shop");
    assert_eq!(
        Vec::from_iter(flaky["flaky"].as_array().unwrap().iter().map(|it| &it["test"])),
        ["test_shop::test_second_try"]
    );
}

#[test]
fn control_characters_of_a_report_never_reach_the_terminal() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let codes = "&#27;[2J&#27;]0;title&#7;&#8;&#155;&#13;";
    server.write(
        "r.xml",
        format!("<testsuite><testcase classname='c{codes}' name='red{codes}'><failure message='m{codes}'>t{codes}</failure></testcase></testsuite>"),
    );
    server.write("bad.xml", "<testsuite></\u{1b}[2J>");
    server.add("stages: { a: { run: 'cp $T/r.xml .; false', reports: { junit: r.xml } } }");
    server.cli("trigger shop --wait").exits(1);
    server.await_break(1, |it| !it.new_failures.is_empty());
    for line in ["report junit r.xml", "report junit bad.xml", "tests show shop/1 a", "break show 1"] {
        let output = server.cli(line);
        let printed = output.stdout + &output.stderr;
        assert_has(&printed, if line.contains("bad") { "bad.xml:1" } else { "c::red" });
        assert!(!printed.contains(|c: char| c.is_control() && c != '\n'), "{printed:?}");
    }
}

#[test]
fn access_logs_that_logrotate_has_renamed_and_gzipped_are_read() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.write("hit", "192.0.2.1 - - [10/Oct/2026:13:55:36 +0000] \"GET / HTTP/1.1\" 200 5\n");
    server.shell(
        "mkdir logs; cd logs; cp ../hit access.log; cp ../hit access.log.1; cp ../hit notes.txt; cp ../hit debug.log
         gzip < ../hit > access.log.2.gz; gzip < ../hit >> access.log.2.gz; gzip < ../hit > access.log-20261010.gz
         head -c 30 access.log.2.gz > access.log.3.gz",
    );
    assert_has(&server.cli("report access-log logs/access.log.2.gz").success(), "2 hits");
    server.cli("report access-log logs/access.log.3.gz").refused("cannot read logs/access.log.3.gz");
    server.add("stages: { a: { run: 'cp -r $T/logs .', reports: { access_log: [logs, '!**/debug.log'] } } }");
    server.cli("trigger shop --wait").success();
    assert_has(&server.log("shop/1", "a"), "Warning: logs/access.log.3.gz");
    assert_has(&server.api("GET", "/pipelines/shop/runs/1/stages/a/reports").send().text, r#""hits":5"#);
}
