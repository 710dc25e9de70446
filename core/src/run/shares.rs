//! Whose turn it is, when several pipelines wait for the same runners.

use std::cmp::Reverse;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::time::Timestamp;

/// The server holds it, since a pipeline file cannot grant itself anything.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Share {
    /// A higher one goes first.
    pub priority: i32,
    /// The most stages that may run at once.
    #[schemars(range(min = 1))]
    pub concurrency: Option<u32>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct ShareUsage {
    pub share: Share,
    /// Its stages are trials, which all others go before.
    pub yields: bool,
    pub running: u32,
    /// Of those, the ones on runners like the one that asks. What runs elsewhere takes nothing from its rivals here.
    pub holds: u32,
    pub last_turn: Timestamp,
}

impl ShareUsage {
    /// How many more may start.
    pub fn room(&self) -> u32 {
        self.share.concurrency.map_or(u32::MAX, |limit| limit.saturating_sub(self.running))
    }

    /// The lowest is next: within a priority the one that holds the fewest slots, then the one that has waited longest.
    pub fn rank(&self) -> impl Ord + use<> {
        (self.yields, Reverse(self.share.priority), self.holds, self.last_turn)
    }
}

/// Gives out the slots one by one. Each pipeline comes with its stages, in their order.
pub fn allocate_slots<T: Ord>(pipelines: Vec<(ShareUsage, Vec<T>)>, slots: usize) -> Vec<T> {
    let mut pipelines: Vec<_> =
        pipelines.into_iter().map(|(usage, stages)| (usage, std::collections::VecDeque::from(stages))).collect();
    let next = || {
        let open = pipelines.iter_mut().filter(|(usage, stages)| usage.room() > 0 && !stages.is_empty());
        let (usage, stages) = open.min_by(|a, b| (a.0.rank(), a.1.front()).cmp(&(b.0.rank(), b.1.front())))?;
        usage.running += 1;
        usage.holds += 1;
        stages.pop_front()
    };
    std::iter::from_fn(next).take(slots).collect()
}
