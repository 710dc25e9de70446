//! Reads the fragments and libraries that a pipeline file names, from a folder or from a commit.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::path::Path;

use pipeline_core::definition::settings::Files;
use pipeline_core::language::{self, MAX_FILE_SIZE, MAX_FRAGMENTS, Pattern};

use super::mirrors::Tree;
use crate::error::Error;

fn too_many() -> String {
    format!("`include` matches more than the limit of {MAX_FRAGMENTS} files")
}

/// From the repository that holds the file, or else from the file's folder.
pub fn on_disk(file: &Path, bytes: &[u8]) -> io::Result<Files> {
    let top = top_of(file);
    let mut files = Files::new();
    for pattern in language::wanted(bytes).iter().map(|text| Pattern::new(text)) {
        let entries = walkdir::WalkDir::new(top.join(&pattern.start)).max_depth(pattern.depth).into_iter();
        for entry in entries.filter_entry(|entry| entry.file_name() != ".git").flatten() {
            let path = entry.path().strip_prefix(top).ok().and_then(Path::to_str);
            let Some(path) =
                path.filter(|path| pattern.matches(path) && entry.path().is_file() && entry.path() != file)
            else {
                continue;
            };
            if files.len() == MAX_FRAGMENTS {
                return Err(io::Error::other(too_many()));
            }
            let content = files.entry(path.into()).insert_entry(Vec::new()).into_mut();
            let read = std::fs::File::open(entry.path())
                .and_then(|file| file.take(MAX_FILE_SIZE as u64 + 1).read_to_end(content));
            read.map_err(|error| io::Error::other(format!("{path}: {error}")))?;
        }
    }
    Ok(files)
}

/// Where the paths of a pipeline file start.
pub fn top_of(file: &Path) -> &Path {
    working_tree(file.parent().unwrap_or(file))
}

/// The top of the repository that holds `folder`, or else the folder itself.
pub fn working_tree(folder: &Path) -> &Path {
    folder.ancestors().find(|above| above.join(".git").exists()).unwrap_or(folder)
}

pub(crate) async fn at_commit(tree: &Tree, file: &str, bytes: &[u8]) -> Result<Files, Error> {
    let patterns: Vec<Pattern> = language::wanted(bytes).iter().map(|text| Pattern::new(text)).collect();
    let mut paths: BTreeSet<String> = patterns.iter().filter(|it| it.depth == 0).map(|it| it.start.clone()).collect();
    if patterns.iter().any(|it| it.depth > 0) {
        paths.extend(tree.entries().await?.into_keys().filter(|path| patterns.iter().any(|it| it.matches(path))));
    }
    paths.remove(file);
    if paths.len() > MAX_FRAGMENTS {
        return Err(Error::TooLarge(too_many()));
    }
    tree.read_files(paths).await
}
