//! Random DAGs driven by events that are lost, repeated and late.
//!
//! The world keeps its own record of needs and live attempts, so the checks do not lean on the
//! code that they check.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use fastrand::Rng;
use pipeline_core::dag::Plan;
use pipeline_core::definition::{Condition, Definition, Preset, Stage, When};
use pipeline_core::ids::Digest;
use pipeline_core::run::{Artifact, Event, Identity, MAX_REPEATS, Outcome, Products, RunState, Skip, Status};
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
    /// The manual stages that someone has asked for, and that no retry of an ancestor has reset since.
    requested: BTreeSet<usize>,
    /// The digests of all that failed attempts have saved, and of all that was built from that.
    tainted: HashSet<Digest>,
    /// For each running stage, whether it was given any of those.
    has_tainted_input: BTreeMap<usize, bool>,
    retries_left: u32,
    refused: u32,
}

fn if_output_is(value: &str) -> Condition {
    Condition { variables: [("GO".into(), vec![value.into()])].into(), ..Condition::default() }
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
            optional_needs: needs.iter().filter(|_| rng.bool()).map(usize::to_string).collect(),
            allows_failure: rng.u8(..5) == 0,
            is_manual: rng.u8(..8) == 0,
            preset: (rng.u8(..12) == 0).then(|| Preset::Excluded("only on `tag`".into())),
            only: Vec::from_iter((rng.u8(..10) == 0).then(|| if_output_is("yes"))),
            artifacts: [(stage.to_string(), vec!["x".into()])].into(),
            inputs: needs.iter().filter(|_| rng.u8(..3) == 0).map(usize::to_string).collect(),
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
            requested: BTreeSet::new(),
            tainted: HashSet::new(),
            has_tainted_input: BTreeMap::new(),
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
            (Status::Skipped, 5..12) => Event::Start { stage },
            (Status::Running, 90..) => {
                let digest = Digest::of(format!("failed {}", self.now));
                self.tainted.insert(digest);
                let artifacts = vec![Artifact { name: stage.to_string(), digest, size: 1 }];
                Event::SavedOnFailure { stage, attempt: state.attempt, artifacts }
            }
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
                    _ => {
                        self.tainted.extend(self.has_tainted_input[&stage].then_some(app.digest));
                        let outputs = [("GO".into(), if roll % 2 == 0 { "yes" } else { "no" }.into())];
                        Outcome::Passed(Products { artifacts: vec![app], outputs: outputs.into() })
                    }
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
        if matches!(event, Event::Retry { .. } | Event::Start { .. }) && self.retries_left == 0 {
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
        self.record(&event, &before);
        self.check(&before);
    }

    fn record(&mut self, event: &Event, before: &RunState) {
        match *event {
            Event::Claimed { stage } => {
                assert_eq!(self.live.insert(stage, self.run.stages[stage].attempt), None, "two live attempts");
                self.starts_since_asked[stage] += 1;
                let most = match self.plan.stage(stage).retries {
                    Some(0) => 1,
                    retries => 1 + retries.unwrap_or(0) + retries.unwrap_or(0).max(MAX_REPEATS),
                };
                assert!(self.starts_since_asked[stage] <= most, "repeated too often");
                let declared = self.plan.stage(stage);
                let is_asked_for = self.requested.contains(&stage) || self.run.target == Some(stage);
                assert!(!declared.is_manual || is_asked_for, "a manual stage ran unasked");
                assert!(declared.preset.is_none(), "a stage ran against its condition");
                let identity = Identity {
                    name: "shop/1".parse().unwrap(),
                    pin: None,
                    params: Default::default(),
                    upstream: Default::default(),
                    cause: Default::default(),
                };
                let inputs = self.run.inputs(&self.plan, &identity, stage);
                let is_tainted = inputs.iter().any(|input| self.tainted.contains(&input.digest));
                assert!(!is_tainted || !declared.has_side_effects(), "an artifact of a failed attempt was deployed");
                self.has_tainted_input.insert(stage, is_tainted);
            }
            Event::Finished { stage, attempt, .. } => {
                assert_eq!(self.live.remove(&stage), Some(attempt), "a stale report counted")
            }
            Event::Retry { stage } | Event::Start { stage } => {
                self.retries_left -= 1;
                let is_start = before.stages[stage].details.skip == Some(Skip::Manual);
                if is_start {
                    let has_run = |other: &usize| before.stages[*other].status != Status::Skipped;
                    let cleans_up_after = |other: usize| {
                        self.plan.stage(other).when != When::Passed && self.ancestors[other].contains(&stage)
                    };
                    let mut others = (0..self.ancestors.len()).filter(has_run).filter(|&it| !cleans_up_after(it));
                    assert!(
                        others.all(|it| before.stages[it].status == self.run.stages[it].status),
                        "a start repeated work"
                    );
                } else {
                    self.requested.retain(|other| !self.ancestors[*other].contains(&stage));
                }
                self.requested.insert(stage);
                for other in
                    (0..self.ancestors.len()).filter(|&other| other == stage || self.ancestors[other].contains(&stage))
                {
                    self.starts_since_asked[other] = 0;
                }
            }
            _ => {}
        }
    }

    fn check(&mut self, earlier: &RunState) {
        let is_red = |stage: usize| {
            let status = self.run.stages[stage].status;
            status == Status::Errored || (status == Status::Failed && !self.plan.stage(stage).allows_failure)
        };
        if self.run.status() == Status::Passed {
            assert!(!(0..self.ancestors.len()).any(is_red), "a run passed with a red stage");
        }
        for (stage, state) in self.run.stages.iter().enumerate() {
            assert_eq!(
                state.status == Status::Running,
                self.live.contains_key(&stage),
                "running means holding a lease"
            );
            let declared = self.plan.stage(stage);
            let ancestors = || self.ancestors[stage].iter().copied();
            let have_finished = ancestors().all(|ancestor| self.run.stages[ancestor].status.is_finished());
            match state.status {
                // A manual stage that is started later changes what lies before the stages that did not wait for it.
                Status::Queued if !matches!(earlier.stages[stage].status, Status::Queued | Status::Running) => {
                    assert!(have_finished, "started before its needs");
                    let is_met = |need: &String| {
                        let position = need.parse::<usize>().unwrap();
                        match self.run.stages[position].status {
                            Status::Failed => self.plan.stage(position).allows_failure,
                            Status::Skipped => declared.optional_needs.contains(need),
                            status => status == Status::Passed,
                        }
                    };
                    match declared.when {
                        When::Passed => assert!(declared.needs.iter().all(is_met) && !ancestors().any(is_red)),
                        When::Failed => assert!(ancestors().any(is_red)),
                        When::Always => {}
                    }
                }
                Status::Queued | Status::Running | Status::Passed => {}
                Status::Waiting => assert!(!have_finished, "waits for nothing"),
                Status::Skipped => {
                    let is_conditional = declared.is_manual || declared.preset.is_some() || !declared.only.is_empty();
                    let may_be_skipped = declared.when != When::Always || self.run.target.is_some() || is_conditional;
                    assert!(may_be_skipped && state.reason.is_some(), "`always` was skipped, or no reason given");
                }
                _ => assert!(state.reason.is_some(), "no reason given"),
            }
            if let Some(artifact) = state.products.artifacts.first() {
                assert!(!self.tainted.contains(&artifact.digest), "an artifact of a failed attempt became the run's");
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
