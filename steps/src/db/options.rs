//! The arguments of the `migrate` step and of the `db` commands.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use pipeline_core::definition::built_in::MIGRATION_TOOLS;
use pipeline_core::migrations::tools::Tool;
use pipeline_core::migrations::{Delimiter, Dialect, Reading};
use pipeline_core::secret::Secret;
use pipeline_core::text::wording::{shortened, suggest};
use pipeline_core::time::parse_duration;
use serde::Deserialize;

use crate::error::{Error, Result};

const LOCK_RETRIES: u32 = 4;

#[derive(Debug, Clone, Deserialize)]
pub struct Options {
    pub url: Secret,
    pub path: PathBuf,
    /// The last script to apply, or to keep.
    pub to: Option<String>,
    #[serde(default)]
    pub allow_late: bool,
    #[serde(default)]
    pub rehearse: bool,
    pub scratch_url: Option<Secret>,
    pub delimiter: Option<String>,
    pub delimiter_type: Option<String>,
    pub table: Option<String>,
    pub changelog: Option<String>,
    pub delta_set: Option<String>,
    pub tool: Option<String>,
    #[serde(default)]
    pub placeholders: BTreeMap<String, Secret>,
    pub placeholder_replacement: Option<bool>,
    pub lock_timeout: Option<String>,
    pub lock_retries: Option<u32>,
    /// Set in the rollback of an environment: whether to undo what the database has and the folder lacks.
    pub undo_missing: Option<bool>,
}

/// How long a statement may wait for a lock, and how often it is then tried again.
#[derive(Debug, Clone, Copy)]
pub struct LockLimit {
    pub timeout: Duration,
    pub retries: u32,
}

impl Options {
    pub(super) fn reading(&self, dialect: Dialect) -> Result<Reading> {
        let delimiter = Delimiter::of(self.delimiter.as_deref(), self.delimiter_type.as_deref());
        let delimiter = delimiter.ok_or_else(|| Error::Refused("the delimiter is empty".into()))?;
        Ok(Reading { dialect, delimiter, tool: self.tool()? })
    }

    pub(super) fn tool(&self) -> Result<Option<&'static Tool>> {
        let named = |name: &String| {
            let hint = || suggest(name, "tools", MIGRATION_TOOLS);
            Tool::named(name)
                .ok_or_else(|| Error::Refused(format!("there is no tool `{}`; {}", shortened(name), hint())))
        };
        self.tool.as_ref().map(named).transpose()
    }

    pub(super) fn lock_limit(&self) -> Result<Option<LockLimit>> {
        let Some(text) = &self.lock_timeout else { return Ok(None) };
        // PostgreSQL counts milliseconds in 31 bits, and takes 0 for no limit.
        let range = Duration::from_millis(1)..=Duration::from_secs(24 * 3600);
        let timeout = parse_duration(text).filter(|timeout| range.contains(timeout)).ok_or_else(|| {
            Error::Refused(format!("the lock timeout `{}` is not a duration from `1ms` to `24h`", shortened(text)))
        })?;
        Ok(Some(LockLimit { timeout, retries: self.lock_retries.unwrap_or(LOCK_RETRIES) }))
    }
}
