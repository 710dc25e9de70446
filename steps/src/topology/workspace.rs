//! `write` and `append`, which stay inside the folder that the step runs in.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};

/// `file` is relative, and has no `..`.
pub fn write(file: &str, text: &str, appends: bool) -> Result {
    let top = std::env::current_dir()?.canonicalize()?;
    let path = Path::new(file);
    let nearest =
        path.ancestors().find(|part| part.symlink_metadata().is_ok()).map_or(PathBuf::from("."), PathBuf::from);
    if !nearest.canonicalize().is_ok_and(|real| real.starts_with(&top)) {
        return Err(Error::Failed(format!("{} is a link that leads out of the workspace", nearest.display())));
    }
    let write = || {
        path.parent().map(fs::create_dir_all).transpose()?;
        let mut open = File::options().create(true).write(true).append(appends).truncate(!appends).open(path)?;
        let gap = if open.metadata()?.len() > 0 && !text.is_empty() { "\n" } else { "" };
        write!(open, "{gap}{text}")
    };
    write().map_err(Error::cannot(format!("write {file}")))
}
