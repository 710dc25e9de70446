//! Reads the files of a folder into scripts.

use std::collections::{BTreeMap, BTreeSet};

use super::error::{FolderError, PlaceholderError, ScriptError};
use super::folder::{Folder, Reading};
use super::listing::{self, File, HOW_TO_NAME, Listing, Role, UNSUPPORTED_CALLBACKS};
use super::markers::{Half, Marked};
use super::script::{Script, Sql};
use super::tools::{Naming, PLAIN, Syntax, TOOLS, Tool};
use super::{ScriptId, checksum, order, substitution};
use crate::diagnostic::LineError;
use crate::formats::properties;

/// Gives the bytes of a file of the folder.
pub type Source<'a> = &'a mut dyn FnMut(&str) -> Result<Vec<u8>, ScriptError>;

struct Reader<'a> {
    listing: Listing,
    reading: &'a Reading,
    source: Source<'a>,
    /// Files that belong to a script and are none themselves.
    used: BTreeSet<String>,
}

pub fn read(mut listing: Listing, reading: &Reading, source: Source<'_>) -> Result<Folder, FolderError> {
    let files = choose_naming(&mut listing, reading.tool)?;
    let mut reader = Reader { listing, reading, source, used: BTreeSet::new() };
    let mut texts = BTreeMap::new();
    for file in files.iter().filter(|file| !matches!(file.role, Role::Program(..))) {
        match reader.text(&file.path) {
            Ok(text) => drop(texts.insert(file.path.as_str(), text)),
            Err(_) if file.role == Role::Unnumbered => {}
            Err(problem) => return Err(problem.into()),
        }
    }
    let marked: BTreeMap<&str, Marked<'_>> =
        texts.iter().map(|(path, text)| (*path, Marked::new(text, reading))).collect();
    let tool = reading.tool.unwrap_or_else(|| detect(&files, &marked));

    let mut folder = Folder::new(tool);
    let mut undos = BTreeMap::new();
    let mut conflicts = Vec::new();
    for file in &files {
        let path = &file.path;
        let own = marked.get(file.path.as_str());
        let mut script = |id: &ScriptId| reader.script(id, file, &texts[path.as_str()], &marked[path.as_str()], tool);
        match &file.role {
            Role::Script(id) | Role::Up(id) => folder.scripts.push(script(id)),
            Role::Baseline(id) => folder.baselines.push(script(id)),
            Role::Unnumbered if !tool.needs_numbers && own.is_some_and(|it| it.tool(false) == Some(tool)) => {
                folder.scripts.push(script(&ScriptId::Named(path.clone())));
            }
            Role::Unnumbered => reader.listing.passed_over.push((path.clone(), HOW_TO_NAME)),
            Role::Program(id, language) => {
                // A class may give another version in its code than in its name.
                let is_taken =
                    files.iter().any(|other| matches!(&other.role, Role::Script(own) | Role::Up(own) if own == id));
                let name = listing::file_name(path).rsplit_once('.').map_or("", |(stem, _)| stem);
                let id = if is_taken { ScriptId::Named(name.into()) } else { id.clone() };
                match file.naming == Naming::Flyway
                    || tool.languages.contains(language)
                    || (*tool == PLAIN && !is_taken)
                {
                    true => folder.scripts.push(program(id, path, language)),
                    false => reader.listing.passed_over.push((path.clone(), "its name does not end in `.sql`")),
                }
            }
            Role::Callback(event) => {
                let sql = match UNSUPPORTED_CALLBACKS.contains(event) {
                    true => Err(ScriptError::at(
                        path,
                        1,
                        format!("Flyway's `{event}` is not supported; use `beforeEachMigrate`"),
                    )),
                    false => reader.sql(file, marked[path.as_str()].whole(), Syntax::Placeholders),
                };
                folder.callbacks.push((event, path.clone(), sql));
            }
            Role::Undo(id) => {
                if let Some(other) = undos.insert(id, file) {
                    conflicts.push(format!("{} and {path} both have the number {id}; renumber one", other.path));
                }
            }
        }
    }
    for script in &mut folder.scripts {
        let Some(file) = undos.remove(&script.id) else { continue };
        if script.undo.is_some() {
            conflicts.push(format!("{} has an undo part, and {} is another; keep one", script.file, file.path));
        }
        script.undo = as_undo(reader.sql(file, marked[file.path.as_str()].whole(), syntax_of(file, &PLAIN)));
    }
    conflicts.extend(order::arrange(&mut folder));
    conflicts.extend(reader.folders_without_script(tool));
    let Reader { listing: Listing { mut passed_over, paths, .. }, used, .. } = reader;
    let is_snippet = |path: &str| tool.syntax == Syntax::GoTemplate && path.contains('/');
    passed_over.retain(|(path, _)| !used.contains(path) && !is_snippet(path));
    passed_over.extend(undos.values().map(|file| (file.path.clone(), "there is no script for it to undo")));
    passed_over.sort();
    folder.warnings.extend(passed_over.iter().map(|(path, why)| format!("{path} is passed over: {why}")));
    let holds_sql = paths.iter().any(|path| listing::without_ending(path, ".sql").is_some());
    if holds_sql && folder.scripts.is_empty() && folder.baselines.is_empty() {
        conflicts.push("the folder holds SQL files, and none of them is a script that can be applied".into());
        conflicts.extend(folder.warnings.iter().take(10).cloned());
    }
    if conflicts.is_empty() { Ok(folder) } else { Err(FolderError::Conflicts(conflicts)) }
}

