//! What the names of a folder's files make of them.

use super::tools::{Naming, TOOLS};
use super::{ScriptId, Version};

/// Flyway's callbacks that are run, in their order.
pub const BEFORE_ALL: [&str; 3] = ["beforeValidate", "afterValidate", "beforeMigrate"];
pub const BEFORE_EACH: &str = "beforeEachMigrate";
pub const AFTER_EACH: &str = "afterEachMigrate";
pub const AFTER_NUMBERED: &str = "afterVersioned";
pub const BEFORE_REPEATABLES: &str = "beforeRepeatables";
pub const AFTER_ANY: &str = "afterMigrateApplied";
pub const AFTER_ALL: &str = "afterMigrate";
/// Flyway would run these in every migration, and there is no moment for them here.
pub const UNSUPPORTED_CALLBACKS: [&str; 4] =
    ["beforeConnect", "afterConnect", "beforeEachMigrateStatement", "afterEachMigrateStatement"];

/// The endings of steps that are programs, in the namings that have them.
const LANGUAGES: [(Naming, &str, &str); 11] = [
    (Naming::Flyway, "java", "Java"),
    (Naming::Flyway, "class", "Java"),
    (Naming::Flyway, "kt", "Kotlin"),
    (Naming::Flyway, "scala", "Scala"),
    (Naming::Flyway, "groovy", "Groovy"),
    (Naming::Flyway, "sh", "shell"),
    (Naming::Numbered, "go", "Go"),
    (Naming::Numbered, "js", "JavaScript"),
    (Naming::Numbered, "cjs", "JavaScript"),
    (Naming::Numbered, "mjs", "JavaScript"),
    (Naming::Numbered, "ts", "TypeScript"),
];

#[derive(Debug, Clone, PartialEq)]
pub enum Role {
    /// A file that is a whole script, or has both halves.
    Script(ScriptId),
    /// The up half of a pair of files.
    Up(ScriptId),
    Undo(ScriptId),
    /// Flyway's `B…`: the schema as of a version, for a new database.
    Baseline(ScriptId),
    /// A step in this language.
    Program(ScriptId, &'static str),
    Callback(&'static str),
    /// A script only if it has the markers of a tool that needs no numbers.
    Unnumbered,
}

#[derive(Debug, Clone)]
pub struct File {
    pub path: String,
    pub naming: Naming,
    pub role: Role,
}

/// Paths start from the folder.
#[derive(Debug, Default)]
pub struct Listing {
    pub files: Vec<File>,
    /// Each file that looks like a script and is none, with the reason.
    pub passed_over: Vec<(String, &'static str)>,
    /// All that is not hidden, in order.
    pub paths: Vec<String>,
}

pub(super) const HOW_TO_NAME: &str = "name it like `12_name.sql`, `V1.2__name.sql`, `R__name.sql` or `12_name.up.sql`";

impl Listing {
    pub fn of(paths: impl IntoIterator<Item = String>) -> Self {
        let mut paths: Vec<String> = paths.into_iter().collect();
        paths.retain(|path| !path.split('/').any(|part| part.starts_with('.')));
        paths.sort();
        let mut listing = Self::default();
        for path in &paths {
            match meaning(path) {
                Ok(None) => {}
                Ok(Some((naming, role))) => listing.files.push(File { path: path.clone(), naming, role }),
                Err(why) => listing.passed_over.push((path.clone(), why)),
            }
        }
        Self { paths, ..listing }
    }

    /// Whether the names alone show a script.
    pub fn has_scripts(&self) -> bool {
        let is_script = |id: &ScriptId| !matches!(id, ScriptId::Named(_));
        self.files.iter().any(|file| matches!(&file.role, Role::Script(id) | Role::Up(id) if is_script(id)))
    }

    pub(super) fn has(&self, path: &str) -> bool {
        self.paths.binary_search_by(|own| own.as_str().cmp(path)).is_ok()
    }
}

pub fn without_ending<'a>(name: &'a str, ending: &str) -> Option<&'a str> {
    let (start, end) = name.split_at_checked(name.len().checked_sub(ending.len())?)?;
    end.eq_ignore_ascii_case(ending).then_some(start)
}

pub(super) fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

pub(super) fn leading_number(name: &str) -> Option<Version> {
    Version::parse(&name[..name.len() - name.trim_start_matches(|c: char| c.is_ascii_digit()).len()])
}

/// Places a script that only a record knows among those of the folder.
pub fn rank<'a>(id: &ScriptId, name: &'a str) -> (bool, bool, Option<Version>, &'a str) {
    let number = id.version().cloned().or_else(|| leading_number(name));
    (id.is_repeatable(), number.is_none(), number, name)
}

