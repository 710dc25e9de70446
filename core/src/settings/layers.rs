//! From the names of files to the layers of one application in one environment.

use super::SettingError;
use crate::definition::settings::{DEPLOY_DEFAULTS, Declared, ENDINGS, Files, Layer, Settings};
use crate::language;

/// A developer's own file. A server never reads it.
pub const OWN_LAYER: &str = "local";

/// What settings are asked for.
#[derive(Debug, Clone, Copy)]
pub struct Subject<'a> {
    pub environment: Option<&'a str>,
    pub application: &'a str,
    pub host: Option<&'a str>,
}

impl Declared {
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
    pub fn settings(&self, subject: Subject<'_>, files: &Files) -> Result<Settings, SettingError> {
        let chosen = self.choose(subject, &files.keys().map(String::as_str).collect::<Vec<_>>());
        let mut layers: Vec<Layer> = self.own.iter().cloned().collect();
        for (at, (path, host)) in chosen.iter().enumerate() {
            if let Some((other, _)) = chosen[..at].iter().find(|(other, _)| other != path && stem(other) == stem(path))
            {
                return Err(SettingError::SameLayer { first: other.to_string(), second: path.to_string() });
            }
            let entries = language::parse_settings(path, &files[*path]).map_err(SettingError::InvalidLayer)?;
            layers.push(Layer { file: path.to_string(), host: host.map(String::from), entries });
        }
        Ok(Settings { layers, host: subject.host.map(String::from) })
    }
}

fn stem(path: &str) -> Option<&str> {
    ENDINGS.iter().find_map(|ending| path.strip_suffix(ending))
}
