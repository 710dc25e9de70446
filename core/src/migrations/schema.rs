//! How a database stands against a folder of scripts.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Dialect, ScriptId};
use crate::time::Timestamp;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ScriptState {
    Applied,
    Pending,
    /// Pending, and before one that has been applied.
    Late,
    /// Applied, and changed since.
    Edited,
    /// It ran in part, and blocks all others.
    HalfApplied,
    /// Applied, and not in the folder.
    Missing,
}

impl ScriptState {
    pub fn is_in_database(self) -> bool {
        !matches!(self, Self::Pending | Self::Late)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Applied => "applied",
            Self::Pending => "pending",
            Self::Late => "late",
            Self::Edited => "edited",
            Self::HalfApplied => "half-applied",
            Self::Missing => "missing",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ScriptStatus {
    pub id: ScriptId,
    pub name: String,
    pub state: ScriptState,
    /// Of the script as it was applied.
    pub checksum: Option<String>,
    pub applied_at: Option<Timestamp>,
    pub applied_by: Option<String>,
}

/// What a command did to a database, and how that stands afterwards.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "DatabaseSchema")]
pub struct Schema {
    /// The folder of the scripts.
    pub path: String,
    /// The kind of database.
    #[serde(default)]
    pub dialect: Option<Dialect>,
    /// The names of the scripts, in the order in which it was done.
    pub applied: Vec<String>,
    pub undone: Vec<String>,
    pub scripts: Vec<ScriptStatus>,
    pub warnings: Vec<String>,
}

impl Schema {
    pub fn in_database(&self) -> impl DoubleEndedIterator<Item = &ScriptStatus> {
        self.scripts.iter().filter(|script| script.state.is_in_database())
    }

    pub fn in_folder(&self) -> impl Iterator<Item = &ScriptStatus> {
        self.scripts.iter().filter(|script| script.state != ScriptState::Missing)
    }

    /// The numbered scripts that this database has and the folder of `earlier` lacks.
    pub fn ahead_of(&self, earlier: Option<&Self>) -> Vec<String> {
        let known: BTreeSet<&ScriptId> =
            earlier.iter().flat_map(|it| it.in_folder()).map(|script| &script.id).collect();
        let ahead = self.in_database().filter(|it| !it.id.is_repeatable() && !known.contains(&it.id));
        ahead.map(|script| script.name.clone()).collect()
    }

    /// The last of the numbered scripts that the database has.
    pub fn latest(&self) -> Option<&ScriptStatus> {
        self.in_database().rfind(|script| !script.id.is_repeatable())
    }
}
