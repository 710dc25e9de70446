//! Layered settings: which files hold for a stage, and which of their values win.

mod error;
mod layers;
mod pinning;
mod template;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::error::SettingError;
use self::error::{MAX_DEPTH, MAX_REFERENCES};
pub use self::layers::{OWN_LAYER, Subject};
pub use self::template::render;
use crate::definition::settings::{Entry, Layer, Settings, canonical};
use crate::text::placeholders;
use crate::text::wording::shortened;
use crate::{Variables, names};

/// In the folder of an attempt whose stage has settings: those, as JSON.
pub const FILE: &str = "settings.json";

const COMMAND_LINE: &str = "the command line";
const REQUIRED: &str = "required";

/// A setting that would become one of these is given to templates and to Puppet only.
const SHELL_VARIABLES: [&str; 8] = ["PATH", "HOME", "SHELL", "IFS", "PWD", "ENV", "TMPDIR", "CI"];

/// One value in one layer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Given {
    pub value: Value,
    pub layer: String,
    pub line: Option<usize>,
}

impl Given {
    pub fn place(&self) -> String {
        self.line.map_or(self.layer.clone(), |line| format!("{}:{line}", self.layer))
    }

    pub fn text(&self) -> String {
        as_text(&self.value)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Explained {
    pub key: String,
    pub variable: Option<String>,
    /// With other settings filled in. A secret stays a placeholder.
    pub value: Value,
    pub from: Given,
    /// What it hides, the strongest first.
    pub hides: Vec<Given>,
    /// Why it has no value.
    pub problem: Option<String>,
}

impl Explained {
    pub fn text(&self) -> String {
        as_text(&self.value)
    }
}

fn variable_for(key: &str) -> Option<String> {
    Some(canonical(key)).filter(|name| {
        names::check_variable_name(name).is_ok()
            && !SHELL_VARIABLES.contains(&name.as_str())
            && !["LD_", "PIPELINE_"].iter().any(|start| name.starts_with(start))
    })
}

/// Lists and mappings are JSON.
pub fn as_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
}

/// Gives the value of a secret, if the asker may have it.
pub type Secrets<'a> = &'a dyn Fn(&str) -> Option<String>;

/// The settings as they are on one host.
pub struct Values<'a> {
    /// Under each canonical name, the strongest first.
    given: BTreeMap<String, Vec<(&'a Layer, &'a Entry)>>,
    secrets: Secrets<'a>,
    /// The placeholders that the present setting has led to.
    spent: Cell<usize>,
}

impl Settings {
    pub fn on<'a>(&'a self, host: Option<&str>, secrets: Secrets<'a>) -> Values<'a> {
        let host = host.or(self.host.as_deref());
        let mut given = BTreeMap::<_, Vec<_>>::new();
        for layer in self.layers.iter().filter(|layer| layer.host.is_none() || layer.host.as_deref() == host) {
            layer.entries.iter().for_each(|entry| given.entry(canonical(&entry.key)).or_default().push((layer, entry)));
        }
        Values { given, secrets, spent: Cell::new(0) }
    }

    pub fn has(&self, key: &str) -> bool {
        let wanted = canonical(key);
        self.layers.iter().flat_map(|layer| &layer.entries).any(|entry| canonical(&entry.key) == wanted)
    }

    /// Puts those parameters that name a setting above all layers. Their text stays as it is.
    pub fn with_params(mut self, params: &Variables) -> Self {
        let entry = |(key, value): (&String, &String)| Entry {
            key: key.clone(),
            value: crate::definition::built_in::plain_data(&placeholders::escaped(value)),
            line: None,
        };
        let entries: Vec<Entry> = params.iter().filter(|(key, _)| self.has(key)).map(entry).collect();
        if !entries.is_empty() {
            self.layers.insert(0, Layer { file: COMMAND_LINE.into(), host: None, entries });
        }
        self
    }

    /// The stage's own host, and each that has a layer.
    fn hosts(&self) -> BTreeSet<Option<&str>> {
        self.layers.iter().map(|layer| layer.host.as_deref()).chain([None]).collect()
    }

    /// Those that the winning values name, on any host.
    pub fn secrets(&self) -> BTreeSet<String> {
        let named = RefCell::new(BTreeSet::new());
        let note = |name: &str| {
            named.borrow_mut().insert(name.to_owned());
            Some(String::new())
        };
        self.hosts().into_iter().for_each(|host| self.on(host, &note).all().for_each(drop));
        named.into_inner()
    }

