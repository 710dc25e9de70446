//! Finds the files that an artifact's paths and patterns stand for.

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};

use pipeline_core::definition::{glob, is_pattern};
use walkdir::WalkDir;

use super::PackError;

/// Paths from the top of the workspace, each folder before what it holds.
pub fn select(workspace: &Path, patterns: &[String]) -> Result<BTreeSet<PathBuf>, PackError> {
    let workspace = workspace.canonicalize()?;
    let mut selected = BTreeSet::new();
    for pattern in patterns {
        let matches = matches(&workspace, pattern)?;
        if matches.is_empty() {
            return Err(PackError::Missing(pattern.clone()));
        }
        for found in matches {
            if !selected.contains(&found) {
                // `dist/` means what is in the folder, also where `dist` is a link to it.
                selected.extend(walk(&workspace, &found, pattern.ends_with('/'), usize::MAX)?);
            }
        }
    }
    selected.remove(Path::new(""));
    Ok(selected)
}

fn matches(workspace: &Path, pattern: &str) -> Result<Vec<PathBuf>, PackError> {
    let outside = || PackError::Outside(pattern.into());
    let path: PathBuf = Path::new(pattern).components().filter(|part| *part != Component::CurDir).collect();
    if !path.components().all(|part| matches!(part, Component::Normal(_))) {
        return Err(outside());
    }
    let stays_inside =
        |folder: &Path| workspace.join(folder).canonicalize().ok().is_none_or(|real| real.starts_with(workspace));

    // A file that is really called `[id].js` wins over the pattern that its name spells.
    if workspace.join(&path).symlink_metadata().is_ok() {
        let entered = if pattern.ends_with('/') { &path } else { path.parent().unwrap_or(&path) };
        return if stays_inside(entered) { Ok(vec![path]) } else { Err(outside()) };
    }
    let start: PathBuf = path.iter().take_while(|part| !is_pattern(&part.to_string_lossy())).collect();
    if start == path || !workspace.join(&start).is_dir() {
        return Ok(Vec::new());
    }
    if !stays_inside(&start) {
        return Err(outside());
    }
    let matcher = glob(&path.to_string_lossy()).map_err(std::io::Error::other)?.compile_matcher();
    let depth = if pattern.contains("**") { usize::MAX } else { path.iter().count() - start.iter().count() };
    let mut found = walk(workspace, &start, true, depth)?;
    let is_folder = |path: &Path| workspace.join(path).symlink_metadata().is_ok_and(|about| about.is_dir());
    found.retain(|path| *path != start && matcher.is_match(path) && (!pattern.ends_with('/') || is_folder(path)));
    Ok(found)
}

/// `start` and all below it, without the checkout's `.git` and without following links.
fn walk(workspace: &Path, start: &Path, enter_link: bool, depth: usize) -> Result<Vec<PathBuf>, PackError> {
    let relative = |path: &Path| path.strip_prefix(workspace).unwrap_or(path).to_owned();
    let repository = workspace.join(".git");
    let entries = WalkDir::new(workspace.join(start)).follow_root_links(enter_link).max_depth(depth).into_iter();
    let unreadable = |error: walkdir::Error| PackError::Unreadable {
        path: relative(error.path().unwrap_or(start)),
        cause: error.into(),
    };
    entries
        .filter_entry(|entry| entry.depth() == 0 || entry.path() != repository)
        .map(|entry| entry.map(|entry| relative(entry.path())).map_err(unreadable))
        .collect()
}
