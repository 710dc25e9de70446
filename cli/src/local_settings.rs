//! Layered settings as they lie in a working tree.

use std::path::Path;

use pipeline_core::definition::settings::{Declared, ENDINGS, Files, Layer, Settings};
use pipeline_core::language;
use pipeline_core::settings::{OWN_LAYER, Subject};

use crate::failure::{Failure, NOT_PASSED, Result};

/// Every file below the settings' folder, with paths from the top of the tree.
pub fn paths(tree: &Path, declared: &Declared) -> Result<Vec<String>> {
    let folder = tree.join(&declared.path);
    if !folder.is_dir() {
        return Err(Failure::new(format!("there is no folder {} for the settings", folder.display())));
    }
    let entries =
        walkdir::WalkDir::new(&folder).follow_links(true).into_iter().filter_entry(|it| it.file_name() != ".git");
    let files = entries.flatten().filter(|entry| entry.file_type().is_file());
    Ok(files.filter_map(|file| Some(declared.inside(file.path().strip_prefix(&folder).ok()?.to_str()?))).collect())
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let limited = std::fs::File::open(path).map(|file| std::io::Read::take(file, language::MAX_FILE_SIZE as u64 + 1));
    limited
        .and_then(|mut file| std::io::Read::read_to_end(&mut file, &mut bytes))
        .map_err(Failure::cannot(format!("read {}", path.display())))?;
    Ok(bytes)
}

pub fn settings(tree: &Path, declared: &Declared, subject: Subject<'_>) -> Result<Settings> {
    let paths = paths(tree, declared)?;
    let chosen = declared.choose(subject, &paths.iter().map(String::as_str).collect::<Vec<_>>());
    let files: Files =
        chosen.into_iter().map(|(path, _)| Ok((path.into(), read(&tree.join(path))?))).collect::<Result<_>>()?;
    declared
        .settings(subject, &files)
        .map_err(|problem| Failure::Say(NOT_PASSED, problem.to_string().trim_start_matches("error: ").into()))
}

/// The developer's own file: the one that is named, or the usual one if it is there.
pub fn own_layer(tree: &Path, declared: &Declared, named: Option<&Path>) -> Result<Option<Layer>> {
    let mut usual =
        ENDINGS.iter().map(|ending| declared.inside(&format!("{OWN_LAYER}{ending}"))).map(|it| (tree.join(&it), it));
    let named = named.map(|path| (path.to_owned(), path.display().to_string()));
    let Some((path, file)) = named.or_else(|| usual.find(|(path, _)| path.exists())) else { return Ok(None) };
    Ok(Some(Layer { entries: language::parse_settings(&file, &read(&path)?)?, file, host: None }))
}
