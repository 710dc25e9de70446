//! Database scripts as their names declare them, and how a database stands against them.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::time::Timestamp;

/// Whole numbers of any size, compared one by one. `1`, `001` and `1.0` are the same.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Version(Vec<String>);

impl Version {
    pub fn parse(text: &str) -> Option<Self> {
        let number = |part: &str| {
            (!part.is_empty() && part.bytes().all(|b| b.is_ascii_digit())).then(|| part.trim_start_matches('0').into())
        };
        let mut parts: Vec<String> = text.split(['.', '_']).map(number).collect::<Option<_>>()?;
        while parts.len() > 1 && parts.last().is_some_and(String::is_empty) {
            parts.pop();
        }
        Some(Self(parts))
    }
}

impl Ord for Version {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.iter().map(|part| (part.len(), part)).cmp(other.0.iter().map(|part| (part.len(), part)))
    }
}

impl PartialOrd for Version {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts: Vec<&str> = self.0.iter().map(|part| if part.is_empty() { "0" } else { part }).collect();
        f.write_str(&parts.join("."))
    }
}

/// What a database knows a script by. The order is the one in which scripts are applied.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(from = "String", into = "String")]
pub enum ScriptId {
    Numbered(Version),
    /// Applied again whenever it changes.
    Repeatable(String),
}

impl ScriptId {
    pub fn version(&self) -> Option<&Version> {
        match self {
            Self::Numbered(version) => Some(version),
            Self::Repeatable(_) => None,
        }
    }
}

impl From<String> for ScriptId {
    fn from(text: String) -> Self {
        Version::parse(&text)
            .map_or_else(|| Self::Repeatable(text.strip_prefix("R__").unwrap_or(&text).into()), Self::Numbered)
    }
}

impl From<ScriptId> for String {
    fn from(id: ScriptId) -> Self {
        id.to_string()
    }
}

impl fmt::Display for ScriptId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Numbered(version) => version.fmt(f),
            Self::Repeatable(name) => write!(f, "R__{name}"),
        }
    }
}

/// The files of a folder, by what their names make of them. Paths start from the folder.
#[derive(Debug, Default)]
pub struct Listing {
    pub scripts: BTreeMap<ScriptId, String>,
    /// `.down.sql` and `U…` files.
    pub undos: BTreeMap<ScriptId, String>,
    /// Each file that looks like a script and is none, with the reason.
    pub passed_over: Vec<String>,
    pub conflicts: Vec<String>,
}

impl Listing {
    pub fn of(paths: impl IntoIterator<Item = String>) -> Self {
        let mut paths: Vec<String> = paths.into_iter().collect();
        paths.retain(|path| !path.split('/').any(|part| part.starts_with('.')));
        paths.sort();
        let mut listing = Self::default();
        for path in paths {
            match meaning(&path) {
                Ok(None) => {}
                Ok(Some((id, is_undo))) => {
                    let known = if is_undo { &mut listing.undos } else { &mut listing.scripts };
                    if let Some(other) = known.insert(id.clone(), path.clone()) {
                        listing.conflicts.push(format!("{other} and {path} both have the number {id}; renumber one"));
                    }
                }
                Err(why) => listing.passed_over.push(format!("{path} is passed over: {why}")),
            }
        }
        for (id, path) in listing.undos.iter().filter(|(id, _)| !listing.scripts.contains_key(id)) {
            listing.passed_over.push(format!("{path} is passed over: there is no script {id} for it to undo"));
        }
        listing
    }
}

fn without_ending<'a>(name: &'a str, ending: &str) -> Option<&'a str> {
    let (start, end) = name.split_at_checked(name.len().checked_sub(ending.len())?)?;
    end.eq_ignore_ascii_case(ending).then_some(start)
}

/// The script that a file belongs to, and whether it is that script's undo.
fn meaning(path: &str) -> Result<Option<(ScriptId, bool)>, &'static str> {
    let name = path.rsplit('/').next().unwrap_or(path);
    let digits = &name[..name.len() - name.trim_start_matches(|c: char| c.is_ascii_digit()).len()];
    let Some(stem) = without_ending(name, ".sql") else {
        let is_lookalike = (!digits.is_empty() && name == path) || name.to_lowercase().contains(".sql");
        return if is_lookalike { Err("its name does not end in `.sql`") } else { Ok(None) };
    };
    if let Some(description) = stem.strip_prefix("R__") {
        return Ok(Some((ScriptId::Repeatable(description.replace(' ', "_")), false)));
    }
    let is_down = without_ending(stem, ".down").is_some();
    let flyway = stem.strip_prefix(['V', 'U']).map(|rest| rest.split_once("__").map_or(rest, |(version, _)| version));
    match (flyway.and_then(Version::parse), Version::parse(digits)) {
        (Some(version), _) => Ok(Some((ScriptId::Numbered(version), is_down || stem.starts_with('U')))),
        (None, Some(version)) if name == path => Ok(Some((ScriptId::Numbered(version), is_down))),
        (None, Some(_)) => Err("only Flyway's names are looked for in sub-folders"),
        (None, None) => Err("name it like `12_name.sql`, `V1.2__name.sql`, `R__name.sql` or `12_name.up.sql`"),
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ScriptState {
    Applied,
    Pending,
    /// Pending, with a number below one that has been applied.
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
        let known: Vec<&ScriptId> = earlier.iter().flat_map(|it| it.in_folder()).map(|script| &script.id).collect();
        let ahead = self.in_database().filter(|it| it.id.version().is_some() && known.binary_search(&&it.id).is_err());
        ahead.map(|script| script.name.clone()).collect()
    }

    /// The numbered script that came last.
    pub fn latest(&self) -> Option<&ScriptStatus> {
        self.in_database().rfind(|script| script.id.version().is_some())
    }
}

/// Line endings and a byte-order mark are gone from decoded text, so they are no edit.
pub fn checksum(text: &str) -> String {
    crate::ids::Digest::of(text.trim_end()).to_string()
}