/// diesel's version: the name up to its first `_`, without dashes.
pub(super) fn version_text(name: &str) -> String {
    name.split(['_', '/']).next().unwrap_or(name).replace('-', "")
}

/// The letter of a Flyway name, and the script that it is about.
fn flyway_name(stem: &str) -> Option<(char, ScriptId)> {
    if let Some(description) = stem.strip_prefix("R__") {
        return Some(('R', ScriptId::Repeatable(description.replace(' ', "_"))));
    }
    let rest = stem.strip_prefix(['V', 'U', 'B'])?;
    let version = Version::parse(rest.split_once("__").map_or(rest, |(version, _)| version))?;
    Some((stem.chars().next()?, ScriptId::Numbered(version)))
}

pub(super) fn is_baseline(path: &str) -> bool {
    without_ending(file_name(path), ".sql").and_then(flyway_name).is_some_and(|(letter, _)| letter == 'B')
}

/// A step that is a program, if the file's name makes it one.
pub fn program(path: &str) -> Option<File> {
    let name = file_name(path);
    let (stem, ending) = name.rsplit_once('.')?;
    let (naming, _, language) = LANGUAGES.into_iter().find(|(_, own, _)| *own == ending)?;
    if ["_test", ".test", ".spec", ".d", "Test", "Spec"].iter().any(|it| stem.ends_with(it)) || stem.contains('$') {
        return None;
    }
    let id = match (naming, flyway_name(stem)) {
        (Naming::Flyway, Some(('V' | 'R', id))) if stem.contains("__") => id,
        // A class may give its version in code, and its name is then only a hint.
        (Naming::Flyway, _) if ending != "sh" => {
            let rest = stem.strip_prefix('V')?;
            let digits = rest.split(|c: char| !c.is_ascii_digit() && c != '_').next()?.strip_suffix('_')?;
            ScriptId::Numbered(Version::parse(digits)?)
        }
        (Naming::Numbered, _) if name == path => ScriptId::Numbered(leading_number(name)?),
        _ => return None,
    };
    Some(File { path: path.into(), naming, role: Role::Program(id, language) })
}

/// A file in the folder of one script.
fn in_own_folder(path: &str) -> Option<(Naming, Role)> {
    let (folder, name) = path.split_once('/')?;
    let id = Version::parse(&version_text(folder)).map_or(ScriptId::Named(folder.into()), ScriptId::Numbered);
    let naming = TOOLS.iter().map(|tool| tool.naming).find(|it| matches!(it, Naming::Folder(own) if *own == name))?;
    Some((naming, Role::Up(id)))
}

fn callback(stem: &str) -> Option<&'static str> {
    let event = stem.split_once("__").map_or(stem, |(event, _)| event);
    let others = [BEFORE_EACH, AFTER_EACH, AFTER_NUMBERED, BEFORE_REPEATABLES, AFTER_ANY, AFTER_ALL];
    BEFORE_ALL.into_iter().chain(others).chain(UNSUPPORTED_CALLBACKS).find(|own| *own == event)
}

fn meaning(path: &str) -> Result<Option<(Naming, Role)>, &'static str> {
    let name = file_name(path);
    let number = leading_number(name).map(ScriptId::Numbered);
    let is_on_top = name == path;
    let Some(stem) = without_ending(name, ".sql") else {
        let is_lookalike = (number.is_some() && is_on_top) || name.to_lowercase().contains(".sql");
        return match program(path) {
            Some(file) => Ok(Some((file.naming, file.role))),
            None if is_lookalike && !name.ends_with("_test.go") => Err("its name does not end in `.sql`"),
            None => Ok(None),
        };
    };
    let is_up = without_ending(stem, ".up").is_some();
    let is_down = without_ending(stem, ".down").is_some();
    Ok(Some(match (flyway_name(stem), callback(stem), number) {
        (Some(('B', id)), ..) => (Naming::Flyway, Role::Baseline(id)),
        (Some((letter, id)), ..) if letter == 'U' || (letter == 'V' && is_down) => (Naming::Flyway, Role::Undo(id)),
        (Some((_, id)), ..) => (Naming::Flyway, Role::Script(id)),
        (_, Some(event), _) => (Naming::Flyway, Role::Callback(event)),
        (.., Some(_)) if !is_on_top => return Err("only Flyway's names are looked for in sub-folders"),
        (.., Some(id)) if is_down => (Naming::Numbered, Role::Undo(id)),
        (.., Some(id)) if is_up => (Naming::Numbered, Role::Up(id)),
        (.., Some(id)) => (Naming::Numbered, Role::Script(id)),
        _ if is_on_top => (Naming::Numbered, Role::Unnumbered),
        _ => in_own_folder(path).ok_or(HOW_TO_NAME)?,
    }))
}
