//! Checks that what a stage asks for has a place in the checkout.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use pipeline_core::definition::checkout::{escaped, lies_in};
use pipeline_core::formats::git_index::Entry;
use pipeline_core::text::patterns::{Patterns, inclusions};

use super::tree::{Tree, as_path};
use crate::halt::Halt;

/// A misspelt path would leave the stage to pass with nothing to check.
pub fn check_paths_match(paths: &[String], tree: &Tree, repositories: &[&str]) -> Result<(), Halt> {
    for path in inclusions(paths) {
        let pattern = Patterns::of_paths(std::slice::from_ref(path));
        let matches = |entry: Entry<'_>| {
            pattern.matches(as_path(entry.path))
                || (entry.is_submodule() && lies_in(path, &String::from_utf8_lossy(entry.path)))
        };
        let names_repository = repositories.iter().any(|top| pattern.matches(top) || lies_in(path, top));
        if !names_repository && !tree.index.entries().any(matches) {
            return Err(Halt::failed(format!("`{path}` in `checkout` matches no file of the commit")));
        }
    }
    Ok(())
}

/// Makes an empty folder for a further repository, which the source's own git then ignores.
pub fn make_room_for_repository(workspace: &Path, path: &str) -> Result<(), Halt> {
    let folder = workspace.join(path);
    let mut on_the_way = folder.ancestors().take_while(|above| *above != workspace);
    let is_blocked = on_the_way.any(|it| it.symlink_metadata().is_ok_and(|about| !about.is_dir()));
    if is_blocked || folder.exists() {
        return Err(Halt::failed(format!("the source has files at `{path}`; give the repository another `path`")));
    }
    let make = || {
        fs::create_dir_all(&folder)?;
        fs::create_dir_all(workspace.join(".git/info"))?;
        let mut ignored = File::options().append(true).create(true).open(workspace.join(".git/info/exclude"))?;
        writeln!(ignored, "/{}/", escaped(path))
    };
    make().map_err(Halt::cannot(format!("make the folder `{path}`")))
}
