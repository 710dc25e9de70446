use std::collections::BTreeMap;

use pipeline_core::ids::Digest;

/// A project's files, by their paths from its top.
pub type Files = BTreeMap<String, File>;

#[derive(Debug, Clone)]
pub struct File {
    pub digest: Digest,
    /// `None` past [`crate::MAX_FILE_SIZE`], and for what is only shipped.
    pub bytes: Option<Vec<u8>>,
}
