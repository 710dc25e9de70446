//! Where claims wait. News of work wakes one that can take it, so a thousand idle runners cost nothing.
//!
//! Each that was called has the next one called as it leaves, for as long as work is left.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use pipeline_core::definition::Labels;
use pipeline_core::ids::Digest;
use pipeline_core::run::can_take;
use pipeline_core::time::Timestamp;
use tokio::sync::{Notify, Semaphore};

use crate::app::App;
use crate::error::{Error, Result};
use crate::store::{Store, Topic, locked};

/// So many claims are in a transaction at once. More could take every connection while they wait for one row.
const DESKS: usize = 4;
const RECORDED_AT_ONCE: usize = 100;

pub struct Lobby {
    pub desks: Semaphore,
    /// By their numbers, which is the order of their coming.
    seats: Mutex<(u64, BTreeMap<u64, Seat>)>,
    stirred: Notify,
    /// The runners that have left without work since the last sweep, which records them together.
    idle: Mutex<HashMap<Digest, Timestamp>>,
}

struct Seat {
    labels: Labels,
    bell: Arc<Notify>,
    /// Since it last looked at the queues.
    is_called: bool,
}

pub struct Ticket<'a> {
    lobby: &'a Lobby,
    number: u64,
    bell: Arc<Notify>,
    has_been_called: bool,
}

impl Default for Lobby {
    fn default() -> Self {
        Self { desks: Semaphore::new(DESKS), seats: Mutex::default(), stirred: Notify::new(), idle: Mutex::default() }
    }
}

impl Lobby {
    fn seats(&self) -> MutexGuard<'_, (u64, BTreeMap<u64, Seat>)> {
        locked(&self.seats)
    }

    /// Enter first and look afterwards, so that nothing falls between the two.
    pub fn enter(&self, labels: &Labels) -> Ticket<'_> {
        let (bell, (number, seats)) = (Arc::new(Notify::new()), &mut *self.seats());
        *number += 1;
        seats.insert(*number, Seat { labels: labels.clone(), bell: bell.clone(), is_called: false });
        Ticket { lobby: self, number: *number, bell, has_been_called: false }
    }

    pub fn note_idle(&self, runner: Digest) {
        locked(&self.idle).insert(runner, crate::now());
    }

    pub async fn record_idle(&self, store: &Store) -> Result<()> {
        let mut idle = Vec::from_iter(locked(&self.idle).drain());
        // Every server locks them in this order.
        idle.sort_by_cached_key(|(runner, _)| runner.to_string());
        for some in idle.chunks(RECORDED_AT_ONCE) {
            let mut tx = store.write().await?;
            for (runner, at) in some {
                tx.runner_seen(*runner, *at).await?;
            }
            tx.commit().await?;
        }
        Ok(())
    }

    /// The one that has waited longest, so that work spreads over the runners.
    fn call(&self, runs_on: &Labels) {
        if let Some(seat) = self.seats().1.values_mut().find(|seat| can_take(&seat.labels, runs_on)) {
            seat.is_called = true;
            seat.bell.notify_one();
        }
    }
}

impl Ticket<'_> {
    /// Returns `false` if the time is up.
    pub async fn wait(&mut self, app: &App, at_most: Duration) -> Result<bool> {
        let waited = app.stopping.run_until_cancelled(tokio::time::timeout(at_most, self.bell.notified())).await;
        let mut seats = self.lobby.seats();
        self.has_been_called |= seats.1.get_mut(&self.number).is_some_and(|seat| std::mem::take(&mut seat.is_called));
        Ok(waited.ok_or(Error::Stopping)?.is_ok())
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        if self.lobby.seats().1.remove(&self.number).is_some_and(|seat| seat.is_called) || self.has_been_called {
            self.lobby.stirred.notify_one();
        }
    }
}

pub async fn usher(app: Arc<App>) {
    let mut news = app.store.subscribe(Topic::Queue);
    loop {
        tokio::select! {
            () = news.next() => {}
            () = app.lobby.stirred.notified() => {}
            () = app.stopping.cancelled() => return,
        }
        // After a failure each claim still looks for itself, when its time is up.
        if !app.lobby.seats().1.is_empty() {
            match async { app.store.read().await?.queues().await }.await {
                Ok(queues) => {
                    queues.iter().filter(|it| it.standing.room() > 0).for_each(|queue| app.lobby.call(&queue.runs_on))
                }
                Err(error) => tracing::warn!("cannot read the queue: {}", error.detail()),
            }
        }
    }
}
