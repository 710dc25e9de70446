//! Where the bytes of logs and artifacts lie. A write returns once it is on disk.

use std::ops::Range;
use std::sync::Arc;

use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use pipeline_core::ids::{AttemptId, Digest};

pub struct Blobs(pub Arc<dyn ObjectStore>);

impl Blobs {
    pub fn in_folder(folder: &std::path::Path) -> std::io::Result<Self> {
        std::fs::create_dir_all(folder)?;
        Ok(Self(Arc::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true))))
    }
}

pub fn artifact(digest: Digest) -> Path {
    let digest = digest.to_string();
    format!("artifacts/{}/{digest}", &digest[..2]).into()
}

/// The name holds both ends, so two writes under one name always hold the same bytes.
pub fn log_chunk(attempt: AttemptId, chunk: &Range<u64>) -> Path {
    format!("logs/{}/{attempt}-{}-{}", attempt.0 / 1000, chunk.start, chunk.end).into()
}

pub fn cache(key: Digest, digest: Digest) -> Path {
    format!("caches/{key}-{digest}").into()
}
