//! The runner's compressed copies of the archives that it has built or fetched, by their digests.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use pipeline_core::ids::{Digest, Digester};

use super::receive::Decoded;
use crate::kept::{Item, Kept, stamp};

const FILE: &str = "archive.zst";

/// A smaller archive has its digest checked at each use. Of a larger one it is enough that the file has not changed.
const ALWAYS_CHECKED: u64 = 8 << 20;

/// `None` for a runner that keeps no copies.
#[derive(Clone, Default)]
pub struct LocalCopies(pub Option<Arc<Kept>>);

/// A copy that is being written. No failure to write it is an error, and it is removed unless it is finished.
pub struct Draft {
    kept: Arc<Kept>,
    folder: Option<PathBuf>,
    file: Option<File>,
}

impl LocalCopies {
    /// `size` is that of the content.
    pub fn draft(&self, size: u64) -> Option<Draft> {
        // The same space again is needed for the files themselves.
        let kept = self.0.clone().filter(|kept| kept.has_room_for(size) && kept.spare_space() / 2 > size)?;
        let folder = kept.new_folder().ok()?;
        Some(Draft { file: File::create_new(folder.join(FILE)).ok(), folder: Some(folder), kept })
    }

    pub fn has(&self, digest: Digest) -> bool {
        self.0.as_ref().is_some_and(|kept| kept.has(digest))
    }

    /// Gives the content to `read`. Returns `None`, and drops the copy, if anything is wrong with it.
    pub fn read<T>(&self, digest: Digest, size: u64, read: impl FnOnce(&mut dyn Read) -> io::Result<T>) -> Option<T> {
        let kept = self.0.as_ref()?;
        let (folder, proof) = kept.borrow(digest)?;
        let read = || {
            let path = folder.join(FILE);
            let file = File::open(Some(&path).filter(|path| path.is_file())?).ok()?;
            let is_unchanged = || file.metadata().is_ok_and(|about| stamp(&about) == proof);
            let digester = (size < ALWAYS_CHECKED || !is_unchanged()).then(Digester::default);
            let mut content = Decoded::new(BufReader::with_capacity(256 * 1024, &file), true, digester).ok()?;
            let value = read(&mut content).ok()?;
            io::copy(&mut content, &mut io::sink()).ok()?;
            content.digester.map_or_else(is_unchanged, |digester| digester.digest() == digest).then_some(value)
        };
        let value = read();
        if value.is_none()
            && let Some(item) = kept.take(|item| item.folder == folder)
        {
            kept.trash.remove(item.folder);
        }
        value
    }
}

impl Draft {
    pub fn append(&mut self, bytes: &[u8]) {
        self.file.take_if(|file| file.write_all(bytes).is_err());
    }

    /// For once the content is known to have the digest.
    pub fn finish(mut self, digest: Digest, size: u64) {
        let Some(about) = self.file.take().and_then(|file| file.metadata().ok()) else { return };
        if !self.kept.has(digest)
            && (size < ALWAYS_CHECKED || self.kept.wait_for_tick())
            && let Some(folder) = self.folder.take()
        {
            self.kept.put(Item { key: digest, folder, size: about.len(), proof: stamp(&about) });
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(folder) = self.folder.take() {
            self.kept.trash.remove(folder);
        }
    }
}
