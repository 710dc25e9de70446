//! The form of an artifact: a plain tar archive with sorted entries and no times or owners, so that
//! the same tree always has the same digest. It keeps permissions, symbolic links and empty folders.

mod pack;
mod select;
mod unpack;

use std::io;
use std::path::PathBuf;

pub use pack::pack;
pub use select::select;
pub use unpack::{InTheWay, unpack};

/// Each reads as the rest of a sentence that starts with the artifact's name.
#[derive(Debug, thiserror::Error)]
pub enum PackError {
    #[error("is missing: nothing in the workspace matches `{0}`")]
    Missing(String),
    #[error("cannot be saved: `{0}` leads outside the workspace")]
    Outside(String),
    #[error("cannot be saved: `{}` is not a file, folder or link", .0.display())]
    Special(PathBuf),
    #[error("cannot be saved: `{}` cannot be read: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("is larger than the limit of {} (limits.artifact_size)", bytesize::ByteSize(*.0))]
    TooLarge(u64),
    #[error(transparent)]
    Io(#[from] io::Error),
}