/// The files that count. Numbered and Flyway's names go together; folders for each script stand alone.
fn choose_naming(listing: &mut Listing, tool: Option<&Tool>) -> Result<Vec<File>, FolderError> {
    let files = std::mem::take(&mut listing.files);
    let is_script = |file: &&File| matches!(file.role, Role::Script(_) | Role::Up(_) | Role::Baseline(_));
    let in_folder = |file: &File| matches!(file.naming, Naming::Folder(_));
    let on_its_own = files.iter().filter(is_script).find(|file| !in_folder(file));
    let is_informative = |file: &&File| on_its_own.is_none() || matches!(file.role, Role::Up(ScriptId::Numbered(_)));
    let mut kinds = files.iter().filter(|file| in_folder(file)).filter(is_informative).chain(on_its_own);
    let first = kinds.next().filter(|file| in_folder(file));
    if let (None, Some(first)) = (tool, first)
        && let Some(other) = kinds.find(|file| file.naming != first.naming)
    {
        return Err(FolderError::TwoLayouts { first: first.path.clone(), second: other.path.clone() });
    }
    let only = tool.map(|tool| tool.naming).or(first.map(|file| file.naming));
    // A callback or a program alone does not make a layout.
    let is_used = |naming: Naming| files.iter().filter(is_script).any(|file| file.naming == naming);
    let has_script = files.iter().any(|file| is_script(&file));
    let is_read = tool.map(Tool::file_filter);
    let counts = |file: &File| match (only, &file.role) {
        (Some(naming), _) => file.naming == naming && is_read.as_ref().is_none_or(|is_read| is_read(&file.path)),
        (None, Role::Callback(_) | Role::Program(..)) => is_used(file.naming) || !has_script,
        (None, _) => !in_folder(file),
    };
    let why = if only.is_some() { "it is not in the layout of the folder's tool" } else { HOW_TO_NAME };
    listing.passed_over.extend(files.iter().filter(|file| !counts(file)).map(|file| (file.path.clone(), why)));
    Ok(files.iter().filter(|file| counts(file)).cloned().collect())
}

