//! A folder of scripts held against a database: what is to be done, and doing it.

use std::collections::BTreeMap;
use std::time::Instant;

use pipeline_core::migrations::{Schema, ScriptId, ScriptState, ScriptStatus, Version};
use pipeline_core::paths::folder_name;
use pipeline_core::time::rounded;

use super::change::{Change, how_to_resolve};
use super::connection::{Address, Connection};
use super::history::{Entry, History};
use super::scripts::{Folder, Script, Sql};
use super::{Dialect, Options};
use crate::{Error, Result};

/// Without this, PostgreSQL would finish the statement of a client that was killed, and hold its lock until then.
const WATCH_CLIENT: (&str, &str) = ("client_connection_check_interval", "1000");

pub struct Migrator<'a> {
    pub options: &'a Options,
    pub folder: &'a Folder,
    pub db: Connection,
    pub history: History,
    pub entries: BTreeMap<ScriptId, Entry>,
    pub done: Schema,
}

impl<'a> Migrator<'a> {
    /// If it `will_write`, it waits until it is the database's only migrator.
    pub async fn open(options: &'a Options, folder: &'a Folder, address: &Address, will_write: bool) -> Result<Self> {
        let mut db = Connection::open(address, will_write).await?;
        if let (Address::Postgres(plain), true) = (address, will_write)
            && db.run(&format!("SET {} = {}", WATCH_CLIENT.0, WATCH_CLIENT.1)).await.is_ok()
            // As an option of the connection it outlasts `RESET ALL`. Poolers refuse those.
            && let Ok(watched) = Connection::open(&Address::Postgres(plain.clone().options([WATCH_CLIENT]).into()), true).await
        {
            std::mem::replace(&mut db, watched).close().await;
        }
        if will_write {
            db.lock().await?;
        }
        let history = History::find(&mut db, options).await?;
        let done = Schema {
            path: folder_name(&options.path.to_string_lossy()),
            warnings: folder.warnings.clone(),
            ..Schema::default()
        };
        Ok(Self { options, folder, entries: history.read(&mut db).await?, db, history, done })
    }

    fn highest(&self) -> Option<&Version> {
        self.entries.keys().rev().find_map(ScriptId::version)
    }

    fn state(&self, id: &ScriptId) -> ScriptState {
        match (self.folder.scripts.get(id), self.entries.get(id)) {
            (_, Some(Entry { trouble: Some(_), .. })) => ScriptState::HalfApplied,
            (None, _) => ScriptState::Missing,
            (Some(script), Some(Entry { checksum: Some(checksum), .. })) if *checksum != script.checksum => {
                if id.version().is_some() { ScriptState::Edited } else { ScriptState::Pending }
            }
            (Some(_), Some(_)) => ScriptState::Applied,
            (Some(_), None) if id.version().is_some_and(|own| Some(own) < self.highest()) => ScriptState::Late,
            (Some(_), None) => ScriptState::Pending,
        }
    }

    pub fn schema(&self) -> Schema {
        let mut names: BTreeMap<&ScriptId, &String> =
            self.entries.iter().map(|(id, entry)| (id, &entry.name)).collect();
        names.extend(self.folder.scripts.iter().map(|(id, script)| (id, &script.up.file)));
        let status = |(id, name): (&ScriptId, &String)| {
            let entry = self.entries.get(id);
            ScriptStatus {
                id: id.clone(),
                name: name.clone(),
                state: self.state(id),
                checksum: entry.and_then(|entry| entry.checksum.clone()),
                applied_at: entry.and_then(|entry| entry.applied_at),
                applied_by: entry.map(|entry| entry.applied_by.clone()),
            }
        };
        Schema { scripts: names.into_iter().map(status).collect(), ..self.done.clone() }
    }

    fn check_whole(&self) -> Result {
        match self.entries.values().find_map(|entry| Some((entry, entry.trouble.as_ref()?))) {
            Some((entry, trouble)) => {
                Err(Error::Failed(format!("{}: {trouble}\n{}", entry.name, how_to_resolve(entry))))
            }
            None => Ok(()),
        }
    }

    pub async fn is_flyways(&mut self) -> Result<bool> {
        Ok(self.entries.is_empty() && !self.history.look_up(&mut self.db, "flyway_schema_history").await?.1.is_empty())
    }

