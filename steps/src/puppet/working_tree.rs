//! Copies Puppet code out of a working tree, without what git ignores.

use std::collections::BTreeSet;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use pipeline_core::protocol::step_socket;
use pipeline_core::text::paths::path_within;
use pipeline_core::text::patterns::{self, Patterns};
use pipeline_core::text::wording::listed;
use walkdir::WalkDir;

use super::git;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::tool;

/// What git ignores, as absolute paths.
#[derive(Default)]
pub struct Ignored {
    all: BTreeSet<PathBuf>,
    /// What is not to be copied.
    left_out: BTreeSet<PathBuf>,
}

impl Ignored {
    /// `kept` are patterns, from `folder`, for what is copied although git ignores it.
    pub async fn under(context: &Context, folder: &Path, kept: &[String]) -> Result<Self> {
        kept.iter().try_for_each(|pattern| patterns::check(pattern)).map_err(Error::refused)?;
        let kept = Patterns::of_paths(kept);
        let mut ignored = BTreeSet::new();
        if let Some(top) = git::top_of(folder) {
            add_ignored(top, folder, &mut ignored).await?;
        }
        // Code that is ignored as a whole was built or fetched, and was named on purpose.
        if ignored.iter().any(|path| folder.starts_with(path)) {
            return Ok(Self::default());
        }
        let inputs = context.attempt_folder.as_ref().map(|attempt_folder| attempt_folder.join(step_socket::INPUTS));
        let is_input = |path: &Path| {
            let within = git::top_of(folder).and_then(|top| path.strip_prefix(top).ok());
            inputs.as_ref().zip(within).is_some_and(|(inputs, within)| inputs.join(within).exists())
        };
        // A stage's workspace starts clean, so an ignored file there was written by one of its steps.
        let is_generated = |path: &Path| context.is_in_stage() && path.is_file();
        let relative = |path: &Path| path.strip_prefix(folder).unwrap_or(path).to_owned();
        let all = ignored.clone();
        ignored.retain(|path| !is_input(path) && !is_generated(path) && !kept.matches(relative(path)));
        // A pattern may name something inside an ignored folder.
        let mut left_out = BTreeSet::new();
        for path in &ignored {
            leave_out(path, &|path| kept.matches(relative(path)), kept.is_empty(), &mut left_out)?;
        }
        Ok(Self { all, left_out })
    }

    pub fn announce(&self, folder: &Path) {
        if !self.left_out.is_empty() {
            let names =
                self.left_out.iter().map(|path| path.strip_prefix(folder).unwrap_or(path).display().to_string());
            tell!("Leaving out what git ignores: {}", listed(names));
        }
    }

    /// Copies what is deployed although git ignores it, which no commit has.
    pub fn copy_kept(&self, folder: &Path, to: &Path) -> Result {
        for path in self.all.difference(&self.left_out) {
            let copied = to.join(path.strip_prefix(folder).unwrap_or(path));
            if copied.symlink_metadata().is_ok() {
                continue;
            }
            std::fs::create_dir_all(copied.parent().unwrap_or(to))?;
            if path.is_dir() {
                copy(path, &copied, self)?;
            } else if path.is_file() {
                copy_file(path, &copied)?;
            }
        }
        Ok(())
    }
}

/// Adds the path, or if something in it is kept, all else in it. Returns whether something is kept.
fn leave_out(
    path: &Path,
    is_kept: &dyn Fn(&Path) -> bool,
    keeps_nothing: bool,
    all: &mut BTreeSet<PathBuf>,
) -> Result<bool> {
    if is_kept(path) {
        return Ok(true);
    }
    let mut inside = BTreeSet::new();
    let mut has_kept = false;
    if !keeps_nothing && path.is_dir() && !path.is_symlink() {
        for entry in path.read_dir()? {
            has_kept |= leave_out(&entry?.path(), is_kept, false, &mut inside)?;
        }
    }
    all.extend(if has_kept { inside } else { [path.to_owned()].into() });
    Ok(has_kept)
}

async fn add_ignored(top: &Path, folder: &Path, ignored: &mut BTreeSet<PathBuf>) -> Result {
    let mut status = git::command(folder)?;
    status.args(["status", "--porcelain", "-z", "--no-renames", "--ignored=matching", "--untracked-files=all"]);
    let status = tool::succeed(status.args(["--ignore-submodules", "."]), "ask git what it ignores").await?;
    let paths = status.split('\0').filter_map(|entry| entry.strip_prefix("!! "));
    ignored.extend(paths.map(|path| top.join(path.trim_end_matches('/'))));

    let entries =
        tool::succeed(git::command(folder)?.args(["ls-files", "--stage", "-z"]), "list the submodules").await?;
    let submodules = entries.split('\0').filter(|entry| entry.starts_with("160000 "));
    for submodule in submodules.filter_map(|entry| Some(folder.join(entry.split_once('\t')?.1))) {
        if submodule.join(".git").exists() {
            Box::pin(add_ignored(&submodule, &submodule, ignored)).await?;
        }
    }
    Ok(())
}

/// A link stays a link, as with r10k, unless it leads to something outside `from` that the host would lack.
pub fn copy(from: &Path, to: &Path, ignored: &Ignored) -> Result {
    let walk = WalkDir::new(from).into_iter();
    let is_wanted = |path: &Path| !path.ends_with(".git") && !ignored.left_out.contains(path) && !to.starts_with(path);
    for entry in walk.filter_entry(|entry| entry.depth() == 0 || is_wanted(entry.path())) {
        let entry = entry.map_err(Error::cannot(format!("read {}", from.display())))?;
        let relative = entry.path().strip_prefix(from).unwrap_or(entry.path());
        let path = entry.path();
        let copied = to.join(relative);
        if entry.file_type().is_dir() {
            std::fs::create_dir_all(&copied)?;
        } else if entry.file_type().is_file() {
            copy_file(path, &copied)?;
        } else if entry.file_type().is_symlink() {
            let target = path.read_link()?;
            let parent = relative.parent().unwrap_or(relative).to_string_lossy();
            let stays_inside = target.is_relative() && path_within(&parent, &target.to_string_lossy()).is_some();
            match path.canonicalize() {
                Ok(real) if !stays_inside && !path.starts_with(&real) => copy_following_links(&real, &copied)?,
                Ok(_) if !stays_inside => {}
                _ => symlink(target, &copied)?,
            }
        }
    }
    Ok(())
}

fn copy_file(from: &Path, to: &Path) -> Result {
    std::fs::copy(from, to).map(drop).map_err(Error::cannot(format!("copy {}", from.display())))
}

pub fn copy_following_links(from: &Path, to: &Path) -> Result {
    for entry in WalkDir::new(from).follow_links(true).into_iter().filter_entry(|entry| entry.file_name() != ".git") {
        let entry = match entry {
            // It leads nowhere, or in a circle.
            Err(error) if error.path().is_some_and(Path::is_symlink) => continue,
            entry => entry.map_err(Error::cannot(format!("read {}", from.display())))?,
        };
        let copied: PathBuf =
            to.components().chain(entry.path().components().skip(from.components().count())).collect();
        if entry.file_type().is_dir() {
            std::fs::create_dir_all(copied)?;
        } else if entry.file_type().is_file() {
            copy_file(entry.path(), &copied)?;
        }
    }
    Ok(())
}