/// The tool that the names and the markers agree on.
fn detect(files: &[File], marked: &BTreeMap<&str, Marked<'_>>) -> &'static Tool {
    let of = |file: &File| match (&file.role, file.naming) {
        (Role::Script(_) | Role::Unnumbered, Naming::Numbered) => {
            marked.get(file.path.as_str())?.tool(is_timestamped(file))
        }
        (Role::Up(_), Naming::Numbered) => Some(&PLAIN),
        (Role::Script(_) | Role::Up(_) | Role::Baseline(_), naming) => TOOLS.iter().find(|tool| tool.naming == naming),
        _ => None,
    };
    let is_stray = |file: &File, tool: &Tool| file.role == Role::Unnumbered && tool.needs_numbers;
    let mut tools = files.iter().filter_map(|file| of(file).filter(|tool| !is_stray(file, tool)));
    tools.next().filter(|first| tools.all(|other| other == *first)).unwrap_or(&PLAIN)
}

/// As node-pg-migrate names its files: with milliseconds since 1970, or `YYYYMMDDhhmmssSSS`.
fn is_timestamped(file: &File) -> bool {
    matches!(file.path.find(|c: char| !c.is_ascii_digit()), Some(13 | 17))
}

fn syntax_of(file: &File, tool: &Tool) -> Syntax {
    if file.naming == Naming::Flyway { Syntax::Placeholders } else { tool.syntax }
}

/// An empty undo counts as none. One that is to do nothing says so in a comment.
fn as_undo(sql: Result<Sql, ScriptError>) -> Option<Result<Sql, ScriptError>> {
    Some(sql).filter(|sql| !sql.as_ref().is_ok_and(|sql| sql.text.trim().is_empty()))
}

fn program(id: ScriptId, path: &str, language: &str) -> Script {
    let up = Err(ScriptError::NotSql { file: path.into(), id: id.clone(), language: language.into() });
    Script { id, file: path.into(), checksum: checksum(""), flyway_checksum: None, up, undo: None }
}

impl Reader<'_> {
    fn text(&mut self, path: &str) -> Result<String, ScriptError> {
        let text = crate::text::decode(&(self.source)(path)?)
            .map_err(|bad| ScriptError::at(path, bad.line(), format!("{}; save it as UTF-8", bad.problem)))?;
        match text.find('\0') {
            Some(at) => Err(ScriptError::at(path, text[..=at].lines().count(), "this is a NUL character")),
            None => Ok(text),
        }
    }

    /// The text of a file that belongs to a script, if there is such a file.
    fn companion(&mut self, path: String) -> Result<Option<String>, ScriptError> {
        let text = self.listing.has(&path).then(|| self.text(&path));
        self.used.insert(path);
        text.transpose()
    }

    fn script(
        &mut self,
        id: &ScriptId,
        file: &File,
        text: &str,
        marked: &Marked<'_>,
        folders: &'static Tool,
    ) -> Script {
        let path = &file.path;
        let given = self.reading.tool;
        // The tools of these layouts have no markers, so what node-pg-migrate takes for one is a comment there.
        let has_one_file = matches!(file.role, Role::Script(_) | Role::Unnumbered) && file.naming == Naming::Numbered;
        let own =
            marked.tool(is_timestamped(file)).filter(|tool| has_one_file || !tool.has(super::tools::Marker::LooseDown));
        let tool = given.or(own).unwrap_or(folders);
        let syntax = syntax_of(file, tool);
        let (up, mut undo) = match marked.halves(tool, given.is_some()) {
            Ok((up, down)) => (self.sql(file, up, syntax), down.and_then(|it| as_undo(self.sql(file, it, syntax)))),
            Err(error) => {
                let problem = ScriptError::in_file(path)(error);
                (Err(problem.clone()), has_one_file.then_some(Err(problem)))
            }
        };
        if let Naming::Folder(name) = file.naming {
            let down = File { path: format!("{}down.sql", path.trim_end_matches(name)), ..file.clone() };
            let whole = |text: &str| Marked::new(text, self.reading).whole();
            if let Some(text) = self.companion(down.path.clone()).transpose() {
                undo = as_undo(text.and_then(|text| self.sql(&down, whole(&text), syntax)));
            }
        }
        let flyway_checksum = (file.naming == Naming::Flyway).then(|| super::flyway_checksum(text));
        Script { id: id.clone(), file: path.clone(), checksum: checksum(text), flyway_checksum, up, undo }
    }

    fn sql(&mut self, file: &File, half: Half, syntax: Syntax) -> Result<Sql, ScriptError> {
        let Half { text, line, forbids_transaction } = half;
        let mut snippet =
            |path: &str| self.companion(path.into())?.ok_or_else(|| PlaceholderError::NoSnippet(path.into()));
        let text = substitution::prepare(text, line, syntax, &mut snippet).map_err(ScriptError::in_file(&file.path))?;
        let mut sql = Sql { file: file.path.clone(), line, text, syntax, forbids_transaction };
        let (path, apply): (_, fn(&str, &mut Sql) -> _) = match file.naming {
            Naming::Numbered => return Ok(sql),
            Naming::Flyway => (format!("{}.conf", file.path), apply_flyway_conf),
            Naming::Folder(_) => {
                (format!("{}/metadata.toml", file.path.split('/').next().unwrap_or_default()), apply_diesel_metadata)
            }
        };
        if let Some(text) = self.companion(path.clone())? {
            apply(&text, &mut sql).map_err(ScriptError::in_file(&path))?;
        }
        Ok(sql)
    }

    /// diesel and Prisma stop at these too.
    fn folders_without_script(&self, tool: &Tool) -> Vec<String> {
        let Naming::Folder(name) = tool.naming else { return Vec::new() };
        let mut folders: Vec<&str> = self.listing.paths.iter().filter_map(|it| Some(it.split_once('/')?.0)).collect();
        folders.dedup();
        folders.retain(|it| listing::leading_number(it).is_some() && !self.listing.has(&format!("{it}/{name}")));
        folders.iter().map(|folder| format!("the folder {folder} has no {name}; add that, or remove it")).collect()
    }
}

fn settings(text: &str) -> impl Iterator<Item = (usize, &str, &str)> {
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim()).zip(1..);
    lines.filter(|(line, _)| !line.is_empty()).map(|(line, number)| {
        let (key, value) = properties::split(line);
        (number, key, value)
    })
}

fn apply_flyway_conf(text: &str, sql: &mut Sql) -> Result<(), LineError> {
    for (line, key, value) in settings(text) {
        match (key.trim_start_matches("flyway."), value.to_lowercase().as_str()) {
            ("executeInTransaction", "false") => sql.forbids_transaction = true,
            ("placeholderReplacement", "false") => sql.syntax = Syntax::Sql,
            ("executeInTransaction" | "placeholderReplacement" | "shouldExecute", "true") => {}
            ("encoding", name) if name.starts_with("utf") => {}
            _ => {
                return Err(LineError::new(
                    line,
                    format!("this value of `{}` is not supported", crate::text::wording::shortened(key)),
                ));
            }
        }
    }
    Ok(())
}

/// In a file that lacks the key, diesel takes it for false.
fn apply_diesel_metadata(text: &str, sql: &mut Sql) -> Result<(), LineError> {
    match settings(text).find(|(_, key, _)| *key == "run_in_transaction") {
        Some((.., "true")) => {}
        Some((.., "false")) | None => sql.forbids_transaction = true,
        Some((line, ..)) => return Err(LineError::new(line, "`run_in_transaction` is either `true` or `false`")),
    }
    Ok(())
}
