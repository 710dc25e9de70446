//! One script of a folder, and the SQL of each of its directions.

use std::sync::Arc;

use super::error::{PlaceholderError, ScriptError};
use super::lexer::{self, Delimiter};
use super::tools::Syntax;
use super::{Dialect, ScriptId, Statement, Version, listing, substitution};

#[derive(Debug, Clone)]
pub struct Script {
    pub id: ScriptId,
    /// Its path in the folder.
    pub file: String,
    pub checksum: String,
    /// As Flyway's history table has it.
    pub flyway_checksum: Option<i32>,
    /// Why a direction cannot be run is told only when it is needed: a script that has been applied stops nothing.
    pub up: Result<Sql, ScriptError>,
    pub undo: Option<Result<Sql, ScriptError>>,
}

impl Script {
    /// Also if other scripts have it too.
    pub fn number(&self) -> Option<Version> {
        let of_program = || match listing::program(&self.file)?.role {
            listing::Role::Program(id, _) => id.version().cloned(),
            _ => None,
        };
        self.id.version().cloned().or_else(of_program).or_else(|| listing::leading_number(&self.file))
    }

    /// Whether a person or a history table means this script by its file, with or without the ending, or its folder.
    pub fn is_called(&self, name: &str) -> bool {
        let stem = listing::without_ending(&self.file, ".sql").or(self.file.rsplit_once('.').map(|(stem, _)| stem));
        let folder = self.file.split_once('/').filter(|(_, rest)| ["up.sql", "migration.sql"].contains(rest));
        name == self.file
            || stem.is_some_and(|stem| name == stem || Some(name) == stem.strip_suffix(".up"))
            || folder.is_some_and(|(folder, _)| name == folder || name == listing::version_text(folder))
    }
}

/// One direction of a script, or a callback.
#[derive(Debug, Clone)]
pub struct Sql {
    pub file: String,
    /// Where in the file it starts.
    pub line: usize,
    pub text: String,
    pub syntax: Syntax,
    /// For what needs that and cannot be told from its statements.
    pub forbids_transaction: bool,
}

const NO_TRANSACTION: &str = "-- no-transaction";

impl Sql {
    pub fn statements(&self, dialect: Dialect, delimiter: &Delimiter) -> Result<Vec<Statement>, ScriptError> {
        let mut statements =
            lexer::split(&self.text, self.line, dialect, delimiter).map_err(ScriptError::in_file(&self.file))?;
        let file: Arc<str> = self.file.as_str().into();
        statements.iter_mut().for_each(|statement| statement.file = file.clone());
        Ok(statements)
    }

    /// With its placeholders filled in.
    pub fn filled(&self, value: &mut dyn FnMut(&str) -> Result<String, PlaceholderError>) -> Result<Self, ScriptError> {
        let text =
            substitution::fill(&self.text, self.line, self.syntax, value).map_err(ScriptError::in_file(&self.file))?;
        Ok(Self { text, file: self.file.clone(), syntax: Syntax::Sql, ..*self })
    }

    /// As the record keeps an undo. Placeholders stay unfilled, because their values may be secret.
    pub fn stored(&self) -> String {
        if self.forbids_transaction { format!("{}\n{NO_TRANSACTION}\n", self.text) } else { self.text.clone() }
    }

    pub fn from_stored(script: &str, text: &str, syntax: Syntax) -> Self {
        let is_marker = |line: &str| {
            let comment = line.trim().strip_prefix("--");
            comment.is_some_and(|it| matches!(it.trim(), "no-transaction" | "pipeline:no-transaction"))
        };
        let forbids_transaction = text.lines().any(is_marker);
        Self { file: format!("the undo of {script}"), line: 1, text: text.into(), syntax, forbids_transaction }
    }
}
