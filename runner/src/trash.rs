//! Removes folders in the background.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{Sender, channel};

use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::work_folder::remove_tree;

/// Stages come first, but a busy machine must still get its disk space back.
const NICENESS: i32 = 10;

/// With so many folders waiting, the next gets a thread of its own at the usual priority.
const MAX_WAITING: usize = 16;

pub struct Trash {
    queue: Sender<(PathBuf, TaskTrackerToken)>,
    waiting: TaskTracker,
}

fn remove_or_warn(folder: &Path) {
    if let Err(error) = remove_tree(folder) {
        tracing::warn!("the runner cannot remove all of {}: {error}", folder.display());
    }
}

impl Trash {
    pub fn new() -> Self {
        let (queue, folders) = channel::<(PathBuf, TaskTrackerToken)>();
        // Not a thread of the pool, because a thread cannot raise its priority again.
        let _ = std::thread::Builder::new().name("trash".into()).spawn(move || {
            let _ = rustix::process::setpriority_process(None, NICENESS);
            folders.into_iter().for_each(|(folder, _token)| remove_or_warn(&folder));
        });
        Self { queue, waiting: TaskTracker::new() }
    }

    pub fn remove(&self, folder: PathBuf) {
        if self.waiting.len() >= MAX_WAITING || self.queue.send((folder.clone(), self.waiting.token())).is_err() {
            self.waiting.spawn_blocking(move || remove_or_warn(&folder));
        }
    }

    pub async fn wait_until_empty(&self) {
        self.waiting.close();
        self.waiting.wait().await;
    }
}
