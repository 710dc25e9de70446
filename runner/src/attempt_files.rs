//! An attempt's folder, and the threads that work in it.

use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

use pipeline_core::git::Pin;
use tokio_util::task::TaskTracker;

use crate::archive::Workspace;
use crate::work_folder::AttemptFolder;

pub struct AttemptFiles {
    pub folder: AttemptFolder,
    /// The threads that write in the folder. They may outlast a cancel, and must end before the path is used again.
    pub writers: TaskTracker,
    pub created_at: SystemTime,
    submodules: Vec<PathBuf>,
}

impl AttemptFiles {
    pub fn new(folder: AttemptFolder, pin: Option<&Pin>) -> Self {
        let submodules = pin.iter().flat_map(|pin| &pin.submodules).map(|submodule| PathBuf::from(&submodule.path));
        Self { folder, writers: TaskTracker::new(), created_at: SystemTime::now(), submodules: submodules.collect() }
    }

    pub fn workspace(&self) -> Workspace {
        Workspace { folder: self.folder.workspace(), submodules: self.submodules.to_vec() }
    }

    /// Runs file work on a thread of its own, so that it cannot delay a heartbeat.
    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        self.writers.spawn_blocking(work).await?
    }

    pub async fn wait_for_writers(&self) {
        self.writers.close();
        self.writers.wait().await;
    }
}
