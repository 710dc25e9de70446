//! A folder of scripts held against a database: applying and undoing its scripts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use pipeline_core::definition::settings::Settings;
use pipeline_core::migrations::listing::{AFTER_EACH, BEFORE_ALL, BEFORE_EACH, UNSUPPORTED_CALLBACKS};
use pipeline_core::migrations::tools::{Naming, Order, Syntax};
use pipeline_core::migrations::{
    Dialect, Folder, Listing, Schema, Script, ScriptError, ScriptId, ScriptState, Sql, Statement, checksum,
};
use pipeline_core::text::paths::folder_name;
use pipeline_core::text::wording::printable;
use pipeline_core::time::rounded;

use super::change::{Change, Kind};
use super::connection::Connection;
use super::history::{Entry, History};
use super::placeholders::Placeholders;
use super::{Address, Options};
use crate::error::{Error, Result};

#[derive(Clone, Copy)]
pub struct Access {
    /// It waits until it is the database's only migrator.
    pub writes: bool,
    /// An empty record does not mean a new database.
    pub adopts: bool,
}

pub struct Migrator<'a> {
    pub options: &'a Options,
    pub folder: Arc<Folder>,
    pub placeholders: Placeholders,
    pub db: Connection,
    pub history: History,
    pub entries: BTreeMap<ScriptId, Entry>,
    pub done: Schema,
    /// The note that the first write adds to the record.
    pub first_note: Option<String>,
}

impl<'a> Migrator<'a> {
    pub async fn open(
        options: &'a Options,
        mut folder: Arc<Folder>,
        settings: Settings,
        address: &Address,
        access: Access,
    ) -> Result<Self> {
        let mut db = Connection::open(address, access.writes).await?;
        if access.writes {
            db.lock().await?;
        }
        let history = History::find(&mut db, options).await?;
        let entries = history.read(&mut db).await?;
        let placeholders = Placeholders::gather(options, settings, &mut db, &history).await?;

        let own = Arc::make_mut(&mut folder);
        own.align(&entries.values().map(|entry| entry.status(ScriptState::Applied)).collect::<Vec<_>>());
        let by_text = own.tool.order == Order::Text && history.began_by_text(&mut db).await?;
        let first_note =
            (own.settle_order(by_text || entries.is_empty()) && !by_text).then(|| history.noting_text_order());
        if !access.adopts && entries.keys().all(ScriptId::is_repeatable) {
            own.start_anew(options.to.as_deref());
        }
        // A repeatable script also runs again when the value of a placeholder has changed.
        for script in own.scripts.iter_mut().filter(|script| script.id.is_repeatable()) {
            if let Ok(sql) = &script.up
                && let Some(filled) = placeholders.fill(sql).ok().filter(|filled| filled.text != sql.text)
            {
                script.checksum = checksum(&filled.text);
            }
        }
        let path = folder_name(&options.path.to_string_lossy());
        let dialect = Some(db.dialect());
        let done = Schema { path, dialect, ..Schema::default() };
        Ok(Self { options, folder, placeholders, entries, db, history, done, first_note })
    }

    pub fn warn(&mut self, warning: String) {
        tell!("warning: {}", printable(&warning));
        self.done.warnings.push(warning);
    }

    fn statements(&self, sql: &Result<Sql, ScriptError>) -> Result<Vec<Statement>> {
        let sql = sql.as_ref().map_err(Clone::clone)?;
        let reading = self.options.reading(self.db.dialect())?;
        self.placeholders.fill(sql)?.statements(reading.dialect, &reading.delimiter).map_err(Error::Script)
    }

    fn statements_of(&self, events: &[&str]) -> Result<Vec<Statement>> {
        let callbacks = events.iter().flat_map(|event| self.folder.callbacks_of(event));
        Ok(callbacks.map(|sql| self.statements(sql)).collect::<Result<Vec<_>>>()?.concat())
    }

    pub fn change(&self, entry: Entry, sql: &Result<Sql, ScriptError>, kind: Kind) -> Result<Change> {
        let mut statements = self.statements(sql)?;
        let dialect = self.db.dialect();
        if kind == Kind::Up && !self.folder.callbacks.is_empty() {
            // In Flyway one session runs all, and only a few settings are put back for each script.
            let lasts = |it: &Statement| {
                let brief =
                    ["LOCAL", "ROLE", "SEARCH_PATH", "SCHEMA", "TRANSACTION", "CONSTRAINTS", "FOREIGN_KEY_CHECKS"];
                it.starts_with(&["SET"])
                    && !brief.iter().chain(&["GLOBAL", "PERSIST", "PASSWORD"]).any(|word| it.has(word))
            };
            let settings = self.statements_of(&BEFORE_ALL)?.into_iter().filter(lasts).collect();
            statements =
                [settings, self.statements_of(&[BEFORE_EACH])?, statements, self.statements_of(&[AFTER_EACH])?]
                    .concat();
        }
        let (file, forbids_transaction) = sql.as_ref().map_or(("", false), |sql| (&sql.file, sql.forbids_transaction));
        let change = Change::new(entry, kind, file, statements, forbids_transaction, dialect);
        Ok(match self.options.lock_limit()? {
            Some(limit) => change.with_lock_limit(limit, dialect),
            None => change,
        })
    }

