//! Background work by key: one task at a time for each key, and no key waits for another.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use pipeline_store::Subscription;
use tokio::task::{Id, JoinSet};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::error::Result;

/// How long a lost hint can delay the work.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(300);

/// The pause before the next try, for work whose failures are counted elsewhere. It doubles with each earlier failure.
pub fn retry_pause(first: Duration, longest: Duration, earlier_failures: u32) -> Duration {
    let mut pauses = ExponentialBuilder::new().with_min_delay(first).with_max_delay(longest).with_max_times(32).build();
    pauses.nth(earlier_failures as usize).unwrap_or(longest)
}

pub struct KeyedTasks<K> {
    tasks: JoinSet<Result<()>>,
    running: HashMap<Id, K>,
    busy: HashSet<K>,
    /// For a key whose work has failed: how often in a row, and when it may try again.
    failed: HashMap<K, (u32, Instant)>,
    wake_at: Instant,
}

impl<K: Clone + Eq + Hash + std::fmt::Display> KeyedTasks<K> {
    pub fn new() -> Self {
        Self {
            tasks: JoinSet::new(),
            running: Default::default(),
            busy: Default::default(),
            failed: Default::default(),
            wake_at: Instant::now() + LONGEST_SLEEP,
        }
    }

    pub fn is_busy(&self, key: &K) -> bool {
        self.busy.contains(key)
    }

    pub fn has_failed(&self, key: &K) -> bool {
        self.failed.contains_key(key)
    }

    /// Whether the key has no task, and any pause after a failure is over.
    pub fn is_ready(&mut self, key: &K) -> bool {
        let pause =
            self.failed.get(key).map_or(Duration::ZERO, |(_, until)| until.saturating_duration_since(Instant::now()));
        !self.is_busy(key) && self.is_due(pause)
    }

    /// Whether no time is left. If some is, the next wait ends when it has passed.
    pub fn is_due(&mut self, left: Duration) -> bool {
        if !left.is_zero() {
            self.wake_at = self.wake_at.min(Instant::now() + left.min(LONGEST_SLEEP));
        }
        left.is_zero()
    }

    pub fn start(&mut self, key: K, work: impl Future<Output = Result<()>> + Send + 'static) {
        self.busy.insert(key.clone());
        self.running.insert(self.tasks.spawn(work).id(), key);
    }

    /// Returns when there may be something to do, or `false` if the server is stopping.
    pub async fn wait(&mut self, stopping: &CancellationToken, news: &mut Subscription) -> bool {
        let wake_at = std::mem::replace(&mut self.wake_at, Instant::now() + LONGEST_SLEEP);
        let mut ended = tokio::select! {
            () = stopping.cancelled() => return false,
            () = news.next() => None,
            () = tokio::time::sleep_until(wake_at) => None,
            Some(ended) = self.tasks.join_next_with_id() => Some(ended),
        };
        while let Some(joined) = ended.take().or_else(|| self.tasks.try_join_next_with_id()) {
            let (id, result) = joined.unwrap_or_else(|panic| (panic.id(), Err(crate::error::Error::internal(panic))));
            let Some(key) = self.running.remove(&id) else { continue };
            self.busy.remove(&key);
            let failures = self.failed.remove(&key).map_or(0, |(failures, _)| failures);
            if let Err(error) = result {
                tracing::warn!("{key}: {}", error.detail());
                let pause = retry_pause(FIRST_RETRY, LONGEST_RETRY, failures);
                self.failed.insert(key, (failures + 1, Instant::now() + pause));
            }
        }
        self.wake_at = Instant::now() + LONGEST_SLEEP;
        true
    }

    /// For when looking for work has failed.
    pub fn look_again_soon(&mut self, error: &crate::error::Error) {
        tracing::warn!("cannot look for work: {}", error.detail());
        self.is_due(FIRST_RETRY);
    }
}
