//! Finds the files that a list of paths and patterns stands for.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Component, Path, PathBuf};
use std::sync::LazyLock;

use pipeline_core::text::patterns::{Patterns, glob, inclusions, is_exclusion, is_pattern};
use pipeline_core::text::wording::shortened;
use rustix::fs::Access;
use walkdir::WalkDir;

use super::PackError;
use crate::parallel;

/// A folder to select files from.
#[derive(Clone)]
pub struct Workspace {
    pub folder: PathBuf,
    /// The folders of its submodules. Like the top, each has a `.git` that is not selected.
    pub submodules: Vec<PathBuf>,
}

/// What was met on the way and cannot be saved. Only a path that is named by itself makes that an error.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LeftOut {
    /// "a socket"
    Special(&'static str),
    Unreadable,
}

pub struct Selection {
    pub(super) folder: PathBuf,
    /// Paths from the top of the workspace, each folder before what it holds.
    pub entries: BTreeMap<PathBuf, Metadata>,
    pub left_out: BTreeMap<PathBuf, LeftOut>,
}

impl LeftOut {
    /// For the log: at most a few lines, about `whole`, which is "the artifact `app`".
    pub fn notes(all: &BTreeMap<PathBuf, Self>, whole: &str) -> Vec<String> {
        const SHOWN: usize = 10;
        let note = |(path, why): (&PathBuf, &Self)| {
            let path = shortened(&path.to_string_lossy());
            match why {
                Self::Special(kind) => format!("Left `{path}` out of {whole}: it is {kind}"),
                Self::Unreadable => format!("Left `{path}` out of {whole}: the runner's user may not read it"),
            }
        };
        let more = all.len().checked_sub(SHOWN + 1).map(|more| format!("Left {} more out of {whole}", more + 1));
        all.iter().take(SHOWN).map(note).chain(more).collect()
    }
}

impl Workspace {
    pub fn plain(folder: PathBuf) -> Self {
        Self { folder, submodules: Vec::new() }
    }

    /// Each pattern that is not an exclusion must match something.
    pub fn select(&self, patterns: &[String]) -> Result<Selection, PackError> {
        let mut selector = self.selector(patterns)?;
        inclusions(patterns).try_for_each(|pattern| selector.add(pattern))?;
        Ok(selector.finish())
    }

    /// For one pattern of a list, with the list's exclusions. It need not match anything.
    pub fn select_one(&self, pattern: &str, list: &[String]) -> Result<Selection, PackError> {
        let mut selector = self.selector(list)?;
        match selector.add(pattern) {
            Ok(()) | Err(PackError::Missing(_) | PackError::AllLeftOut(_)) => Ok(selector.finish()),
            Err(error) => Err(error),
        }
    }

    /// The list without the patterns that match nothing. Any other problem is left for [`Self::select`] to report.
    pub fn without_unmatched(&self, list: Vec<String>) -> Vec<String> {
        let is_unmatched = |pattern: &String| {
            let added = self.selector(&list).map(|mut selector| selector.add(pattern));
            !is_exclusion(pattern) && matches!(added, Ok(Err(PackError::Missing(_) | PackError::AllLeftOut(_))))
        };
        let kept = list.iter().filter(|pattern| !is_unmatched(pattern));
        // An exclusion that came to stand first would apply to the whole list.
        let leading = list.iter().take_while(|pattern| is_exclusion(pattern)).count();
        let (first, rest): (Vec<_>, Vec<_>) = kept.enumerate().partition(|(position, _)| *position < leading);
        let rest = rest.into_iter().skip_while(|(_, pattern)| is_exclusion(pattern));
        first.into_iter().chain(rest).map(|(_, pattern)| pattern.clone()).collect()
    }

    fn selector(&self, patterns: &[String]) -> io::Result<Selector> {
        let folder = self.folder.canonicalize()?;
        let submodules = self.submodules.iter().map(|path| folder.join(path));
        let repositories = submodules.chain([folder.clone()]).map(|top| top.join(".git")).collect();
        let selection = Selection { folder, entries: BTreeMap::new(), left_out: BTreeMap::new() };
        Ok(Selector { repositories, filter: Patterns::of_paths(patterns), selection })
    }
}

/// Fails for a file that cannot be read.
fn look_at(path: &Path, follows_link: bool) -> io::Result<Metadata> {
    static USER: LazyLock<u32> = LazyLock::new(|| rustix::process::geteuid().as_raw());
    let about = if follows_link { path.metadata() } else { path.symlink_metadata() }?;
    if about.is_file() && (about.uid() != *USER || about.mode() & 0o400 == 0) {
        rustix::fs::access(path, Access::READ_OK)?;
    }
    Ok(about)
}

struct Selector {
    repositories: Vec<PathBuf>,
    filter: Patterns,
    selection: Selection,
}

impl Selector {
    fn finish(mut self) -> Selection {
        self.selection.entries.remove(Path::new(""));
        self.selection
    }

