//! Hiera's global layer: the step's `parameters`, and the stage's settings below them.

use std::collections::BTreeMap;

use pipeline_core::definition::settings::Settings;
use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::site::{self, Parameters};

/// A host gets only `data/common.json`, with its own settings in it. Compiling has a file for each host.
pub const CONFIGURATION: &str = "version: 5
hierarchy:
  - { name: pipeline, data_hash: json_data, paths: ['hosts/%{facts.pipeline.host}.json', common.json] }
";

/// Parameters as Hiera data, which also reaches classes that another class includes. Whirr gives each class the
/// addresses of its hosts, which are the `peers`.
pub fn data(
    parameters: &Parameters,
    peers: &BTreeMap<&str, Vec<&str>>,
    settings: &Settings,
    host: Option<&str>,
) -> Result<Value> {
    let values = parameters.iter().flat_map(|(class, values)| {
        values.iter().map(move |(name, value)| (format!("{class}::{name}"), site::in_hiera(value)))
    });
    let layout = peers.iter().map(|(role, addresses)| (role.to_string(), json!(addresses)));
    let mut data = layout.chain(values).collect();
    add_settings(&mut data, settings, host)?;
    Ok(data)
}

/// The host's own settings, below the step's `parameters`. Hiera reads `db.host` as `host` within `db`.
fn add_settings(data: &mut Value, settings: &Settings, host: Option<&str>) -> Result {
    let is_deployment = std::env::var_os("PIPELINE_ENVIRONMENT").is_some();
    'settings: for (key, value) in settings.on(host, &|name| std::env::var(name).ok()).all() {
        let value = match value {
            Ok(value) => site::in_hiera(&value),
            Err(problem) if is_deployment && let Some(host) = host => return Err(Error::from(problem).of(host)),
            Err(_) => continue,
        };
        let mut place = &mut *data;
        for part in key.split('.') {
            if !place.is_object() && !place.is_null() {
                tell!("Hiera does not get `{key}`, because a shorter key has a value of its own");
                continue 'settings;
            }
            place = &mut place[part];
        }
        if place.is_null() {
            *place = value;
        }
    }
    Ok(())
}
