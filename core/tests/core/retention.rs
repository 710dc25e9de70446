//! Which runs expire.

use std::collections::HashMap;
use std::time::Duration;

use pipeline_core::ids::Digest;
use pipeline_core::retention::{Age, Policy, Stored};
use pipeline_core::time::Timestamp;

fn bytes<'a>(runs: impl Iterator<Item = &'a Stored> + Clone) -> u64 {
    let artifacts: HashMap<_, _> = runs.clone().flat_map(|run| run.artifacts.clone()).collect();
    runs.map(|run| run.log_size).sum::<u64>() + artifacts.values().sum::<u64>()
}

#[test]
fn each_limit_is_met_as_far_as_it_can_be_by_the_oldest_runs_and_no_more_of_them() {
    let mut random = fastrand::Rng::with_seed(1);
    let now = Timestamp(100);
    for _ in 0..2000 {
        let run = |at: u64| Stored {
            later_runs: random.u64(..10),
            ended_at: (random.u8(..10) > 0).then_some(Timestamp(at as i64 * 5)),
            is_needed: random.u8(..5) == 0,
            own_verdict: None,
            has_kept_artifact: false,
            log_size: random.u64(..20),
            artifacts: (1..6u64)
                .filter(|_| random.u8(..4) == 0)
                .map(|it| (Digest::of(it.to_string()), it * 30))
                .collect(),
        };
        let runs = Vec::from_iter((0..20).map(run));
        let age = random.u64(..200);
        let count = random.u32(..20);
        let size = random.u64(..900);
        let policy = Policy {
            age: Some(Age(Duration::from_millis(age))),
            count: Some(count),
            size: Some(bytesize::ByteSize(size)),
        };
        let verdict = policy.judge(&runs, now);
        let without =
            |gone: &[usize]| bytes(runs.iter().enumerate().filter(|(at, _)| !gone.contains(at)).map(|(_, run)| run));
        assert_eq!((verdict.kept, verdict.kept + verdict.freed), (without(&verdict.expiring), without(&[])));

        let may_go = |at: &usize| !runs[*at].is_needed && runs[*at].ended_at.is_some();
        let is_past = |at: &usize| 100 - *at as u64 * 5 > age || runs[*at].later_runs >= count.into();
        let (mut expected, rest): (Vec<_>, Vec<_>) = (0..20).filter(may_go).partition(is_past);
        for at in rest {
            expected.extend((without(&expected) > size).then_some(at));
        }
        assert_eq!(verdict.expiring, expected);
        assert_eq!(Policy::default().judge(&runs, now).expiring, [0; 0]);
    }
}
