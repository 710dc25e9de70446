//! The form of an artifact: a plain tar archive with sorted entries and no times or owners, so that
//! the same tree always has the same digest. It keeps permissions, symbolic links and empty folders.
//!
//! Hard links and the holes of sparse files are written out in full, since they depend on the file system.
//! An archive never lies on the runner's disk, and unpacking brings both back.

mod merge;
mod pack;
mod select;
mod unpack;

use std::io;
use std::path::PathBuf;

pub use merge::{InTheWay, Staged};
pub use pack::{Archive, Links, Packed};
pub use select::{LeftOut, Selection, Workspace};
pub use unpack::{Unpacking, unpack};

/// Each reads as the rest of a sentence that starts with the artifact's name.
#[derive(Debug, thiserror::Error)]
pub enum PackError {
    #[error("is missing: nothing in the workspace matches `{0}`")]
    Missing(String),
    #[error("is missing: all that `{0}` matches is excluded, or cannot be saved")]
    AllLeftOut(String),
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
