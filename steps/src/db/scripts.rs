//! Reads a folder of scripts.

use std::collections::BTreeMap;
use std::path::Path;

use pipeline_core::migrations::{Listing, ScriptId, checksum};

use super::statements::{self, Delimiter, Statement};
use super::{Dialect, Options};
use crate::{Error, Result};

const MAX_SCRIPT: u64 = 256 << 20;
const UNDO: &str = "--//@UNDO";

/// Their scripts have names like ours, and their undo must not run as part of the script.
const OTHER_TOOLS_UNDO: [&str; 3] = ["-- +goose Down", "-- +migrate Down", "-- migrate:down"];

pub struct Script {
    pub id: ScriptId,
    pub checksum: String,
    pub up: Sql,
    pub undo: Option<Sql>,
}

/// The one direction of a script.
#[derive(Clone)]
pub struct Sql {
    pub file: String,
    /// Where in the file it starts.
    pub line: usize,
    pub text: String,
}

impl Sql {
    pub fn statements(&self, dialect: Dialect, delimiter: &Delimiter) -> Result<Vec<Statement>> {
        statements::split(&self.text, self.line, dialect, delimiter)
            .map_err(|(line, problem)| Error::Failed(format!("{}:{line}: {problem}", self.file)))
    }

    /// For what needs it and cannot be told from its statements.
    pub fn forbids_transaction(&self) -> bool {
        let mut comments = self.text.lines().filter_map(|line| line.trim().strip_prefix("--"));
        comments.any(|comment| matches!(comment.trim(), "no-transaction" | "pipeline:no-transaction"))
    }
}

pub struct Folder {
    pub scripts: BTreeMap<ScriptId, Script>,
    pub warnings: Vec<String>,
}

impl Folder {
    pub fn read(options: &Options) -> Result<Self> {
        let folder = &options.path;
        if !folder.is_dir() {
            return Err(Error::Refused(format!("there is no folder {}", folder.display())));
        }
        let mut paths = Vec::new();
        for entry in walkdir::WalkDir::new(folder).follow_links(true) {
            let entry = entry.map_err(Error::cannot(format!("read {}", folder.display())))?;
            if let (true, Ok(path)) = (entry.file_type().is_file(), entry.path().strip_prefix(folder)) {
                paths.push(path.to_string_lossy().into_owned());
            }
        }
        let Listing { scripts: files, undos, passed_over: mut warnings, conflicts } = Listing::of(paths);
        if !conflicts.is_empty() {
            return Err(Error::Failed(conflicts.join("\n")));
        }
        if files.is_empty() {
            warnings.push(format!("there are no scripts in {}", folder.display()));
        }
        let mut scripts = BTreeMap::new();
        for (id, file) in files {
            let whole = read(folder, &file)?;
            let checksum = checksum(&whole.text);
            let (up, undo) = match (split_off_undo(whole)?, undos.get(&id)) {
                ((_, Some(_)), Some(other)) => {
                    return Err(Error::Failed(format!("{file} has an undo part, and {other} is another; keep one")));
                }
                ((up, None), Some(other)) => (up, Some(read(folder, other)?)),
                (parts, None) => parts,
            };
            // One that is to do nothing says so in a comment.
            let undo = undo.filter(|undo| !undo.text.trim().is_empty());
            scripts.insert(id.clone(), Script { id, checksum, up, undo });
        }
        Ok(Self { scripts, warnings })
    }
}

fn read(folder: &Path, file: &str) -> Result<Sql> {
    let (path, cannot) = (folder.join(file), || Error::cannot(format!("read {file}")));
    if path.metadata().map_err(cannot())?.len() > MAX_SCRIPT {
        return Err(Error::Failed(format!("{file} is larger than the limit of {} MiB; split it", MAX_SCRIPT >> 20)));
    }
    let text = pipeline_core::text::decode(&std::fs::read(path).map_err(cannot())?)
        .map_err(|bad| Error::Failed(format!("{file}:{}: {}; save it as UTF-8", bad.line(), bad.problem)))?;
    if let Some(at) = text.find('\0') {
        return Err(Error::Failed(format!("{file}:{}: this is a NUL character", text[..=at].lines().count())));
    }
    Ok(Sql { file: file.into(), line: 1, text })
}

/// At the undo marker. A misspelt one is a comment to the database, which would then undo the script at once.
fn split_off_undo(whole: Sql) -> Result<(Sql, Option<Sql>)> {
    let mut start = 0;
    for (index, line) in whole.text.split_inclusive('\n').enumerate() {
        if line.trim() == UNDO || OTHER_TOOLS_UNDO.contains(&line.trim()) {
            let undo = Sql { file: whole.file.clone(), line: index + 2, text: whole.text[start + line.len()..].into() };
            return Ok((Sql { text: whole.text[..start].into(), ..whole }, Some(undo)));
        }
        let comment = line.split_once("--").map(|(_, comment)| comment.to_lowercase().replace([' ', '\t', '-'], ""));
        let lookalikes = ["@undo", "/@undo", "//@undo", "//undo", "+goosedown", "+migratedown", "migrate:down"];
        if comment.is_some_and(|comment| lookalikes.iter().any(|it| comment.starts_with(it))) {
            return Err(Error::Failed(format!(
                "{}:{}: write the undo marker as `{UNDO}`, alone on its line",
                whole.file,
                index + 1
            )));
        }
        start += line.len();
    }
    Ok((whole, None))
}
