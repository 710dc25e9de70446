//! The layers of settings that a pipeline declares and that a run pins. `crate::settings` works out their values.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Holds wherever there is an environment.
pub(crate) const DEPLOY_DEFAULTS: &str = "deploy-defaults";

/// The strongest first.
pub const DEFAULT_LAYERS: [&str; 7] = [
    "environments/{environment}/hosts/{host}/{application}",
    "environments/{environment}/applications/{application}",
    "environments/{environment}/hosts/{host}",
    "environments/{environment}",
    "applications/{application}",
    DEPLOY_DEFAULTS,
    "general",
];

pub const ENDINGS: [&str; 3] = [".properties", ".yml", ".yaml"];

/// Paths from the top of the repository, with their bytes.
pub type Files = BTreeMap<String, Vec<u8>>;

/// The `settings` of a pipeline file.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Declared {
    pub path: String,
    pub application: Option<String>,
    pub layers: Vec<String>,
    /// Set by `pipeline run` alone.
    pub own: Option<Layer>,
}

impl Declared {
    pub fn new(path: &str) -> Self {
        Self {
            path: crate::text::paths::folder_name(path),
            application: None,
            layers: DEFAULT_LAYERS.map(String::from).into(),
            own: None,
        }
    }

    pub fn inside(&self, name: &str) -> String {
        if self.path.is_empty() { name.into() } else { format!("{}/{name}", self.path) }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub key: String,
    /// With its placeholders.
    pub value: Value,
    pub line: Option<usize>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Layer {
    pub file: String,
    /// The one host for which it holds.
    pub host: Option<String>,
    pub entries: Vec<Entry>,
}

/// All that can hold for one application in one environment, on any host.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// The first wins.
    pub layers: Vec<Layer>,
    /// The host that is meant where none is named.
    pub host: Option<String>,
}

/// `db.pool-size`, `db_pool_size` and `DB_POOL_SIZE` are one setting.
pub fn canonical(key: &str) -> String {
    let words = key.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.map(str::to_uppercase).collect::<Vec<_>>().join("_")
}
