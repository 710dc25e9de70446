//! An attempt's folder, and the threads that work in it.

use std::io;
use std::path::PathBuf;

use pipeline_core::git::Pin;
use pipeline_core::ids::Digest;
use pipeline_core::protocol::Assignment;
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
    pub fn new(folder: AttemptFolder, assignment: &Assignment, copies: LocalCopies) -> Self {
        let paths_in = |pin: &Pin| Vec::from_iter(pin.submodules.iter().map(|it| PathBuf::from(&it.path)));
        let mut submodules = assignment.pin.as_ref().map(paths_in).unwrap_or_default();
        for (_, repository) in &assignment.repositories {
            let top = PathBuf::from(&repository.path);
            submodules.extend(paths_in(&repository.pin).iter().map(|path| top.join(path)));
            submodules.push(top);
        }
        Self { folder, writers: TaskTracker::new(), copies, submodules }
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
