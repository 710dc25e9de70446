//! The scripts of one folder, in the order in which they are applied.

use super::error::ScriptError;
use super::lexer::Delimiter;
use super::script::{Script, Sql};
use super::tools::{Order, Tool};
use super::{Dialect, ScriptId, ScriptStatus, listing, order};

/// How a folder is to be read.
pub struct Reading {
    pub dialect: Dialect,
    pub delimiter: Delimiter,
    /// `None` to tell it from the names and the markers.
    pub tool: Option<&'static Tool>,
}

#[derive(Debug, Clone)]
pub struct Folder {
    pub tool: &'static Tool,
    pub scripts: Vec<Script>,
    /// Flyway's `B…` scripts.
    pub baselines: Vec<Script>,
    /// Each with its event and its file.
    pub callbacks: Vec<(&'static str, String, Result<Sql, ScriptError>)>,
    pub warnings: Vec<String>,
}

impl Folder {
    pub(super) fn new(tool: &'static Tool) -> Self {
        Self {
            tool,
            scripts: Default::default(),
            baselines: Default::default(),
            callbacks: Default::default(),
            warnings: Default::default(),
        }
    }

    pub fn position(&self, id: &ScriptId) -> Option<usize> {
        self.scripts.iter().position(|script| script.id == *id)
    }

    /// The position of the script that has this number or name.
    pub fn find(&self, text: &str) -> Option<usize> {
        let by_name = self.scripts.iter().position(|script| script.is_called(text));
        by_name.or_else(|| self.position(&ScriptId::typed(text)))
    }

    /// How many scripts there are up to and including `target`, which need not name one.
    pub fn count_through(&self, target: &str) -> Option<usize> {
        if let Some(at) = self.find(target) {
            return Some(at + 1);
        }
        let ScriptId::Numbered(last) = ScriptId::typed(target) else { return None };
        Some(self.scripts.iter().take_while(|script| script.number().is_some_and(|own| own <= last)).count())
    }

    /// The scripts that a migration to `target` considers. Repeatable scripts are written for the whole schema.
    pub fn through(&self, target: Option<&str>) -> &[Script] {
        let count = target.and_then(|target| self.count_through(target)).unwrap_or(self.scripts.len());
        let stops_early = self.scripts.get(count).is_some_and(|next| !next.id.is_repeatable());
        if stops_early { &self.scripts[..count] } else { &self.scripts }
    }

    pub fn callbacks_of(&self, event: &str) -> impl Iterator<Item = &Result<Sql, ScriptError>> {
        self.callbacks.iter().filter(move |(own, ..)| *own == event).map(|(.., sql)| sql)
    }

    /// Puts a `B…` script in the place of the scripts that it sums up.
    pub fn start_from(&mut self, file: &str) {
        if let Some(at) = self.baselines.iter().position(|script| script.file == file) {
            let baseline = self.baselines.remove(at);
            self.scripts.retain(|script| script.id > baseline.id);
            self.scripts.insert(0, baseline);
        }
    }

    /// A new database starts from the highest `B…` script that is not past the target.
    pub fn start_anew(&mut self, target: Option<&str>) {
        let is_wanted = |script: &&Script| target.is_none_or(|target| script.id <= ScriptId::typed(target));
        if let Some(file) = self.baselines.iter().rfind(is_wanted).map(|script| script.file.clone()) {
            self.start_from(&file);
        }
    }

    /// Makes the folder agree with what a database has recorded of it.
    pub fn align(&mut self, recorded: &[ScriptStatus]) {
        for entry in recorded.iter().filter(|entry| listing::is_baseline(&entry.name)) {
            // Also if the file has gone since.
            self.scripts.retain(|script| script.id > entry.id);
            self.start_from(&entry.name);
        }
        // A script is known by its number until another takes the same number, and keeps what it was recorded as.
        let ids: std::collections::BTreeSet<ScriptId> = self.scripts.iter().map(|script| script.id.clone()).collect();
        for entry in recorded.iter().filter(|entry| !ids.contains(&entry.id)) {
            if let Some(script) = self.scripts.iter_mut().find(|script| script.file == entry.name) {
                script.id = entry.id.clone();
            }
        }
    }

    /// Where the order of the text is not that of the numbers, a database keeps the order that it began with.
    /// Returns whether the scripts stay in such an order.
    pub fn settle_order(&mut self, began_by_text: bool) -> bool {
        let pair = self.scripts.windows(2).find(|pair| pair[0].id > pair[1].id);
        let Some(pair) = pair.filter(|_| self.tool.order == Order::Text) else { return false };
        if !began_by_text {
            order::sort(&mut self.scripts, Order::Numeric);
            return false;
        }
        let name = self.tool.name;
        let first = &pair[0].file;
        let second = &pair[1].file;
        self.warnings.push(format!(
            "{name} orders scripts as text, so {first} comes before {second}; pad the numbers with zeros to change that"
        ));
        true
    }
}