    fn add(&mut self, pattern: &str) -> Result<(), PackError> {
        let path: PathBuf = Path::new(pattern).components().filter(|part| *part != Component::CurDir).collect();
        let mut has_matched = false;
        let matches = self.matches(pattern, &path)?;
        for found in &matches {
            // `dist/` means what is in the folder, also where `dist` is a link to it.
            let is_entered = pattern.ends_with('/');
            if self.selection.entries.get(found).is_none_or(|about| about.is_symlink() && is_entered) {
                let mut paths = self.walk(found, is_entered, usize::MAX)?;
                paths.retain(|path| !self.filter.excludes(path) && !self.selection.left_out.contains_key(path));
                let look = |path: &PathBuf| Ok(look_at(&self.selection.folder.join(path), is_entered && path == found));
                let looks = parallel::map(&paths, paths.len(), look)?;
                for (path, about) in paths.into_iter().zip(looks) {
                    let follows_link = is_entered && path == *found;
                    self.take(path, about, follows_link)?;
                }
            }
            has_matched |= self.selection.entries.contains_key(found);
        }
        let unreadable = |path| PackError::Unreadable { path, cause: ErrorKind::PermissionDenied.into() };
        match self.selection.left_out.get(&path) {
            Some(LeftOut::Special(_)) => Err(PackError::Special(path)),
            Some(LeftOut::Unreadable) => Err(unreadable(path)),
            None if has_matched => Ok(()),
            None if matches.is_empty() => Err(PackError::Missing(pattern.into())),
            None => Err(PackError::AllLeftOut(pattern.into())),
        }
    }

    fn take(&mut self, path: PathBuf, about: io::Result<Metadata>, follows_link: bool) -> Result<(), PackError> {
        let about = match about {
            Ok(about) => about,
            Err(error) => return self.pass_over(&path, error),
        };
        let special = match about.file_type() {
            kind if kind.is_file() || kind.is_dir() || kind.is_symlink() => {
                // A link that another pattern has entered stays a folder.
                match follows_link {
                    true => drop(self.selection.entries.insert(path, about)),
                    false => drop(self.selection.entries.entry(path).or_insert(about)),
                }
                return Ok(());
            }
            kind if kind.is_socket() => "a socket",
            kind if kind.is_fifo() => "a FIFO",
            _ => "a device",
        };
        self.selection.left_out.insert(path, LeftOut::Special(special));
        Ok(())
    }

    fn pass_over(&mut self, path: &Path, cause: io::Error) -> Result<(), PackError> {
        match cause.kind() {
            // A process of the stage has just removed it, or it is a link that leads nowhere.
            ErrorKind::NotFound => {}
            _ if self.filter.excludes(path) => {}
            ErrorKind::PermissionDenied => drop(self.selection.left_out.insert(path.into(), LeftOut::Unreadable)),
            _ => return Err(PackError::Unreadable { path: path.into(), cause }),
        }
        Ok(())
    }

    fn matches(&mut self, pattern: &str, path: &Path) -> Result<Vec<PathBuf>, PackError> {
        let workspace = self.selection.folder.clone();
        let outside = || PackError::Outside(pattern.into());
        if !path.components().all(|part| matches!(part, Component::Normal(_))) {
            return Err(outside());
        }
        let stays_inside =
            |folder: &Path| workspace.join(folder).canonicalize().ok().is_none_or(|real| real.starts_with(&workspace));

        // A file that is really called `[id].js` wins over the pattern that its name spells.
        let named = workspace.join(path).symlink_metadata();
        if named.is_ok() {
            let entered = if pattern.ends_with('/') { path } else { path.parent().unwrap_or(path) };
            return if stays_inside(entered) { Ok(vec![path.into()]) } else { Err(outside()) };
        }
        let start: PathBuf = path.iter().take_while(|part| !is_pattern(&part.to_string_lossy())).collect();
        if let Some(cause) = named.err().filter(|error| start == path && error.kind() == ErrorKind::PermissionDenied) {
            return Err(PackError::Unreadable { path: start, cause });
        }
        if start == path || !workspace.join(&start).is_dir() {
            return Ok(Vec::new());
        }
        if !stays_inside(&start) {
            return Err(outside());
        }
        let matcher = glob(&path.to_string_lossy()).map_err(io::Error::other)?.compile_matcher();
        let depth = if pattern.contains("**") { usize::MAX } else { path.iter().count() - start.iter().count() };
        let mut found = self.walk(&start, true, depth)?;
        let is_folder = |path: &Path| workspace.join(path).symlink_metadata().is_ok_and(|about| about.is_dir());
        found.retain(|path| *path != start && matcher.is_match(path) && (!pattern.ends_with('/') || is_folder(path)));
        Ok(found)
    }

    /// `start` and all below it, without the `.git` of a checkout and without following links.
    fn walk(&mut self, start: &Path, enter_link: bool, depth: usize) -> Result<Vec<PathBuf>, PackError> {
        let workspace = self.selection.folder.clone();
        let relative = |path: &Path| path.strip_prefix(&workspace).unwrap_or(path).to_owned();
        let entries = WalkDir::new(workspace.join(start)).follow_root_links(enter_link).max_depth(depth).into_iter();
        let is_repository = |entry: &walkdir::DirEntry| {
            entry.file_name() == ".git" && self.repositories.iter().any(|it| it == entry.path())
        };
        let entries: Vec<_> = entries.filter_entry(|entry| entry.depth() == 0 || !is_repository(entry)).collect();
        let mut paths = Vec::new();
        for entry in entries {
            match entry {
                Ok(entry) => paths.push(relative(entry.path())),
                Err(error) => self.pass_over(&relative(error.path().unwrap_or(start)), error.into())?,
            }
        }
        Ok(paths)
    }
}
