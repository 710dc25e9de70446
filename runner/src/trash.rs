//! Removes folders in the background.

use std::path::PathBuf;

use tokio_util::task::TaskTracker;

use crate::work_folder::remove_tree;

/// Stages come first, but a busy machine must still get its disk space back.
const NICENESS: i32 = 10;

#[derive(Clone, Default)]
pub struct Trash(TaskTracker);

impl Trash {
    pub fn remove(&self, folder: PathBuf) {
        let token = self.0.token();
        let path = folder.clone();
        // A thread of its own, because a thread cannot raise its priority again.
        let started = std::thread::Builder::new().spawn(move || {
            let _token = token;
            let _ = rustix::process::setpriority_process(None, NICENESS);
            if let Err(error) = remove_tree(&path) {
                tracing::warn!("the runner cannot remove all of {}: {error}", path.display());
            }
        });
        if started.is_err() {
            let _ = remove_tree(&folder);
        }
    }

    pub async fn wait_until_empty(&self) {
        self.0.close();
        self.0.wait().await;
    }
}