    /// The scripts to apply, in order, or all that forbids it.
    pub async fn pending(&mut self) -> Result<Vec<&'a Script>> {
        self.check_whole()?;
        if self.is_flyways().await? {
            return Err(Error::Failed(
                "Flyway has migrated this database; say how far with `pipeline db baseline --to VERSION`".into(),
            ));
        }
        let (last, mut pending, mut problems) = (self.options.last()?, Vec::new(), Vec::new());
        for (id, script) in &self.folder.scripts {
            let file = &script.up.file;
            match self.state(id) {
                ScriptState::Edited => problems.push(format!(
                    "{file} was edited after it was applied, and its checksum differs; restore it and put the change \
                     in a new script, or accept it with `pipeline db resolve {id} --applied`"
                )),
                ScriptState::Applied | ScriptState::HalfApplied | ScriptState::Missing => {}
                _ if id.version().zip(last.as_ref()).is_some_and(|(own, last)| own > last) => {
                    // Repeatable scripts are written for the whole schema.
                    break;
                }
                ScriptState::Late if !self.options.allow_late => problems.push(format!(
                    "{file} is late: the database is at {} already; give it a higher number, or allow this with \
                     `allow_late` (--allow-late)",
                    self.highest().map(Version::to_string).unwrap_or_default()
                )),
                ScriptState::Late | ScriptState::Pending => pending.push(script),
            }
        }
        if problems.is_empty() { Ok(pending) } else { Err(Error::Failed(problems.join("\n"))) }
    }

    pub fn entry_for(script: &Script) -> Entry {
        Entry {
            id: script.id.clone(),
            name: script.up.file.clone(),
            checksum: Some(script.checksum.clone()),
            trouble: None,
            undo: script.undo.as_ref().map(|undo| undo.text.clone()),
            applied_at: None,
            applied_by: String::new(),
            is_complete: true,
        }
    }

    pub fn change(&self, entry: Entry, sql: &Sql, is_undo: bool) -> Result<Change> {
        Change::new(entry, sql, is_undo, self.db.dialect(), &self.options.delimiter()?)
    }

    pub fn applying(&self, script: &Script) -> Result<Change> {
        self.change(Self::entry_for(script), &script.up, false)
    }

    /// What undoes the numbered scripts that are `doomed`, newest first. It is refused unless all can be undone.
    pub fn undoing(&self, doomed: impl Fn(&ScriptId) -> bool) -> Result<Vec<Change>> {
        self.check_whole()?;
        let undo = |entry: &Entry| {
            let kept = || Some(Sql { file: format!("the undo of {}", entry.name), line: 1, text: entry.undo.clone()? });
            let sql = self.folder.scripts.get(&entry.id).and_then(|script| script.undo.clone()).or_else(kept);
            let sql = sql.ok_or_else(|| Error::Failed(format!("{} has no undo, so nothing was undone", entry.name)))?;
            self.change(entry.clone(), &sql, true)
        };
        self.entries
            .values()
            .rev()
            .filter(|entry| entry.id.version().is_some() && doomed(&entry.id))
            .map(undo)
            .collect()
    }

    /// Entries for what only one of the two tables knows.
    pub fn adoptions(&self) -> Vec<Entry> {
        let adopted = |entry: &Entry| match (self.folder.scripts.get(&entry.id), &entry.checksum) {
            (Some(script), None) => Some(Entry { applied_by: entry.applied_by.clone(), ..Self::entry_for(script) }),
            (_, checksum) => checksum.is_some().then(|| entry.clone()),
        };
        self.entries
            .values()
            .filter(|entry| !entry.is_complete && entry.trouble.is_none())
            .filter_map(adopted)
            .collect()
    }

    /// Writes records without running any script.
    pub async fn write(&mut self, sql: Vec<String>) -> Result {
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
            let (started, name) = (Instant::now(), change.entry.name.clone());
            let recorded = self.entries.get(&change.entry.id);
            let is_done = if change.is_undo {
                recorded.is_none()
            } else {
                recorded.is_some_and(|it| it.checksum == change.entry.checksum)
            };
            if is_done {
                continue;
            }
            ran = self.run(change).await;
            if ran.is_err() {
                break;
            }
            tell!("{} {name} in {}", if change.is_undo { "Undid" } else { "Applied" }, rounded(started.elapsed()));
            if change.is_undo { &mut self.done.undone } else { &mut self.done.applied }.push(name);
        }
        match self.history.read(&mut self.db).await {
            Ok(entries) => self.entries = entries,
            Err(error) => ran = ran.and(Err(error)),
        }
        ran
    }
}
