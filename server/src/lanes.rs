//! Background work in lanes: one piece at a time in each, and no lane waits for another.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::time::Duration;

use tokio::task::{Id, JoinSet};
use tokio::time::Instant;

use crate::app::App;
use crate::error::Result;
use crate::store::Subscription;

/// How long a lost hint can delay the work.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(300);

pub struct Lanes<K> {
    tasks: JoinSet<Result<()>>,
    running: HashMap<Id, K>,
    busy: HashSet<K>,
    /// For a lane whose work has failed: how often in a row, and when it may try again.
    failed: HashMap<K, (u32, Instant)>,
    wake_at: Instant,
}

impl<K: Clone + Eq + Hash + std::fmt::Display> Lanes<K> {
    pub fn new() -> Self {
        let (running, busy, failed) = Default::default();
        Self { tasks: JoinSet::new(), running, busy, failed, wake_at: Instant::now() + LONGEST_SLEEP }
    }

    pub fn is_busy(&self, lane: &K) -> bool {
        self.busy.contains(lane)
    }

    pub fn has_failed(&self, lane: &K) -> bool {
        self.failed.contains_key(lane)
    }

    /// Whether the lane is free, and any pause after a failure is over.
    pub fn is_ready(&mut self, lane: &K) -> bool {
        let pause =
            self.failed.get(lane).map_or(Duration::ZERO, |(_, until)| until.saturating_duration_since(Instant::now()));
        !self.is_busy(lane) && self.is_due(pause)
    }

    /// Whether no time is left. If some is, the next wait ends when it has passed.
    pub fn is_due(&mut self, left: Duration) -> bool {
        if !left.is_zero() {
            self.wake_at = self.wake_at.min(Instant::now() + left.min(LONGEST_SLEEP));
        }
        left.is_zero()
    }

    pub fn start(&mut self, lane: K, work: impl Future<Output = Result<()>> + Send + 'static) {
        self.busy.insert(lane.clone());
        self.running.insert(self.tasks.spawn(work).id(), lane);
    }

    /// Returns when there may be something to do, or `false` if the server is stopping.
    pub async fn wait(&mut self, app: &App, news: &mut Subscription) -> bool {
        let wake_at = std::mem::replace(&mut self.wake_at, Instant::now() + LONGEST_SLEEP);
        let mut ended = tokio::select! {
            () = app.stopping.cancelled() => return false,
            () = news.next() => None,
            () = tokio::time::sleep_until(wake_at) => None,
            Some(ended) = self.tasks.join_next_with_id() => Some(ended),
        };
        while let Some(joined) = ended.take().or_else(|| self.tasks.try_join_next_with_id()) {
            let (id, result) = joined.unwrap_or_else(|panic| (panic.id(), Err(crate::Error::internal(panic))));
            let Some(lane) = self.running.remove(&id) else { continue };
            self.busy.remove(&lane);
            let failures = self.failed.remove(&lane).map_or(0, |(failures, _)| failures);
            if let Err(error) = result {
                tracing::warn!("{lane}: {}", error.detail());
                let pause = (FIRST_RETRY * 2u32.pow(failures.min(10))).min(LONGEST_RETRY);
                self.failed.insert(lane, (failures + 1, Instant::now() + pause));
            }
        }
        self.wake_at = Instant::now() + LONGEST_SLEEP;
        true
    }

    /// For when looking for work has failed.
    pub fn look_again_soon(&mut self, error: &crate::Error) {
        tracing::warn!("cannot look for work: {}", error.detail());
        self.is_due(FIRST_RETRY);
    }
}
