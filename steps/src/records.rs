//! What is kept in the user's state folder, where no server keeps it: one JSON file for each thing.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        read => serde_json::from_slice(&read?).map_err(Error::cannot(format!("read {}", path.display()))),
    }
}

/// Returns once it is on disk, whole.
pub fn write(path: &Path, record: &impl Serialize) -> Result {
    let folder = path.parent().unwrap_or(path);
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(&serde_json::to_vec_pretty(record)?)?;
    draft.as_file().sync_all()?;
    draft.persist(path).map_err(std::io::Error::from)?;
    Ok(File::open(folder)?.sync_all()?)
}

/// In order.
pub fn all_in(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let mut paths: Vec<PathBuf> = paths.filter(|path| path.extension().is_some_and(|end| end == "json")).collect();
    paths.sort();
    paths
}
