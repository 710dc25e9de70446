//! Random DAGs driven by events that are lost, repeated and late.
//!
//! The world keeps its own record of needs and live attempts, so the checks do not lean on the
//! code that they check.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use pipeline_core::dag::Plan;
use pipeline_core::definition::{Definition, Stage, When};
use pipeline_core::ids::Digest;
use pipeline_core::run::{Artifact, Event, MAX_REPEATS, Outcome, Products, RunState, Status};
use pipeline_core::time::Timestamp;

const HISTORIES: u64 = 10_000;

struct World {
    rng: Rng,
    plan: Plan,
    ancestors: Vec<BTreeSet<usize>>,
    run: RunState,
    now: i64,
    /// Sent, and not yet delivered or lost.
    in_flight: Vec<Event>,
    /// The attempt that holds each stage's lease.
    live: BTreeMap<usize, u32>,
    starts_since_asked: Vec<u32>,
    built: BTreeMap<usize, Products>,
    retries_left: u32,
    refused: u32,
}

fn random_plan(rng: &mut Rng) -> (Plan, Vec<BTreeSet<usize>>) {
    let count = rng.usize(1..14);
    let mut order: Vec<usize> = (0..count).collect();
    rng.shuffle(&mut order);
    let mut ancestors = vec![BTreeSet::new(); count];
    let mut stages = BTreeMap::new();
    for (rank, &stage) in order.iter().enumerate() {
        let needs: Vec<usize> = order[..rank].iter().copied().filter(|_| rng.u8(..10) < 3).collect();
        ancestors[stage] = needs.iter().flat_map(|&need| ancestors[need].iter().copied().chain([need])).collect();
        let declared = Stage {
            name: stage.to_string(),
            needs: needs.iter().map(usize::to_string).collect(),
            retries: rng.choice([None, None, Some(0), Some(1), Some(3)]).unwrap(),
            when: rng.choice([When::Passed, When::Passed, When::Passed, When::Always, When::Failed]).unwrap(),
            timeout: Duration::from_secs(1),
            ..Stage::default()
        };
        stages.insert(stage, declared);
    }
    let definition = Definition { stages: stages.into_values().collect(), ..Definition::default() };
    (Plan::new(definition).unwrap(), ancestors)
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (plan, ancestors) = random_plan(&mut rng);
        let target = (rng.u8(..8) == 0).then(|| rng.usize(..ancestors.len()));
        Self {
            run: RunState::start(&plan, target, false, Timestamp(0)),
            starts_since_asked: vec![0; ancestors.len()],
            retries_left: rng.u32(..4),
            now: 0,
            in_flight: Vec::new(),
            live: BTreeMap::new(),
            built: BTreeMap::new(),
            refused: 0,
            rng,
            plan,
            ancestors,
        }
    }

    /// Someone sends something, on what they see of the run now.
    fn send(&mut self) {
        let stage = self.rng.usize(..self.ancestors.len());
        let state = &self.run.stages[stage];
        let event = match (state.status, self.rng.u8(..100)) {
            (_, 0) => Event::Cancel { by: "someone".into(), force: self.rng.u8(..4) == 0 },
            (_, 1..5) => Event::Retry { stage },
            (Status::Queued, 5) => {
                Event::CannotStart { stage, queued_at: state.queued_at.unwrap(), reason: "none".into() }
            }
            (Status::Queued, _) => Event::Claimed { stage },
            (Status::Running, roll) => {
                let app = Artifact { name: stage.to_string(), digest: Digest::of(self.now.to_string()), size: 1 };
                let outcome = match roll {
                    ..15 => Outcome::Failed("exit 1".into()),
                    15..30 => Outcome::Errored("the lease ran out".into()),
                    30..60 if state.cancelled_by.is_some() => Outcome::Cancelled,
                    _ => Outcome::Passed(Products { artifacts: vec![app], ..Products::default() }),
                };
                Event::Finished { stage, attempt: state.attempt, outcome }
            }
            _ => return,
        };
        self.in_flight.push(event);
    }

    /// Any message may be next, so all can be late.
    fn deliver(&mut self) {
        let event = self.in_flight.swap_remove(self.rng.usize(..self.in_flight.len()));
        match self.rng.u8(..10) {
            0 => return,
            1 | 2 => self.in_flight.push(event.clone()),
            _ => {}
        }
        if matches!(event, Event::Retry { .. }) && self.retries_left == 0 {
            return;
        }
        let before = self.run.clone();
        let Ok(changed) = self.run.apply(&self.plan, event.clone(), Timestamp(self.now)) else {
            self.refused += 1;
            return assert_eq!(self.run, before, "a refused event changed the run");
        };
        for (stage, was) in before.stages.iter().enumerate() {
            assert!(changed.contains(&stage) || *was == self.run.stages[stage], "a change would not be stored");
        }
        self.record(&event);
        self.check();
    }

    fn record(&mut self, event: &Event) {
        match *event {
            Event::Claimed { stage } => {
                assert_eq!(self.live.insert(stage, self.run.stages[stage].attempt), None, "two live attempts");
                self.starts_since_asked[stage] += 1;
                let most = match self.plan.stage(stage).retries {
                    Some(0) => 1,
                    retries => 1 + retries.unwrap_or(0) + retries.unwrap_or(0).max(MAX_REPEATS),
                };
                assert!(self.starts_since_asked[stage] <= most, "repeated too often");
            }
            Event::Finished { stage, attempt, .. } => {
                assert_eq!(self.live.remove(&stage), Some(attempt), "a stale report counted")
            }
            Event::Retry { stage } => {
                self.retries_left -= 1;
                for other in
                    (0..self.ancestors.len()).filter(|&other| other == stage || self.ancestors[other].contains(&stage))
                {
                    self.starts_since_asked[other] = 0;
                }
            }
            _ => {}
        }
    }

    fn check(&mut self) {
        for (stage, state) in self.run.stages.iter().enumerate() {
            assert_eq!(
                state.status == Status::Running,
                self.live.contains_key(&stage),
                "running means holding a lease"
            );
            let declared = self.plan.stage(stage);
            let before = || self.ancestors[stage].iter().map(|&ancestor| self.run.stages[ancestor].status);
            match state.status {
                Status::Queued | Status::Running | Status::Passed => {
                    assert!(before().all(Status::is_finished), "started before its needs");
                    let need_passed =
                        |need: &String| self.run.stages[need.parse::<usize>().unwrap()].status == Status::Passed;
                    match declared.when {
                        When::Passed => {
                            assert!(declared.needs.iter().all(need_passed) && !before().any(Status::is_red))
                        }
                        When::Failed => assert!(before().any(Status::is_red)),
                        When::Always => {}
                    }
                }
                Status::Waiting => assert!(!before().all(Status::is_finished), "waits for nothing"),
                Status::Skipped => {
                    assert!(declared.when != When::Always || self.run.target.is_some(), "`always` was skipped")
                }
                _ => assert!(state.reason.is_some(), "no reason given"),
            }
            if state.status == Status::Passed {
                assert_eq!(
                    *self.built.entry(stage).or_insert_with(|| state.products.clone()),
                    state.products,
                    "built twice"
                );
            }
        }
    }
}

#[test]
fn every_random_history_keeps_the_invariants_and_ends() {
    let mut endings = BTreeSet::new();
    let mut refused = 0;
    for seed in 0..HISTORIES {
        let history = std::panic::catch_unwind(|| {
            let mut world = World::new(seed);
            while !world.run.status().is_finished() || !world.in_flight.is_empty() {
                world.now += 1;
                assert!(world.now < 50_000, "the run does not end");
                let finished = world.run.status().is_finished();
                if world.in_flight.is_empty() || (!finished && world.rng.u8(..3) > 0 && world.in_flight.len() < 8) {
                    world.send();
                } else {
                    world.deliver();
                }
            }
            (world.run.status().as_str(), world.refused)
        });
        let (ending, stale) = history.unwrap_or_else(|_| panic!("seed {seed} broke an invariant"));
        endings.insert(ending);
        refused += u64::from(stale);
    }
    assert_eq!(endings, BTreeSet::from(["cancelled", "errored", "failed", "passed"]));
    assert!(refused > HISTORIES, "the histories should be full of stale events");
}
