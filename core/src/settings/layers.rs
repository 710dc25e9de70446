//! From the names of files to the layers of one application in one environment.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Layer, Settings};
use crate::language;

/// Holds wherever there is an environment.
const DEPLOY_DEFAULTS: &str = "deploy-defaults";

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

/// A developer's own file. A server never reads it.
pub const OWN_LAYER: &str = "local";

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

/// What settings are asked for.
#[derive(Debug, Clone, Copy)]
pub struct Subject<'a> {
    pub environment: Option<&'a str>,
    pub application: &'a str,
    pub host: Option<&'a str>,
}

impl Declared {
    pub fn new(path: &str) -> Self {
        Self {
            path: crate::paths::folder_name(path),
            application: None,
            layers: DEFAULT_LAYERS.map(String::from).into(),
            own: None,
        }
    }

    pub fn inside(&self, name: &str) -> String {
        if self.path.is_empty() { name.into() } else { format!("{}/{name}", self.path) }
    }

    /// The paths that are layers of the subject, the strongest first, each with its host if it has one.
    pub fn choose<'p>(&self, subject: Subject<'_>, paths: &[&'p str]) -> Vec<(&'p str, Option<&'p str>)> {
        let mut chosen = Vec::new();
        for layer in &self.layers {
            if subject.environment.is_none() && (layer.contains("{environment}") || layer == DEPLOY_DEFAULTS) {
                continue;
            }
            let name = layer.replace("{environment}", subject.environment.unwrap_or_default());
            let name = self.inside(&name.replace("{application}", subject.application));
            let fit = |path: &&'p str| {
                let stem = stem(path)?;
                let Some((before, after)) = name.split_once("{host}") else {
                    return (stem == name).then_some((*path, None));
                };
                let host = stem.strip_prefix(before)?.strip_suffix(after)?;
                (!host.is_empty() && !host.contains('/')).then_some((*path, Some(host)))
            };
            chosen.extend(paths.iter().filter_map(fit));
        }
        chosen
    }

    /// `files` must hold all that [`Self::choose`] picks.
    pub fn settings(&self, subject: Subject<'_>, files: &Files) -> Result<Settings, String> {
        let chosen = self.choose(subject, &files.keys().map(String::as_str).collect::<Vec<_>>());
        let mut layers: Vec<Layer> = self.own.iter().cloned().collect();
        for (at, (path, host)) in chosen.iter().enumerate() {
            if let Some((other, _)) = chosen[..at].iter().find(|(other, _)| other != path && stem(other) == stem(path))
            {
                return Err(format!("{other} and {path} are the same layer; keep one"));
            }
            let entries = language::parse_settings(path, &files[*path]).map_err(|problems| problems.to_string())?;
            layers.push(Layer { file: path.to_string(), host: host.map(String::from), entries });
        }
        Ok(Settings { layers, host: subject.host.map(String::from) })
    }
}

fn stem(path: &str) -> Option<&str> {
    ENDINGS.iter().find_map(|ending| path.strip_suffix(ending))
}
