//! The values of Flyway's placeholders, and of the data in tern's templates.

use std::collections::BTreeMap;

use pipeline_core::definition::settings::{Settings, canonical};
use pipeline_core::migrations::PlaceholderError;
use pipeline_core::migrations::tools::Syntax;
use pipeline_core::migrations::{Dialect, Sql};
use pipeline_core::settings::as_text;
use pipeline_core::text::wording::shortened;

use super::Options;
use super::connection::Connection;
use super::history::History;
use crate::error::{Error, Result};

#[derive(Clone)]
pub struct Placeholders {
    /// By their names in lower case.
    given: BTreeMap<String, String>,
    settings: Settings,
    is_on: bool,
}

impl Placeholders {
    pub async fn gather(options: &Options, settings: Settings, db: &mut Connection, history: &History) -> Result<Self> {
        let sql = match db.dialect() {
            Dialect::Postgres => "SELECT current_user, current_database()",
            Dialect::MySql => "SELECT SUBSTRING_INDEX(USER(), '@', 1), DATABASE()",
            Dialect::Sqlite => "SELECT '', 'main'",
        };
        let names = ["user", "database", "defaultschema", "table", "timestamp", "workingdirectory"];
        let more = [
            history.schema.clone(),
            history.name.clone(),
            crate::clock::now().to_string().replace('T', " ").chars().take(19).collect(),
            std::env::current_dir()?.display().to_string(),
        ];
        let values = db.rows(sql).await?.into_iter().flatten().chain(more);
        let mut given: BTreeMap<_, _> = names.iter().map(|name| format!("flyway:{name}")).zip(values).collect();
        given.extend(options.placeholders.iter().map(|(name, value)| (name.to_lowercase(), value.expose().into())));
        Ok(Self { given, settings, is_on: options.placeholder_replacement != Some(false) })
    }

    pub fn fill(&self, sql: &Sql) -> Result<Sql> {
        if !self.is_on || !matches!(sql.syntax, Syntax::Placeholders | Syntax::GoTemplate) {
            return Ok(sql.clone());
        }
        sql.filled(&mut |name| self.value(name, &sql.file)).map_err(Error::Script)
    }

    fn value(&self, name: &str, file: &str) -> Result<String, PlaceholderError> {
        if name.eq_ignore_ascii_case("flyway:filename") {
            return Ok(file.rsplit('/').next().unwrap_or(file).into());
        }
        if let Some(value) = self.given.get(&name.to_lowercase()) {
            return Ok(value.clone());
        }
        let variable = |name: &str| std::env::var(name).ok();
        let flyways = format!("flyway.placeholders.{name}");
        let settings = self.settings.on(None, &variable);
        let setting = settings.get(&flyways).or_else(|| settings.get(name)).transpose()?;
        setting
            .map(|value| as_text(&value))
            .or_else(|| variable(&canonical(&flyways)))
            .ok_or_else(|| PlaceholderError::Unset(shortened(name)))
    }
}
