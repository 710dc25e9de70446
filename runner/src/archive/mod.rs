//! The form of an artifact: a plain tar archive with sorted entries and no times or owners, so that
//! the same tree always has the same digest. It keeps permissions, symbolic links and empty folders.
//!
//! Hard links and the holes of sparse files are written out in full, since they depend on the file system.
//! Unpacking brings both back. A cache has the same form, with times and hard links.

mod merge;
mod pack;
mod select;
mod unpack;
mod write_files;

use std::io;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

pub use self::merge::{InTheWay, Staged, set_time};
pub use self::pack::{Archive, Form, Packed};
pub use self::select::{LeftOut, Selection, Workspace};
pub use self::unpack::{Times, Unpacking, unpack};

pub fn to_nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
}

pub fn from_nanoseconds(nanoseconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_nanos(nanoseconds)
}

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
