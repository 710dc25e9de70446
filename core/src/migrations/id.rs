//! What a script is known by.

use std::cmp::Ordering;
use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Whole numbers of any size, compared one by one. `1`, `001` and `1.0` are the same.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Version(Vec<String>);

impl Version {
    pub fn is_zero(&self) -> bool {
        self.0.iter().all(String::is_empty)
    }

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

/// What a database knows a script by.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(from = "String", into = "String")]
pub enum ScriptId {
    Numbered(Version),
    /// It has no number, or shares its number with another script.
    Named(String),
    /// Applied again whenever it changes.
    Repeatable(String),
}

impl ScriptId {
    pub fn version(&self) -> Option<&Version> {
        match self {
            Self::Numbered(version) => Some(version),
            Self::Named(_) | Self::Repeatable(_) => None,
        }
    }

    pub fn is_repeatable(&self) -> bool {
        matches!(self, Self::Repeatable(_))
    }

    /// As a person writes it: also `V1.2`, or diesel's `2024-01-31-120000`.
    pub fn typed(text: &str) -> Self {
        let number = text.trim_start_matches('V');
        let number = if number.starts_with('-') { None } else { Version::parse(&number.replace('-', "")) };
        number.map_or_else(|| text.to_owned().into(), Self::Numbered)
    }
}

impl From<String> for ScriptId {
    fn from(text: String) -> Self {
        match (Version::parse(&text), text.strip_prefix("R__")) {
            (Some(version), _) => Self::Numbered(version),
            (None, Some(description)) => Self::Repeatable(description.into()),
            (None, None) => Self::Named(text),
        }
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
            Self::Named(name) => f.write_str(name),
            Self::Repeatable(name) => write!(f, "R__{name}"),
        }
    }
}
