use std::time::Duration;

use pipeline_core::formats::log::{self, Kind, Printer, Recorder};
use pipeline_core::formats::outputs;
use pipeline_core::git::GitUrl;
use pipeline_core::protocol::lease::Lease;
use pipeline_core::secret::Secret;
use pipeline_core::time::Timestamp;

fn print(records: &[u8], timestamps: bool) -> Vec<u8> {
    let mut text = Vec::new();
    Printer::new(timestamps).print(records, &mut text);
    text
}

#[test]
fn output_comes_back_byte_for_byte_however_it_was_cut() {
    let mut rng = fastrand::Rng::with_seed(2);
    for round in 0..60 {
        let long = "é€".repeat(9000);
        let text: [&[u8]; 6] = [b"\n", b"\r", b"plain", "😀".as_bytes(), b"\x1b[31m", long.as_bytes()];
        let broken: [&[u8]; 2] = [b"\xff\0", b"\xe2"];
        let pieces = [&text[..], &broken[..round % 2 * 2]].concat();
        let mut output: Vec<u8> = (0..30).flat_map(|_| rng.choice(&pieces).unwrap().to_vec()).collect();
        output.push(b'\n');
        let mut recorder = Recorder::default();
        let mut stored = Vec::new();
        let mut rest = &output[..];
        while !rest.is_empty() {
            let (chunk, later) = rest.split_at(rng.usize(1..40_000).min(rest.len()));
            recorder.output(Timestamp(1), chunk, &mut stored);
            rest = later;
        }
        assert_eq!(print(&stored, false), output);
        assert!(stored.split(|&byte| byte == b'\n').all(|record| record.len() < log::MAX_RECORD));
        assert!(round % 2 == 1 || log::records(&stored).all(|record| str::from_utf8(record.text).is_ok()));
    }
}

