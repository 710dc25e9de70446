//! The state of each script of a folder in a database, and which scripts are pending.

use super::execution::how_to_resolve;
use super::history::Entry;
use super::migrator::Migrator;
use crate::error::{Error, Result};
use pipeline_core::migrations::listing::rank;
use pipeline_core::migrations::{Schema, Script, ScriptError, ScriptId, ScriptState, ScriptStatus, Version};
use pipeline_core::text::wording::shortened;
use std::collections::BTreeSet;

/// One error for all that stands in the way of a migration.
pub fn refusal(errors: Vec<Error>) -> Error {
    let mut problems: Vec<String> = errors.iter().map(Error::to_string).collect();
    problems.dedup();
    if errors.iter().any(|error| matches!(error, Error::Script(ScriptError::NotSql { .. }))) {
        let advice = "Stop before such a version with `to` (--to), run it with its own tool, and record that with \
                      `pipeline db adopt` or `pipeline db resolve VERSION --applied`";
        problems.push(advice.into());
    }
    Error::Failed(problems.join("\n"))
}

impl Migrator<'_> {
    /// The numbered entries that the folder lacks.
    fn missing(&self) -> impl Iterator<Item = &Entry> {
        let known: BTreeSet<&ScriptId> = self.folder.scripts.iter().map(|script| &script.id).collect();
        self.entries.values().filter(move |entry| !known.contains(&entry.id))
    }

    /// For each script of the folder, whether the database has one that comes after it.
    pub fn overtaken(&self) -> Vec<bool> {
        let scripts = &self.folder.scripts;
        let furthest = scripts.iter().rposition(|it| !it.id.is_repeatable() && self.entries.contains_key(&it.id));
        let highest: Option<&Version> = self.missing().filter_map(|entry| entry.id.version()).max();
        let is_overtaken = |(at, script): (usize, &Script)| {
            !script.id.is_repeatable()
                && (Some(at) < furthest || script.id.version().is_some_and(|own| Some(own) < highest))
        };
        scripts.iter().enumerate().map(is_overtaken).collect()
    }

    /// For each script of the folder.
    fn states(&self) -> Vec<ScriptState> {
        let state = |(script, is_overtaken): (&Script, bool)| match self.entries.get(&script.id) {
            Some(Entry { trouble: Some(_), .. }) => ScriptState::HalfApplied,
            Some(Entry { checksum: Some(checksum), .. }) if *checksum != script.checksum => {
                if script.id.is_repeatable() { ScriptState::Pending } else { ScriptState::Edited }
            }
            Some(_) => ScriptState::Applied,
            None if is_overtaken => ScriptState::Late,
            None => ScriptState::Pending,
        };
        self.folder.scripts.iter().zip(self.overtaken()).map(state).collect()
    }

    pub fn schema(&self) -> Schema {
        let status = |(script, state): (&Script, ScriptState)| {
            let id = script.id.clone();
            let name = script.file.clone();
            match self.entries.get(&id) {
                Some(entry) => ScriptStatus { name, ..entry.status(state) },
                None => ScriptStatus { id, name, state, checksum: None, applied_at: None, applied_by: None },
            }
        };
        let mut scripts: Vec<ScriptStatus> = self.folder.scripts.iter().zip(self.states()).map(status).collect();
        for entry in self.missing() {
            let state = if entry.trouble.is_some() { ScriptState::HalfApplied } else { ScriptState::Missing };
            let own = rank(&entry.id, &entry.name);
            let before = scripts.iter().rposition(|script| rank(&script.id, &script.name) < own);
            scripts.insert(before.map_or(0, |at| at + 1), entry.status(state));
        }
        Schema { scripts, ..self.done.clone() }
    }

    /// The numbered entries, in the order in which they were applied.
    pub fn as_applied(&self) -> Vec<&Entry> {
        let scripts = self.schema().scripts;
        let entries = scripts.iter().filter(|it| !it.id.is_repeatable()).filter_map(|it| self.entries.get(&it.id));
        // Only a late script is placed by its time. The others keep their order whatever the clock did.
        let mut timed = Vec::new();
        let mut next = i64::MAX;
        for entry in entries.rev() {
            let time = entry.applied_at.map_or(i64::MIN, |at| at.0);
            next = if entry.is_late { next } else { next.min(time) };
            timed.push((if entry.is_late { time } else { next }, entry));
        }
        timed.reverse();
        timed.sort_by_key(|(time, _)| *time);
        timed.into_iter().map(|(_, entry)| entry).collect()
    }

    /// How many of the folder's scripts there are up to the target, which must name one or be 0.
    pub fn count_through(&self, target: &str) -> Result<usize> {
        match self.folder.find(target).filter(|at| !self.folder.scripts[*at].id.is_repeatable()) {
            Some(at) => Ok(at + 1),
            None if ScriptId::typed(target).version().is_some_and(Version::is_zero) => Ok(0),
            None => Err(Error::Refused(format!(
                "`{}` is not a script's number or name; `pipeline db status` lists the scripts, and 0 means none",
                shortened(target)
            ))),
        }
    }

    pub(super) fn check_whole(&self) -> Result {
        match self.entries.values().find_map(|entry| Some((entry, entry.trouble.as_ref()?))) {
            Some((entry, trouble)) => {
                Err(Error::Failed(format!("{}: {trouble}\n{}", entry.name, how_to_resolve(entry))))
            }
            None => Ok(()),
        }
    }

    /// The positions of the scripts to apply, or all that forbids it.
    pub fn pending(&self) -> Result<Vec<usize>> {
        self.check_whole()?;
        let wanted = self.folder.through(self.options.to.as_deref()).len();
        let mut pending = Vec::new();
        let mut problems = Vec::new();
        let latest = self.schema().latest().map(|latest| latest.id.to_string()).unwrap_or_default();
        for (at, (Script { id, file, up, .. }, state)) in self.folder.scripts.iter().zip(self.states()).enumerate() {
            match (state, up) {
                (ScriptState::Edited, _) => problems.push(Error::Failed(format!(
                    "{file} was edited after it was applied, and its checksum differs; restore it and put the change \
                     in a new script, or accept it with `pipeline db resolve {id} --applied`"
                ))),
                _ if state.is_in_database() || at >= wanted => {}
                (ScriptState::Late, Err(problem)) if !self.options.allow_late => problems.push(problem.clone().into()),
                (ScriptState::Late, _) if !self.options.allow_late => problems.push(Error::Failed(format!(
                    "{file} is late: the database is at {latest} already; give it a higher number, or allow this \
                     with `allow_late` (--allow-late)"
                ))),
                _ => pending.push(at),
            }
        }
        if problems.is_empty() { Ok(pending) } else { Err(refusal(problems)) }
    }

    /// The entry that the script at this position gets if it is applied now.
    pub fn entry_for(&self, at: usize) -> Entry {
        Entry { is_late: self.overtaken()[at], ..Entry::of(&self.folder.scripts[at]) }
    }
}
