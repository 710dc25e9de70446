//! An attempt's folder, and the threads that work in it.

use std::io;
use std::path::PathBuf;

use pipeline_core::git::Pin;
use pipeline_core::ids::Digest;
use tokio_util::task::TaskTracker;

use crate::archive::Workspace;
use crate::transfer::LocalCopies;
use crate::work_folder::AttemptFolder;

pub struct AttemptFiles {
    pub folder: AttemptFolder,
    /// The threads that write in the folder. They may outlast a cancel, and must end before the path is used again.
    pub writers: TaskTracker,
    pub copies: LocalCopies,
    submodules: Vec<PathBuf>,
}

impl AttemptFiles {
    pub fn new(folder: AttemptFolder, pin: Option<&Pin>, copies: LocalCopies) -> Self {
        let submodules = pin.iter().flat_map(|pin| &pin.submodules).map(|submodule| PathBuf::from(&submodule.path));
        Self { folder, writers: TaskTracker::new(), copies, submodules: submodules.collect() }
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

    /// Unpacks the runner's own copy of an archive, if it has a sound one.
    pub async fn unpack_copy<T: Send + 'static>(
        &self,
        digest: Digest,
        size: u64,
        unpack: impl FnOnce(&mut dyn io::Read) -> io::Result<T> + Send + 'static,
    ) -> Option<T> {
        let copies = Some(self.copies.clone()).filter(|copies| copies.has(digest))?;
        self.write(move || Ok(copies.read(digest, size, unpack))).await.ok()?
    }

    pub async fn wait_for_writers(&self) {
        self.writers.close();
        self.writers.wait().await;
    }
}
