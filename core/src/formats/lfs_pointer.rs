//! The small text that git stores in place of a Git LFS file.

use serde::{Deserialize, Serialize};

use crate::ids::Digest;

/// A larger blob is never a pointer.
pub const MAX_SIZE: u64 = 1024;

const VERSIONS: [&str; 2] = ["https://git-lfs.github.com/spec/v1", "https://hawser.github.com/spec/v1"];

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Pointer {
    pub oid: Digest,
    pub size: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("it is a Git LFS pointer that is malformed or uses an extension")]
pub struct BadPointer;

impl Pointer {
    /// `None` if the bytes are an ordinary file.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, BadPointer> {
        let mut lines = str::from_utf8(bytes).unwrap_or_default().lines().filter(|line| !line.is_empty());
        let version = lines.next().and_then(|line| line.strip_prefix("version "));
        if bytes.len() as u64 > MAX_SIZE || !version.is_some_and(|version| VERSIONS.contains(&version)) {
            return Ok(None);
        }
        let oid = lines.next().and_then(|line| line.strip_prefix("oid sha256:")?.to_owned().try_into().ok());
        let size = lines.next().and_then(|line| line.strip_prefix("size ")?.parse().ok());
        oid.zip(size).map(|(oid, size)| Some(Self { oid, size })).ok_or(BadPointer)
    }
}
