//! The claims that wait for work.
//! News of work wakes one claim that can take it, so a thousand idle runners cost nothing.
//!
//! A claim that was woken has the next one woken as it leaves, for as long as work is left.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pipeline_core::definition::Labels;
use pipeline_core::ids::Digest;
use pipeline_core::protocol::Runner;
use pipeline_core::run::{Artifact, can_take};
use pipeline_core::time::Timestamp;
use pipeline_store::{Store, Topic};
use tokio::sync::{Notify, Semaphore};
use tokio_util::sync::CancellationToken;

use super::affinity::Affinity;
use crate::clock::now;
use crate::error::{Error, Result};

/// So many claims are in a transaction at once. More could take every connection while they wait for one row.
const MAX_TRANSACTIONS: usize = 4;
const RECORDED_AT_ONCE: usize = 100;

pub struct ClaimWaiters {
    pub(super) transactions: Semaphore,
    pub(super) affinity: Affinity,
    waiting: Mutex<Waiting>,
    /// Notified when a claim that was woken leaves, since work may be left for another.
    dispatch_again: Notify,
    /// The runners that have left without work since the last sweep, which records them together.
    idle: Mutex<HashMap<Digest, Timestamp>>,
}

#[derive(Default)]
struct Waiting {
    last_number: u64,
    /// In the order of their arrival.
    by_number: BTreeMap<u64, Waiter>,
}

struct Waiter {
    runner: Digest,
    labels: Labels,
    wake: Arc<Notify>,
    /// Since it last looked at the queues.
    is_woken: bool,
}

/// A claim counts as waiting until this is dropped.
pub struct Registration<'a> {
    waiters: &'a ClaimWaiters,
    number: u64,
    wake: Arc<Notify>,
    has_been_woken: bool,
}

impl Default for ClaimWaiters {
    fn default() -> Self {
        Self {
            transactions: Semaphore::new(MAX_TRANSACTIONS),
            affinity: Affinity::default(),
            waiting: Mutex::default(),
            dispatch_again: Notify::new(),
            idle: Mutex::default(),
        }
    }
}

impl ClaimWaiters {
    /// Register first and look for work afterwards, so that no news falls between the two.
    pub(super) fn register(&self, runner: &Runner) -> Registration<'_> {
        let wake = Arc::new(Notify::new());
        let mut waiting = self.waiting.lock();
        waiting.last_number += 1;
        let number = waiting.last_number;
        waiting.by_number.insert(
            number,
            Waiter { runner: runner.id, labels: runner.labels.clone(), wake: wake.clone(), is_woken: false },
        );
        Registration { waiters: self, number, wake, has_been_woken: false }
    }

    pub(super) fn has_transactions(&self) -> bool {
        self.transactions.available_permits() < MAX_TRANSACTIONS
    }

    pub(super) fn note_idle(&self, runner: Digest) {
        self.idle.lock().insert(runner, now());
    }

    pub(super) async fn record_idle(&self, store: &Store) -> Result<()> {
        let mut idle = Vec::from_iter(self.idle.lock().drain());
        // Every server locks them in this order.
        idle.sort_by_cached_key(|(runner, _)| runner.to_string());
        for batch in idle.chunks(RECORDED_AT_ONCE) {
            let mut tx = store.write().await?;
            for (runner, at) in batch {
                tx.runner_seen(*runner, *at).await?;
            }
            tx.commit().await?;
        }
        Ok(())
    }

    /// Wakes the claim that has waited longest, so that work spreads over the runners.
    fn wake_one(&self, runs_on: &Labels) {
        let mut waiting = self.waiting.lock();
        if let Some(waiter) = waiting.by_number.values_mut().find(|waiter| can_take(&waiter.labels, runs_on)) {
            waiter.is_woken = true;
            waiter.wake.notify_one();
        }
    }

    /// Returns whether a free runner has more of the stage's inputs than `asker`, and wakes that runner's claim.
    pub(super) fn offer_to_holder(&self, asker: Digest, inputs: &[Artifact], runs_on: &Labels) -> bool {
        self.affinity.better_than(asker, inputs, runs_on).into_iter().any(|(runner, is_on_its_way)| {
            let mut waiting = self.waiting.lock();
            let Some(waiter) = waiting.by_number.values_mut().find(|waiter| waiter.runner == runner) else {
                return is_on_its_way;
            };
            waiter.is_woken = true;
            waiter.wake.notify_one();
            true
        })
    }

    /// Wakes claims whenever there is work for them, until the server stops.
    pub async fn dispatch(self: Arc<Self>, store: Store, stopping: CancellationToken) {
        let mut news = store.subscribe(Topic::Queue);
        loop {
            tokio::select! {
                () = news.next() => {}
                () = self.dispatch_again.notified() => {}
                () = stopping.cancelled() => return,
            }
            if self.waiting.lock().by_number.is_empty() {
                continue;
            }
            // After a failure each claim still looks for itself, when its time is up.
            match async { store.read().await?.queues().await }.await {
                Ok(queues) => {
                    for queue in queues.iter().filter(|queue| queue.room() > 0) {
                        self.wake_one(&queue.runs_on);
                    }
                }
                Err(error) => tracing::warn!("cannot read the queue: {error}"),
            }
        }
    }
}

impl Registration<'_> {
    /// Returns `false` if the time is up.
    pub async fn wait(&mut self, stopping: &CancellationToken, at_most: Duration) -> Result<bool> {
        let waited = stopping.run_until_cancelled(tokio::time::timeout(at_most, self.wake.notified())).await;
        if let Some(waiter) = self.waiters.waiting.lock().by_number.get_mut(&self.number) {
            self.has_been_woken |= std::mem::take(&mut waiter.is_woken);
        }
        Ok(waited.ok_or(Error::Stopping)?.is_ok())
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        let waiter = self.waiters.waiting.lock().by_number.remove(&self.number);
        if self.has_been_woken || waiter.is_some_and(|waiter| waiter.is_woken) {
            self.waiters.dispatch_again.notify_one();
        }
    }
}
