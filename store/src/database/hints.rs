//! Wake-ups. A hint says only "look again"; whoever waits also looks after a time, so one may be lost.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use pipeline_core::ids::{AttemptId, RunId};
use tokio::sync::watch;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub enum Topic {
    /// A stage was queued, or one that is queued may start now.
    Queue,
    /// Some run or pipeline changed.
    Anything,
    /// A delivery came, or a run that feeds others passed.
    Triggers,
    /// A pipeline was added, redefined, paused, resumed or removed.
    Pipelines,
    Outbox,
    /// A runner was drained, or no longer is.
    Runners,
    /// A break changed, or a trial ended.
    Breaks,
    /// An environment changed, or a stage that deploys to one.
    Environments,
    /// A log has chunks to join.
    LogCompactions,
    Run(RunId),
    /// A running stage of the run is to be stopped.
    Cancel(RunId),
    /// The attempt's log grew or ended.
    Log(AttemptId),
}

#[derive(Default)]
pub(super) struct Hints(Mutex<HashMap<Topic, watch::Sender<()>>>);

pub struct Subscription {
    hints: Arc<Hints>,
    topic: Topic,
    receiver: watch::Receiver<()>,
}

impl Hints {
    pub fn subscribe(self: &Arc<Self>, topic: Topic) -> Subscription {
        let receiver = self.0.lock().entry(topic).or_default().subscribe();
        Subscription { hints: self.clone(), topic, receiver }
    }

    pub fn publish_all(&self) {
        self.0.lock().values().for_each(|sender| sender.send_replace(()));
    }

    pub fn publish(&self, topic: Topic) {
        if let Some(sender) = self.0.lock().get(&topic) {
            sender.send_replace(());
        }
    }
}

impl Subscription {
    /// Returns once there has been a hint since the last call, or since subscribing.
    pub async fn next(&mut self) {
        // The sender stays in the map for as long as this receiver lives.
        let _ = self.receiver.changed().await;
    }

    /// The same without waiting: whether there has been a hint.
    pub fn take(&mut self) -> bool {
        self.receiver.borrow_and_update().has_changed()
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut topics = self.hints.0.lock();
        // Leave under the lock, or two that leave together would each count the other.
        self.receiver = watch::channel(()).1;
        if topics.get(&self.topic).is_some_and(|sender| sender.receiver_count() == 0) {
            topics.remove(&self.topic);
        }
    }
}
