//! A stage that runs once for each combination of some values.

use serde::{Deserialize, Serialize};

pub const MAX_CELLS: usize = 256;

/// The axis that `shards` adds.
pub const SHARD_AXIS: &str = "PIPELINE_SHARD";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Cell {
    /// The name of the stage as it was written.
    pub group: String,
    /// Each axis with its value, in the order of the file.
    pub values: Vec<(String, String)>,
    pub max_parallel: Option<usize>,
    pub fails_fast: bool,
    /// Set by the server: the run is for the whole group, of which its target is one.
    pub is_aimed_at: bool,
}

impl Cell {
    /// What follows the name of its stage, and of each of its artifacts.
    pub fn suffix(&self) -> String {
        let word = |text: &str| text.replace(|c: char| !c.is_alphanumeric() && !"._-".contains(c), "-");
        format!("@{}", self.values.iter().map(|(_, value)| word(value)).collect::<Vec<_>>().join("+"))
    }

    /// On each axis that both have. The shards of two stages have nothing to do with each other.
    pub fn agrees_with(&self, other: &Self) -> bool {
        let mut axes = self.values.iter().filter(|(axis, _)| axis != SHARD_AXIS);
        axes.all(|(axis, value)| other.values.iter().all(|it| it.0 != *axis || it.1 == *value))
    }
}

/// A cell's stage or artifact without its values.
pub fn group_of(name: &str) -> &str {
    name.split('@').next().unwrap_or(name)
}
