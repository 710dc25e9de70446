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

pub use self::merge::{InTheWay, Staged};
pub use self::pack::{Archive, Links, Packed};
pub use self::select::{LeftOut, Selection, Workspace};
pub use self::unpack::{Unpacking, unpack};

#[derive(Debug)]
pub enum PackError {
    /// Nothing matches the pattern.
    Missing(String),
    /// All that the pattern matches is excluded or unusable.
    AllLeftOut(String),
    /// The pattern leads outside the workspace.
    Outside(String),
    /// A socket, a pipe or a device.
    Special(PathBuf),
    Unreadable {
        path: PathBuf,
        cause: io::Error,
    },
    TooLarge(u64),
    Io(io::Error),
}

impl From<io::Error> for PackError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl PackError {
    /// The rest of a sentence that starts with what was packed.
    /// `verb` is "saved" or "read", and `limit` names a setting.
    pub fn describe(&self, verb: &str, limit: &str) -> String {
        match self {
            Self::Missing(pattern) => format!("is missing: nothing in the workspace matches `{pattern}`"),
            Self::AllLeftOut(pattern) => {
                format!("is missing: all that `{pattern}` matches is excluded, or cannot be {verb}")
            }
            Self::Outside(pattern) => format!("cannot be {verb}: `{pattern}` leads outside the workspace"),
            Self::Special(path) => format!("cannot be {verb}: `{}` is not a file, folder or link", path.display()),
            Self::Unreadable { path, cause } => {
                format!("cannot be {verb}: `{}` cannot be read: {cause}", path.display())
            }
            Self::TooLarge(size) => {
                format!("is larger than the limit of {} (limits.{limit})", bytesize::ByteSize(*size))
            }
            Self::Io(error) => error.to_string(),
        }
    }
}

/// As said of an artifact.
impl std::fmt::Display for PackError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.describe("saved", "artifact_size"))
    }
}

impl std::error::Error for PackError {}
