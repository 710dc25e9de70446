use std::time::Duration;

use pipeline_core::git::GitUrl;
use pipeline_core::lease::Lease;
use pipeline_core::log::{self, Kind, Printer, Recorder};
use pipeline_core::outputs;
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
        let (mut recorder, mut stored, mut rest) = (Recorder::default(), Vec::new(), &output[..]);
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
    let (mut recorder, mut stored) = (Recorder::default(), Vec::new());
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
    assert_eq!(outputs::parse(b"A=1\noops").unwrap_err().to_string(), "$PIPELINE_OUTPUT, line 2: expected KEY=value");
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
