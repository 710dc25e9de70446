//! Which runners are likely to have which artifacts. It only steers a choice, so it lives in one server's memory.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pipeline_core::definition::Labels;
use pipeline_core::ids::Digest;
use pipeline_core::protocol::Claim;
use pipeline_core::run::{Artifact, can_take};

/// A smaller artifact is downloaded in less time than it would take to wait.
const MIN_SIZE: u64 = 1 << 20;
const MAX_PER_RUNNER: usize = 64;
const FORGET_AFTER: Duration = Duration::from_secs(24 * 3600);

/// A runner that has ended an attempt counts as free for this long, since its next claim is on the way.
const CLAIM_DELAY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Affinity(Mutex<HashMap<Digest, Holdings>>);

struct Holdings {
    labels: Labels,
    /// Newest first.
    artifacts: VecDeque<Digest>,
    assigned_at: Instant,
    /// Set if it has ended an attempt since it was last given one.
    finished_at: Option<Instant>,
}

impl Holdings {
    fn add(&mut self, artifacts: &[Artifact]) {
        for artifact in artifacts.iter().filter(|artifact| artifact.size >= MIN_SIZE) {
            self.artifacts.retain(|known| *known != artifact.digest);
            self.artifacts.push_front(artifact.digest);
        }
        self.artifacts.truncate(MAX_PER_RUNNER);
    }

    fn bytes_of(&self, inputs: &[Artifact]) -> u64 {
        inputs.iter().filter(|input| self.artifacts.contains(&input.digest)).map(|input| input.size).sum()
    }
}

impl Affinity {
    pub fn note_assigned(&self, claim: &Claim, inputs: &[Artifact]) {
        let mut runners = self.0.lock();
        let known = runners.remove(&claim.runner.id);
        if !claim.keeps_artifacts {
            return;
        }
        if known.is_none() {
            runners.retain(|_, holdings| holdings.assigned_at.elapsed() < FORGET_AFTER);
        }
        let artifacts = known.map(|holdings| holdings.artifacts).unwrap_or_default();
        let mut holdings =
            Holdings { labels: claim.runner.labels.clone(), artifacts, assigned_at: Instant::now(), finished_at: None };
        holdings.add(inputs);
        runners.insert(claim.runner.id, holdings);
    }

    pub fn note_finished(&self, runner: Digest, built: &[Artifact]) {
        if let Some(holdings) = self.0.lock().get_mut(&runner) {
            holdings.add(built);
            holdings.finished_at = Some(Instant::now());
        }
    }

    /// The runners that could take the stage and have more of its inputs than `asker`, best first.
    /// Each comes with whether its next claim is on the way.
    pub fn better_than(&self, asker: Digest, inputs: &[Artifact], runs_on: &Labels) -> Vec<(Digest, bool)> {
        if inputs.iter().all(|input| input.size < MIN_SIZE) {
            return Vec::new();
        }
        let runners = self.0.lock();
        let own = runners.get(&asker).map_or(0, |holdings| holdings.bytes_of(inputs));
        let mut better =
            Vec::from_iter(runners.iter().filter(|(_, it)| it.bytes_of(inputs) > own && can_take(&it.labels, runs_on)));
        better.sort_by_key(|(_, holdings)| std::cmp::Reverse(holdings.bytes_of(inputs)));
        better.into_iter().map(|(id, it)| (*id, it.finished_at.is_some_and(|at| at.elapsed() < CLAIM_DELAY))).collect()
    }
}
