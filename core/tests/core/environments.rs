//! Random pipelines that share environments, driven through random histories.

use std::collections::BTreeMap;

use pipeline_core::dag::Plan;
use pipeline_core::definition::{Approval, Definition, Stage, When};
use pipeline_core::environments::{Candidate, Change, Environment, Locks, Rules, decide};
use pipeline_core::ids::RunName;
use pipeline_core::run::{Event, Identity, Outcome, RunState, Status};
use pipeline_core::time::Timestamp;

const NAMES: [&str; 3] = ["x", "y", "z"];
const NOW: Timestamp = Timestamp(0);

struct Run {
    plan: Plan,
    identity: Identity,
    state: RunState,
}

fn random_run(random: &mut fastrand::Rng, number: i64) -> Run {
    let stage = |position: usize| Stage {
        name: position.to_string(),
        needs: (0..position).filter(|_| random.u8(..3) == 0).map(|need| need.to_string()).collect(),
        environment: NAMES.get(random.usize(..4)).map(|name| name.to_string()),
        needs_approval: random.u8(..8) == 0,
        when: if random.u8(..8) == 0 { When::Always } else { When::Passed },
        ..Stage::default()
    };
    let plan = Plan::new(Definition { stages: (0..6).map(stage).collect(), ..Definition::default() }).unwrap();
    let name = RunName { pipeline: "shop".into(), number };
    let identity = Identity {
        name,
        cause: Default::default(),
        pin: None,
        params: Default::default(),
        upstream: Default::default(),
    };
    Run { state: RunState::start(&plan, None, false, NOW), plan, identity }
}

fn settle(environments: &BTreeMap<String, Environment>, locks: &mut Locks, runs: &mut [Run]) {
    for _ in 0..100 {
        let candidates = runs.iter().map(|Run { plan, identity, state }| Candidate {
            plan,
            identity,
            state,
            overtaken_by: BTreeMap::new(),
            lacks: BTreeMap::new(),
            stopped: None,
            broken: Vec::new(),
        });
        let changes = decide(environments, locks, &candidates.collect::<Vec<_>>());
        if changes.is_empty() {
            return;
        }
        for change in changes {
            match change {
                Change::Release { environment, run } => assert_eq!(locks.remove(&environment), Some(run)),
                Change::Lock { environment, run } => assert_eq!(locks.insert(environment, run), None),
                Change::Answer { run, stage, answer } => {
                    let run = &mut runs[run.number as usize];
                    run.state.apply(&run.plan, Event::Answered { stage, answer }, NOW).unwrap();
                }
            }
        }
    }
    panic!("the answers never settle");
}

/// What a runner or an approver could do next.
fn moves(random: &mut fastrand::Rng, runs: &[Run]) -> Vec<(usize, Event)> {
    let stages =
        runs.iter().enumerate().flat_map(|(run, it)| it.state.stages.iter().enumerate().map(move |stage| (run, stage)));
    let next = |(run, (stage, state)): (usize, (usize, &pipeline_core::run::StageState))| {
        let is_fine = random.u8(..10) > 0;
        let outcome = if is_fine { Outcome::Passed(Default::default()) } else { Outcome::Failed("no".into()) };
        let approval = Approval { is_given: is_fine, by: "ann".into(), at: NOW, reason: None };
        match state.status {
            Status::Queued => Some((run, Event::Claimed { stage })),
            Status::Running => Some((run, Event::Finished { stage, attempt: state.attempt, outcome })),
            _ => state.gate.awaits_approval.then_some((run, Event::Approval { stage: Some(stage), approval })),
        }
    };
    stages.filter_map(next).collect()
}

#[test]
fn runs_never_share_an_environment_never_skip_its_gate_and_never_deadlock() {
    let environment = |name: &str| {
        let rules = Rules { pipelines: ["shop".into()].into(), approval: name == "z", ..Rules::default() };
        (name.to_owned(), Environment { name: name.into(), rules, frozen: None })
    };
    let environments = NAMES.map(environment).into();
    for seed in 0..400 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut runs: Vec<Run> = (0..4).map(|number| random_run(&mut random, number)).collect();
        let mut locks = Locks::new();
        let mut visits = BTreeMap::<String, Vec<usize>>::new();
        let mut retries = seed % 2 * 6;
        loop {
            settle(&environments, &mut locks, &mut runs);
            let moves = moves(&mut random, &runs);
            let Some((at, mut event)) = random.choice(moves) else { break };
            if retries > 0 && random.u8(..5) == 0 {
                retries -= 1;
                event = Event::Retry { stage: random.usize(..6) };
            }
            let run = &mut runs[at];
            if let Event::Claimed { stage } = event
                && let Some(name) = &run.plan.stage(stage).environment
            {
                assert_eq!(locks.get(name), Some(&run.identity.name), "seed {seed}");
                let is_approved = run.state.stages_in(&run.plan, name).any(|it| it.gate.is_approved());
                assert!(name != "z" || is_approved || seed % 2 == 1, "seed {seed}");
                visits.entry(name.clone()).or_default().push(at);
            }
            let _ = run.state.apply(&run.plan, event, NOW);
        }
        assert!(locks.is_empty() && runs.iter().all(|run| run.state.status().is_finished()), "seed {seed}");
        // Without retries, nobody comes between a run's stages.
        for mut candidates in visits.into_values().filter(|_| seed % 2 == 0) {
            candidates.dedup();
            assert!(
                (0..4).all(|run| candidates.iter().filter(|it| **it == run).count() <= 1),
                "seed {seed}: {candidates:?}"
            );
        }
    }
}
