//! Reads the settings from a TOML file, and from the variables that override it.

use std::path::{Path, PathBuf};

use pipeline_core::text;
use schemars::generate::SchemaSettings;
use serde::Deserialize;
use serde_json::Value;
use toml::de::{DeTable, DeValue, Deserializer};

use super::Config;

#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct BadConfig {
    place: String,
    problem: String,
}

struct Setting {
    /// `limits.log_size`
    path: String,
    schema: Value,
}

/// A variable's value as a line of TOML. It is indented to start after all that was read before, so an
/// offset tells whose it is.
struct Override {
    path: String,
    line: String,
}

fn variable_of(path: &str) -> String {
    format!("PIPELINE_{}", path.replace('.', "_").to_uppercase())
}

fn settings() -> Vec<Setting> {
    fn within(prefix: &str, schema: &Value) -> Vec<Setting> {
        let own = |(name, schema): (&String, &Value)| match schema.get("properties") {
            Some(_) => within(&format!("{prefix}{name}."), schema),
            None => vec![Setting { path: format!("{prefix}{name}"), schema: schema.clone() }],
        };
        schema["properties"].as_object().into_iter().flatten().flat_map(own).collect()
    }
    within("", &Config::schema())
}

/// Each setting with the variable that overrides it.
pub fn variables() -> Vec<(String, String)> {
    settings().into_iter().map(|setting| (setting.path.clone(), variable_of(&setting.path))).collect()
}

impl Setting {
    fn is(&self, kind: &str) -> bool {
        self.schema["type"] == kind || self.schema["type"][0] == kind
    }

    /// Text needs no quotes, and a list of texts only commas.
    fn in_toml(&self, value: &str) -> String {
        let is_literal = self.is("object")
            || (self.is("array") && value.starts_with('['))
            || (self.is("integer") && value.parse::<i64>().is_ok())
            || (self.is("boolean") && value.parse::<bool>().is_ok());
        if is_literal {
            value.into()
        } else if self.is("array") {
            Value::from_iter(value.split(',').map(str::trim)).to_string()
        } else {
            Value::from(value).to_string()
        }
    }
}

fn in_plain_words(error: &toml::de::Error) -> String {
    let number = "a whole number, not below 0";
    let words = [
        ("u16", "a port's number"),
        ("u32", number),
        ("u64", number),
        ("usize", number),
        ("a boolean", "true or false"),
    ];
    let expected = |what: &str| format!("expected {what}");
    words
        .iter()
        .fold(error.message().into(), |text: String, (rust, plain)| text.replace(&expected(rust), &expected(plain)))
}

fn merge_over<'a>(below: &mut DeTable<'a>, above: DeTable<'a>, depth: usize) {
    for (key, value) in above {
        match (below.get_mut(&key).map(|known| known.get_mut()), value.get_ref()) {
            (Some(DeValue::Table(known)), DeValue::Table(inner)) if depth > 0 => {
                merge_over(known, inner.clone(), depth - 1)
            }
            _ => drop(below.insert(key, value)),
        }
    }
}

impl Config {
    pub fn schema() -> Value {
        let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
        settings.into_generator().into_root_schema_for::<Self>().to_value()
    }

    /// Relative paths in the file start from its folder. `variable` looks into the environment.
    pub fn load(file: Option<&Path>, variable: impl Fn(&str) -> Option<String>) -> Result<Self, BadConfig> {
        let shown = file.map_or("the settings".into(), |file| file.display().to_string());
        let bad = |problem: String| BadConfig { place: shown.clone(), problem };
        let bytes = file.map(std::fs::read).transpose().map_err(|error| bad(error.to_string()))?.unwrap_or_default();
        let text =
            text::decode(&bytes).map_err(|it| bad(format!("line {}: {}; save it as UTF-8", it.line(), it.problem)))?;
        let mut overrides: Vec<Override> = Vec::new();
        for setting in settings() {
            let Some(value) = variable(&variable_of(&setting.path)) else { continue };
            let indent = " ".repeat(overrides.last().map_or(text.len(), |before| before.line.len()) + 1);
            overrides.push(Override {
                line: format!("{indent}{} = {}", setting.path, setting.in_toml(&value)),
                path: setting.path,
            });
        }
        // The error's own rendering quotes the line, which may hold a password.
        let located = |error: toml::de::Error| {
            let offset = error.span().map_or(0, |span| span.start);
            if let Some(given) = overrides.iter().find(|it| offset > text.len() && offset <= it.line.len()) {
                return BadConfig { place: variable_of(&given.path), problem: in_plain_words(&error) };
            }
            let before = &text[..text.floor_char_boundary(offset)];
            let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
            let line = before.matches('\n').count();
            let hint = text
                .lines()
                .nth(line)
                .filter(|line| line.contains('\u{a0}'))
                .map_or("", |_| "; the line has a no-break space");
            bad(format!("line {}, column {column}: {}{hint}", line + 1, in_plain_words(&error)))
        };
        let mut table = DeTable::parse(&text).map_err(located)?;
        for Override { path, line } in &overrides {
            merge_over(table.get_mut(), DeTable::parse(line).map_err(located)?.into_inner(), path.matches('.').count());
        }
        let mut config = Self::deserialize(Deserializer::from(table)).map_err(located)?;
        config.check().map_err(|invalid| {
            let problem = invalid.to_string();
            let given = overrides.iter().find(|it| problem.contains(&format!("`{}`", it.path)));
            BadConfig { place: given.map_or(shown.clone(), |it| variable_of(&it.path)), problem }
        })?;
        if let Some(folder) = file.and_then(Path::parent) {
            config.start_paths_at(folder, |path| overrides.iter().all(|it| it.path != path));
        }
        Ok(config)
    }

    fn start_paths_at(&mut self, folder: &Path, is_from_file: impl Fn(&str) -> bool) {
        let (certificate, key) = self.tls.as_mut().map(|tls| (&mut tls.certificate, &mut tls.key)).unzip();
        let paths: [(&str, Option<&mut PathBuf>); 6] = [
            ("data", Some(&mut self.data)),
            ("pipelines", self.pipelines.as_mut()),
            ("secret_key_file", self.secret_key_file.as_mut()),
            ("mail.ca_file", self.mail.as_mut().and_then(|mail| mail.ca_file.as_mut())),
            ("tls.certificate", certificate),
            ("tls.key", key),
        ];
        for path in paths.into_iter().filter(|(name, _)| is_from_file(name)).filter_map(|(_, path)| path) {
            *path = folder.join(&*path);
        }
        if let Some(place) = self.blobs.as_mut().filter(|place| !place.contains("://") && is_from_file("blobs")) {
            *place = folder.join(&*place).to_string_lossy().into();
        }
    }
}
