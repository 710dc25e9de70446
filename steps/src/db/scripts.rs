//! Reads a folder of scripts from the disk.

use std::path::{Path, PathBuf};

use pipeline_core::migrations::ScriptError;
use pipeline_core::migrations::listing::{self, File, Role};
use pipeline_core::migrations::tools::Naming;
use pipeline_core::migrations::{self, Folder, Listing, Reading};
use pipeline_core::text::wording::listed;

use crate::error::{Error, Result};

const MAX_SCRIPT: u64 = 256 << 20;
/// Maven and Gradle keep these beside `resources`, and Flyway finds its steps in all of them.
const SOURCE_FOLDERS: [&str; 4] = ["java", "kotlin", "scala", "groovy"];

pub fn read(folder: &Path, reading: &Reading) -> Result<Folder> {
    if !folder.is_dir() {
        return Err(Error::Refused(format!("there is no folder {}", folder.display())));
    }
    let mut listing = Listing::of(files_in(folder)?);
    let mut elsewhere = Vec::new();
    if listing.files.iter().any(|file| file.naming == Naming::Flyway) {
        let own;
        (own, elsewhere) = programs_beside(folder)?;
        listing.files.extend(own);
    }
    let mut source = |file: &str| {
        let path = folder.join(file);
        let cannot = |error: std::io::Error| ScriptError::CannotRead { file: file.into(), cause: error.to_string() };
        if path.metadata().map_err(cannot)?.len() > MAX_SCRIPT {
            return Err(ScriptError::TooLarge { file: file.into(), limit: MAX_SCRIPT });
        }
        std::fs::read(path).map_err(cannot)
    };
    let mut read = migrations::read(listing, reading, &mut source).map_err(Error::failed)?;
    if read.scripts.is_empty() && read.baselines.is_empty() {
        read.warnings.push(format!("there are no scripts in {}", folder.display()));
    }
    if !elsewhere.is_empty() {
        let names = listed(elsewhere.iter().map(|file| &file.path));
        read.warnings.push(format!("another package has steps for Flyway, which are not run: {names}"));
    }
    Ok(read)
}

fn files_in(folder: &Path) -> Result<Vec<String>> {
    let mut paths = Vec::new();
    for entry in walkdir::WalkDir::new(folder).follow_links(true) {
        let entry = entry.map_err(Error::cannot(format!("read {}", folder.display())))?;
        if let (true, Ok(path)) = (entry.file_type().is_file(), entry.path().strip_prefix(folder)) {
            paths.push(path.to_string_lossy().into_owned());
        }
    }
    Ok(paths)
}

/// Flyway's steps that are classes: those in the package of the folder, and those in other packages.
fn programs_beside(folder: &Path) -> Result<(Vec<File>, Vec<File>)> {
    let folder: PathBuf = folder.canonicalize()?;
    let Some(resources) = folder.ancestors().find(|it| it.ends_with("resources")) else {
        return Ok(Default::default());
    };
    let package = folder.strip_prefix(resources).unwrap_or(&folder).to_string_lossy();
    let mut own = Vec::new();
    let mut others = Vec::new();
    for language in SOURCE_FOLDERS.into_iter().filter(|it| resources.with_file_name(it).is_dir()) {
        for path in files_in(&resources.with_file_name(language))? {
            let file = listing::program(&format!("{language}/{path}"));
            let file = file.filter(|file| matches!((file.naming, &file.role), (Naming::Flyway, Role::Program(..))));
            // By its text, so that `db/migrations` goes with `db/migration`.
            if path.starts_with(&*package) { &mut own } else { &mut others }.extend(file);
        }
    }
    Ok((own, others))
}
