//! Where `pipeline run` keeps results and caches from one run to the next.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use pipeline_core::definition::Definition;
use pipeline_core::ids::Digest;

use crate::saved_login;

/// Past this it starts afresh, since nothing removes single results.
const MAX_SIZE: u64 = 10 << 30;

pub struct Kept {
    pub data: PathBuf,
    _lock: File,
}

/// `None` if the pipeline has no use for it, or it cannot be had.
pub fn open(tree: &Path, definition: &Definition) -> Option<Kept> {
    definition.stages.iter().find(|stage| stage.reuse.is_some() || !stage.caches.is_empty())?;
    // An older version could not open a newer one's.
    let key = Digest::of(format!("{tree:?} {} {}", definition.name, env!("CARGO_PKG_VERSION"))).short();
    let open = || {
        let folder = saved_login::state_folder().ok()?.join("runs").join(key);
        DirBuilder::new().recursive(true).mode(0o700).create(&folder).ok()?;
        let lock = File::create(folder.join("lock")).ok().filter(|lock| lock.try_lock().is_ok())?;
        let data = folder.join("data");
        let sizes =
            walkdir::WalkDir::new(data.join("blobs")).into_iter().flatten().filter_map(|entry| entry.metadata().ok());
        if sizes.map(|about| about.len()).sum::<u64>() > MAX_SIZE {
            pipeline_runner::remove_tree(&data).ok()?;
        }
        // Each run has a copy of the tree under a new name.
        let _ = fs::remove_dir_all(data.join("mirrors"));
        Some(Kept { data, _lock: lock })
    };
    open().or_else(|| {
        tell!("warning: earlier results are not to be had, as when another `pipeline run` is using them; nothing is reused");
        None
    })
}