    /// For a rehearsal. The script may have been applied with its placeholders left as text.
    pub fn applying_again(&self, script: &Script) -> Result<Change> {
        let as_text = script.up.clone().map(|sql| Sql { syntax: Syntax::Sql, ..sql });
        let change = |sql| self.change(Entry::of(script), sql, Kind::Up);
        change(&script.up).or_else(|_| change(&as_text))
    }

    pub fn callbacks(&self, event: &str) -> impl Iterator<Item = Result<Change>> {
        let own = self.folder.callbacks.iter().filter(move |(own, ..)| *own == event);
        own.map(|(_, file, sql)| {
            self.change(Entry::bare(ScriptId::Named(file.clone()), file.clone()), sql, Kind::Callback)
        })
    }

    pub fn unsupported_callbacks(&self) -> impl Iterator<Item = Error> {
        UNSUPPORTED_CALLBACKS.iter().flat_map(|event| self.callbacks(event)).filter_map(Result::err)
    }

    /// What undoes the numbered scripts that are `to_remove`, the last applied first.
    /// It is refused unless all can be undone.
    pub fn undoing(&self, to_remove: impl Fn(&Entry) -> bool) -> Result<Vec<Change>> {
        self.check_whole()?;
        let undo = |entry: &Entry| {
            let is_flyways = Listing::of([entry.name.clone()]).files.iter().any(|file| file.naming == Naming::Flyway);
            let syntax = if is_flyways { Syntax::Placeholders } else { self.folder.tool.syntax };
            let kept = || Some(Ok(Sql::from_stored(&entry.name, entry.undo.as_ref()?, syntax)));
            let sql = match self.folder.position(&entry.id).and_then(|at| self.folder.scripts[at].undo.clone()) {
                Some(Err(problem)) => kept().or(Some(Err(problem))),
                own => own.or_else(kept),
            };
            let sql = sql.ok_or_else(|| Error::Failed(format!("{} has no undo, so nothing was undone", entry.name)))?;
            self.change(entry.clone(), &sql, Kind::Undo)
        };
        self.as_applied().into_iter().rev().filter(|entry| to_remove(entry)).map(undo).collect()
    }

    /// Entries for what only one of the two tables knows.
    pub fn adoptions(&self) -> Vec<Entry> {
        let adopted = |entry: &Entry| match (self.folder.position(&entry.id), &entry.checksum) {
            (Some(at), None) => {
                Some(Entry { applied_by: entry.applied_by.clone(), ..Entry::of(&self.folder.scripts[at]) })
            }
            (_, checksum) => checksum.is_some().then(|| entry.clone()),
        };
        self.entries
            .values()
            .filter(|entry| !entry.is_complete && entry.trouble.is_none())
            .filter_map(adopted)
            .collect()
    }

    /// Writes records without running any script.
    pub async fn write(&mut self, mut sql: Vec<String>) -> Result {
        sql.extend(self.first_note.take());
        if !self.history.exists {
            self.db
                .run(&self.history.creation())
                .await
                .map_err(|it| Error::from(it).of("cannot make the table of migrations"))?;
            self.history.exists = true;
        }
        if !sql.is_empty() {
            let begin = if self.db.dialect() == Dialect::Sqlite { "BEGIN IMMEDIATE" } else { "BEGIN" };
            self.db.run(&format!("{begin}; {}; COMMIT", sql.join("; "))).await?;
            self.entries = self.history.read(&mut self.db).await?;
        }
        Ok(())
    }

    pub async fn record(&mut self, entries: &[Entry]) -> Result {
        self.write(entries.iter().flat_map(|entry| self.history.recording(entry)).collect()).await
    }

    /// The next script gets a session that this one has left no mark on.
    pub async fn run(&mut self, change: &Change) -> Result {
        change.run(&mut self.db, &self.history, self.entries.get(&change.entry.id)).await?;
        if change.marks_session(self.db.dialect()) {
            // The lock is free for a moment, in which another migrator may go on.
            self.db.renew().await?;
            self.entries = self.history.read(&mut self.db).await?;
            self.check_whole()?;
        }
        Ok(())
    }

    pub async fn carry_out(&mut self, changes: &[Change]) -> Result {
        self.record(&self.adoptions()).await?;
        let mut ran = Ok(());
        for change in changes {
            let started = Instant::now();
            let name = change.entry.name.clone();
            let recorded = self.entries.get(&change.entry.id);
            let is_done = match change.kind {
                Kind::Up => recorded.is_some_and(|it| it.checksum == change.entry.checksum),
                Kind::Undo => recorded.is_none(),
                Kind::Callback => false,
            };
            if is_done {
                continue;
            }
            ran = self.run(change).await;
            if ran.is_err() {
                break;
            }
            let (verb, names) = match change.kind {
                Kind::Up => ("Applied", Some(&mut self.done.applied)),
                Kind::Undo => ("Undid", Some(&mut self.done.undone)),
                Kind::Callback => ("Ran", None),
            };
            tell!("{verb} {name} in {}", rounded(started.elapsed()));
            names.into_iter().for_each(|names| names.push(name.clone()));
        }
        match self.history.read(&mut self.db).await {
            Ok(entries) => self.entries = entries,
            Err(error) => ran = ran.and(Err(error)),
        }
        ran
    }
}
