//! The search of a bisect, and the clock of a ladder.

use std::time::Duration;

use pipeline_core::breaks::bisect::{Finding, Next, Trial, next};
use pipeline_core::breaks::{BreakOwner, Ladder, telling_lines};
use pipeline_core::git::ObjectId;
use pipeline_core::people::{Commit, Person};
use pipeline_core::time::Timestamp;

fn id(number: usize) -> ObjectId {
    format!("{number:040}").try_into().unwrap()
}

/// Commit 0 is the good one. `parents[n]` are those of commit `n`.
fn search(parents: &[Vec<usize>], mut test: impl FnMut(usize) -> Finding) -> (Next, usize) {
    let commit = |number: usize| Commit {
        commit: id(number),
        parents: parents[number].iter().copied().map(id).collect(),
        committed_at: Timestamp(0),
        subject: String::new(),
        repository: None,
        author: Person { name: String::new(), email: String::new() },
        co_authors: Vec::new(),
    };
    let suspects: Vec<_> = (1..parents.len()).rev().map(commit).collect();
    let mut trials = Vec::new();
    loop {
        match next(&suspects, &id(0), &trials) {
            Next::Try(commit) => {
                trials.push(Trial { finding: Some(test(commit.as_str().parse().unwrap())), commit, run: None })
            }
            end => return (end, trials.len()),
        }
    }
}

fn bad_if(is_bad: bool) -> Finding {
    if is_bad { Finding::Bad } else { Finding::Good }
}

#[test]
fn any_one_of_sixteen_commits_is_found_in_at_most_six_trials() {
    let line: Vec<Vec<usize>> = (0..=16usize).map(|number| Vec::from_iter(number.checked_sub(1))).collect();
    for culprit in 1..=16 {
        let (end, trials) = search(&line, |number| bad_if(number >= culprit));
        assert!(end == Next::Found(id(culprit)) && trials <= 6, "{culprit}: {end:?} after {trials}");
    }
    let mut failed_before = false;
    let once = |number| bad_if(number == 16 || (number == 8 && !std::mem::replace(&mut failed_before, true)));
    assert!(matches!(search(&line, once).0, Next::Flaky(_)));
}

#[test]
fn with_merges_and_untestable_commits_only_the_true_culprit_is_ever_named() {
    for seed in 0..500 {
        let mut random = fastrand::Rng::with_seed(seed);
        let size = random.usize(2..25);
        let mut parents: Vec<Vec<usize>> =
            (0..size).map(|n| if n == 0 { vec![] } else { vec![random.usize(..n), random.usize(..n)] }).collect();
        parents[size - 1] = (0..size - 1).collect();
        let culprit = random.usize(1..size);
        let mut has_it = vec![false; size];
        (0..size).for_each(|n| has_it[n] = n == culprit || parents[n].iter().any(|&parent| has_it[parent]));
        let untestable: Vec<usize> = (1..size - 1).filter(|_| seed % 2 == 1 && random.u8(..6) == 0).collect();
        match search(&parents, |n| if untestable.contains(&n) { Finding::Skipped } else { bad_if(has_it[n]) }).0 {
            Next::Found(found) => assert_eq!(found, id(culprit), "seed {seed}"),
            other => assert!(matches!(other, Next::Undecided(_)) && !untestable.is_empty(), "seed {seed}: {other:?}"),
        }
    }
}

fn at(text: &str) -> Timestamp {
    format!("2026-{text}:00Z").try_into().unwrap()
}

#[test]
fn a_ladders_clock_stands_still_during_a_claim_and_outside_working_hours() {
    let file = "stages: { a: { run: x } }\nescalation:\n  hours: { days: mon-fri, from: 09:00, to: 17:00, timezone: Europe/London }\n  \
                rungs: [{ notify: culprits }, { after: 1h, notify: owner }, { after: 3h, notify: owner }]";
    let escalation = pipeline_core::language::parse("f", "shop", file.as_bytes()).unwrap().escalation.unwrap();
    // A Friday, and the clocks go back that weekend.
    let mut ladder = Ladder::new(escalation.clone(), at("10-23T15:30"));
    assert!(ladder.climb(at("10-23T15:30")).is_some() && ladder.climb(at("10-25T12:00")).is_none());
    assert_eq!(ladder.next_at(), Some(at("10-26T09:30")));
    assert_eq!(ladder.climb(at("10-26T09:30")).unwrap().after, Duration::from_secs(3600));
    let claim = BreakOwner { by: "ann".into(), at: at("10-26T10:00"), until: at("10-26T14:00"), note: None };
    ladder.set_claim(Some(claim), at("10-26T10:00"));
    assert_eq!(ladder.next_at(), Some(at("10-26T15:30")));
    ladder.set_claim(None, at("10-26T11:00"));
    assert_eq!(ladder.next_at(), Some(at("10-26T12:30")));
    assert_eq!(Ladder::new(escalation, at("10-24T23:00")).next_at(), Some(at("10-24T23:00")));
}

#[test]
fn the_telling_lines_are_the_first_signs_of_trouble_and_the_end() {
    let noise = "compiling\n".repeat(30);
    let output = format!(
        "test errors::x ... ok\n3 passed, 0 failed\n{noise}1%\r99%\rsrc/a.c:3: error: no\n{noise}a\nb\nmake: stop\n"
    );
    assert_eq!(telling_lines(&output), ["src/a.c:3: error: no", "a", "b", "make: stop"]);
}