    pub fn explain(&self, host: Option<&str>) -> Vec<Explained> {
        let values = self.on(host, &stand_in);
        let explain = |(name, given): (&String, &Vec<(&Layer, &Entry)>)| {
            let mut all = given.iter().map(|(layer, it)| Given {
                value: it.value.clone(),
                layer: layer.file.clone(),
                line: it.line,
            });
            let from = all.next()?;
            let value = values.resolve(name, 0)?;
            let key = spelling(given);
            Some(Explained {
                key: key.into(),
                variable: variable_for(key),
                problem: value.as_ref().err().map(ToString::to_string),
                value: value.unwrap_or(from.value.clone()),
                from,
                hides: all.collect(),
            })
        };
        values.given.iter().filter_map(explain).collect()
    }

    /// The first value that is missing. Where the deployment goes `host_by_host`, only hosts need them all.
    pub fn problem(&self, host_by_host: bool) -> Option<String> {
        let has_hosts = host_by_host && self.host.is_none() && self.hosts().len() > 1;
        let hosts = self.hosts().into_iter().filter(|host| if has_hosts { host.is_some() } else { host.is_none() });
        hosts.into_iter().find_map(|host| {
            let problem = self.on(host, &stand_in).all().find_map(|(_, value)| value.err())?.to_string();
            Some(host.map_or(problem.clone(), |host| format!("{problem} (on the host `{host}`)")))
        })
    }
}

pub fn stand_in(secret: &str) -> Option<String> {
    Some(format!("${{secret:{secret}}}"))
}

/// As the weakest layer writes it, so that a parameter does not rename a Hiera key.
fn spelling<'a>(given: &[(&Layer, &'a Entry)]) -> &'a str {
    given.last().map_or("", |(_, entry)| &entry.key)
}

impl Values<'_> {
    /// `None` if there is no such setting.
    pub fn get(&self, key: &str) -> Option<Result<Value, SettingError>> {
        self.resolve(&canonical(key), 0)
    }

    pub fn all(&self) -> impl Iterator<Item = (&str, Result<Value, SettingError>)> {
        self.given.iter().filter_map(|(name, given)| Some((spelling(given), self.resolve(name, 0)?)))
    }

    /// A setting that has no value here is left out.
    pub fn variables(&self) -> Variables {
        self.all().filter_map(|(key, value)| Some((variable_for(key)?, as_text(&value.ok()?)))).collect()
    }

    fn resolve(&self, name: &str, depth: usize) -> Option<Result<Value, SettingError>> {
        let (layer, entry) = self.given.get(name)?.first()?;
        self.spent.set(if depth == 0 { 0 } else { self.spent.get() + 1 });
        let placed = |error| match entry.line {
            Some(line) if depth == 0 => SettingError::At { file: layer.file.clone(), line, error: Box::new(error) },
            _ => error,
        };
        Some(self.fill(&entry.key, &entry.value, depth).map_err(placed))
    }

    fn fill(&self, key: &str, value: &Value, depth: usize) -> Result<Value, SettingError> {
        match value {
            Value::String(text) => {
                let mut size = 0;
                let text = placeholders::fill(text, &mut |name| {
                    let part = self.placeholder(key, name, depth)?;
                    size += part.len() + 1;
                    if size > names::MAX_VALUE { Err(SettingError::TooLarge { key: key.into() }) } else { Ok(part) }
                })?;
                names::check_value(&format!("`{key}`"), &text)?;
                Ok(text.into())
            }
            Value::Array(items) => items.iter().map(|item| self.fill(key, item, depth)).collect(),
            Value::Object(entries) => {
                entries.iter().map(|(name, it)| Ok((name.clone(), self.fill(key, it, depth)?))).collect()
            }
            _ => Ok(value.clone()),
        }
    }

    fn placeholder(&self, key: &str, name: &str, depth: usize) -> Result<String, SettingError> {
        if let Some(secret) = name.strip_prefix("secret:") {
            names::check_variable_name(secret)?;
            return (self.secrets)(secret)
                .ok_or_else(|| SettingError::MissingSecret { key: key.into(), secret: secret.into() });
        }
        match name {
            REQUIRED => Err(SettingError::Required { key: key.into() }),
            _ if depth == MAX_DEPTH => Err(SettingError::TooDeep { key: key.into() }),
            _ if self.spent.get() > MAX_REFERENCES => Err(SettingError::TooManyReferences { key: key.into() }),
            _ => {
                let unknown = || SettingError::UnknownReference { key: key.into(), name: shortened(name) };
                self.resolve(&canonical(name), depth + 1).ok_or_else(unknown)?.map(|value| as_text(&value))
            }
        }
    }
}