#[test]
fn each_printed_line_has_the_time_at_which_it_began() {
    let mut recorder = Recorder::default();
    let mut stored = Vec::new();
    recorder.remark(Timestamp(1000), Kind::Step, "make", &mut stored);
    recorder.output(Timestamp(2000), b"half", &mut stored);
    recorder.output(Timestamp(3000), b" done\nno end", &mut stored);
    recorder.remark(Timestamp(4000), Kind::Note, "Passed", &mut stored);
    insta::assert_snapshot!(String::from_utf8(print(&stored, true)).unwrap(), @r"
    1970-01-01T00:00:01.000Z $ make
    1970-01-01T00:00:02.000Z half done
    1970-01-01T00:00:03.000Z no end
    1970-01-01T00:00:04.000Z # Passed
    ");
}

#[test]
fn outputs_are_key_value_lines() {
    let read = outputs::parse("\u{feff}A=1\r\n\n# note\nB=x = y \nA=2".as_bytes()).unwrap();
    assert_eq!(read, [("A".into(), "2".into()), ("B".into(), "x = y ".into())].into());
    assert_eq!(
        outputs::parse(b"A=1\noops").unwrap_err().to_string(),
        "$PIPELINE_OUTPUT, line 2: expected KEY=value or KEY<<END"
    );
    assert!(outputs::parse(b"PIPELINE_COMMIT=x").unwrap_err().to_string().contains("set by the runner"));
}

#[test]
fn credentials_are_never_printed() {
    for (url, shown) in [
        ("https://bot:p%40ss@example.org/a@b.git", "https://example.org/a@b.git"),
        ("https://token@example.org/x", "https://example.org/x"),
        ("ssh://git@example.org/x", "ssh://git@example.org/x"),
        ("git@example.org:x.git", "git@example.org:x.git"),
    ] {
        assert_eq!(format!("{0} {0:?}", GitUrl::new(url)), format!("{shown} {shown}"));
    }
    assert_eq!(GitUrl::new("https://bot:p%40ss@example.org/").credentials(), Some(("bot".into(), "p@ss".into())));
    assert_eq!(format!("{:?}", Secret::from("hunter2")), "Secret(***)");
}

#[test]
fn a_relative_submodule_stays_on_its_parents_host() {
    for (parent, submodule, joined) in [
        ("https://example.org/team/shop.git", "../lib.git", "https://example.org/team/lib.git"),
        ("https://example.org/shop", "../../../evil.org/x", "https://example.org/evil.org/x"),
        ("git@example.org:shop.git", "../lib.git", "git@example.org:lib.git"),
        ("/srv/git/shop/", "./lib", "/srv/git/shop/lib"),
        ("/srv/git/shop", "https://example.org/lib", "https://example.org/lib"),
    ] {
        assert_eq!(GitUrl::new(parent).join(submodule), GitUrl::new(joined));
    }
}

#[test]
fn the_default_lease_rides_out_a_minute_and_a_cut_off_runner_stops_inside_it() {
    let lease = Lease::default();
    // An outage can begin two heartbeats after the last answered one was sent, and when it ends the
    // runner may have a third to time out and a pause to sit out.
    assert!(lease.stop_after() - 3 * lease.heartbeat() - lease.max_backoff() >= Duration::from_secs(60));
    assert!(lease.stop_after() + lease.stop_grace() < lease.0);
}

#[test]
fn credentials_are_shared_only_with_the_same_server() {
    let source = GitUrl::new("https://bot:token@Example.org/team/shop.git");
    for (submodule, expected) in [
        ("https://example.org:443/lib", Some("https://bot:token@example.org:443/lib")),
        ("https://someone@example.org/lib", Some("https://bot:token@example.org/lib")),
        ("git@example.org:team/lib.git", Some("https://bot:token@example.org/team/lib.git")),
        ("ssh://git@example.org:2222/team/lib", Some("https://bot:token@example.org/team/lib")),
        ("https://own:password@example.org/lib", None),
        ("http://example.org/lib", None),
        ("https://example.org:8443/lib", None),
        ("https://example.org.example.com/lib", None),
        ("https://example.org@example.com/lib", None),
        ("https://example.org\\@example.com/lib", None),
        ("git@example.com:example.org/lib", None),
        ("git://example.org/lib", None),
        ("/example.org/lib", None),
    ] {
        let shared = source.share_credentials(&GitUrl::new(submodule)).map(|url| url.whole().expose().to_owned());
        assert_eq!(shared.as_deref(), expected, "{submodule}");
    }
}

#[test]
fn a_shell_that_a_shebang_names_gets_dash_e() {
    for (line, expected) in [
        ("#!/bin/bash", Some("/bin/bash|-e")),
        ("\n#! /bin/sh -x -", Some("/bin/sh|-x|-e")),
        ("#!/bin/bash --login", Some("/bin/bash|--login|-e")),
        ("#!/usr/bin/env LANG=C zsh-5.9", Some("/usr/bin/env|LANG=C|zsh-5.9|-e")),
        ("#!/usr/bin/env -S A='b c' bash", Some("/usr/bin/env|-S A='b c' bash|-e")),
        ("#!/bin/busybox sh", Some("/bin/busybox|sh|-e")),
        ("#!bash", Some("bash|-e")),
        ("#!/usr/bin/python3 -m sh", Some("/usr/bin/python3|-m|sh")),
        ("# Builds it\n#!/bin/bash # for [[", Some("/bin/bash|-e")),
        ("#!/usr/bin/nice bash", Some("/usr/bin/nice|bash|-e")),
        ("#! A comment", None),
        ("#!!!", None),
        ("true\n#!/bin/bash", None),
    ] {
        let interpreter = pipeline_core::formats::shebang::Interpreter::of(&format!("{line}\ntrue"));
        assert_eq!(interpreter.map(|it| it.command.join("|")).as_deref(), expected, "{line}");
    }
}

#[test]
fn tests_that_only_share_a_name_are_not_reruns() {
    let cases = "<testcase name='a'/><testcase name='b'/><testcase name='a'/>";
    let read = |total: usize| {
        let read =
            pipeline_core::formats::junit::read(format!("<testsuite tests='{total}'>{cases}</testsuite>").as_bytes());
        Vec::from_iter(read.unwrap().into_iter().map(|case| (case.name, case.passed_on_rerun)))
    };
    assert_eq!(read(2), [("b".into(), false), ("a".into(), true)]);
    assert_eq!([read(3).len(), read(0).len()], [3, 3]);
}

#[test]
fn a_bitbucket_api_token_has_a_user_of_its_own() {
    let user = |token: &str| {
        let url = pipeline_core::git::GitUrl::new("https://bitbucket.org/team/shop.git").with_token(&token.into());
        url.unwrap().credentials().unwrap().0.expose().to_owned()
    };
    assert_eq!([user("ATATT3xFf"), user("ATCTT3xFf")], ["x-bitbucket-api-token-auth", "x-token-auth"]);
}

#[test]
fn a_stack_trace_leads_to_the_first_file_of_the_repository_that_it_names_without_doubt() {
    let paths = ["src/test/java/shop/CartTest.java", "spec/cart_spec.rb", "a/util.js", "b/util.js", "case.py"];
    let files = pipeline_core::formats::stack_traces::Files::of(paths);
    for (output, expected) in [
        ("at org.junit.Assert.fail(Assert.java:89)\nat shop.CartTest.adds(CartTest.java:31)", Some((paths[0], 31))),
        ("./spec/cart_spec.rb:7:in `block'", Some((paths[1], 7))),
        ("at add (/mnt/pipeline/workspace/b/util.js:3:14)", Some((paths[3], 3))),
        ("util.js:3", None),
        ("File \"/usr/lib/python3/unittest/case.py\", line 57", None),
    ] {
        assert_eq!(files.first_place(output), expected, "{output}");
    }
}
