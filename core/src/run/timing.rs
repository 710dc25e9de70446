//! Where a run's time goes, and whether that is too much.

use std::time::Duration;

use super::RunState;
use crate::dag::Plan;
use crate::time::Timestamp;

impl RunState {
    /// From being queued to ending. Waiting for a person or a lock is not the build's time.
    fn span(&self, stage: usize, now: Timestamp) -> Duration {
        let state = &self.stages[stage];
        state.queued_at.map_or(Duration::ZERO, |queued| state.finished_at.unwrap_or(now).since(queued))
    }

    /// The chain of stages that takes longest, and how long that is.
    pub fn critical_path(&self, plan: &Plan, now: Timestamp) -> (Vec<usize>, Duration) {
        let mut longest: Vec<(Duration, Option<usize>)> = vec![Default::default(); self.stages.len()];
        for &stage in plan.order() {
            let before = plan.dag.needs(stage).max_by_key(|&need| longest[need].0);
            longest[stage] = (before.map_or(Duration::ZERO, |need| longest[need].0) + self.span(stage, now), before);
        }
        let last = (0..longest.len()).max_by_key(|&stage| longest[stage].0);
        let chain = std::iter::successors(last, |&stage| longest[stage].1);
        let mut path: Vec<usize> = chain.filter(|&stage| self.stages[stage].queued_at.is_some()).collect();
        path.reverse();
        (path, last.map_or(Duration::ZERO, |last| longest[last].0))
    }

    /// The build time, how much of that was queueing, and the time until the first stage had a result.
    pub fn figures(&self, plan: &Plan, created_at: Timestamp, now: Timestamp) -> Option<[Duration; 3]> {
        let first_result = self
            .stages
            .iter()
            .filter(|stage| stage.started_at.is_some())
            .filter_map(|stage| stage.finished_at)
            .min()?;
        let (path, build_time) = self.critical_path(plan, now);
        let queued =
            path.into_iter().map(|stage| self.span(stage, now).saturating_sub(self.work_time(stage, now))).sum();
        Some([build_time, queued, first_result.since(created_at).min(build_time)])
    }

    /// How long its latest attempt has been on a runner.
    pub fn work_time(&self, stage: usize, now: Timestamp) -> Duration {
        let state = &self.stages[stage];
        state.started_at.map_or(Duration::ZERO, |started| state.finished_at.unwrap_or(now).since(started))
    }
}
