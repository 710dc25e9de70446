//! Finds the files to check.

use std::path::{Path, PathBuf};

use pipeline_core::patterns::{self, Patterns};
use walkdir::{DirEntry, WalkDir};

use crate::{Error, Result};

/// Each is named from `root`.
#[derive(Default)]
pub struct Files {
    /// Absolute.
    pub root: PathBuf,
    /// The same, as the user wrote it.
    given_root: PathBuf,
    pub manifests: Vec<String>,
    /// Bolt's, which have a grammar of their own.
    pub plans: Vec<String>,
    pub epp: Vec<String>,
    pub erb_and_yaml: Vec<String>,
    pub json: Vec<String>,
}

/// Other people's code, test fixtures, and what a module only hands out.
fn is_passed_over(entry: &DirEntry) -> bool {
    let (name, path) = (entry.file_name().to_string_lossy(), entry.path());
    let is_payload = name == "files" && path.with_file_name("manifests").is_dir();
    let is_foreign = path.ends_with("vendor/bundle") || path.ends_with("spec/fixtures") || name == "node_modules";
    entry.depth() > 0 && (name.starts_with('.') || (entry.file_type().is_dir() && (is_payload || is_foreign)))
}

impl Files {
    pub fn under(path: &Path, ignore: &[String]) -> Result<Self> {
        let refuse = |problem: String| Error::Refused(format!("cannot check {}: {problem}", path.display()));
        let given_root = if path.is_file() { path.parent().unwrap_or(path) } else { path };
        let start = path.canonicalize().map_err(|error| refuse(error.to_string()))?;
        let root = if start.is_file() { start.parent().unwrap_or(&start) } else { &start };
        ignore.iter().try_for_each(|pattern| patterns::check(pattern)).map_err(refuse)?;
        let ignored = Patterns::of_paths(ignore);
        let relative = |entry: &DirEntry| entry.path().strip_prefix(root).unwrap_or(entry.path()).to_owned();

        let mut files = Self { root: root.into(), given_root: given_root.into(), ..Self::default() };
        let walk = WalkDir::new(&start).follow_links(true).sort_by_file_name().into_iter();
        // An exclusion may bring back a file of a folder that is ignored.
        let is_ignored = |entry: &DirEntry| {
            !(entry.file_type().is_dir() && ignored.has_exclusions()) && ignored.matches(relative(entry))
        };
        for entry in walk.filter_entry(|entry| !is_passed_over(entry) && !is_ignored(entry)) {
            let entry = match entry {
                // A link that leads nowhere, or in a circle, holds no code.
                Err(error) if error.path().is_some_and(|path| path.is_symlink()) => continue,
                entry => entry.map_err(|error| refuse(error.to_string()))?,
            };
            let file = relative(&entry);
            let is_in = |folder: &str| file.parent().is_some_and(|parent| parent.iter().any(|part| part == folder));
            let is_template = entry
                .path()
                .ancestors()
                .any(|above| above.ends_with("templates") && above.with_file_name("manifests").is_dir());
            let kind = match file.extension().and_then(|end| end.to_str()).filter(|_| entry.file_type().is_file()) {
                Some("pp") if is_in("plans") && !is_in("manifests") => &mut files.plans,
                Some("pp") => &mut files.manifests,
                Some("epp") => &mut files.epp,
                Some("erb") => &mut files.erb_and_yaml,
                Some("yaml" | "yml" | "eyaml") if !is_template => &mut files.erb_and_yaml,
                Some("json") if !is_template => &mut files.json,
                _ => continue,
            };
            kind.push(
                file.to_str().ok_or_else(|| refuse(format!("the name of {} is not UTF-8", file.display())))?.into(),
            );
        }
        // The tools exit with 0 when they are given nothing.
        if files.count() == 0 {
            return Err(refuse("it holds no manifest, template or data file".into()));
        }
        Ok(files)
    }

    pub fn count(&self) -> usize {
        [&self.manifests, &self.plans, &self.epp, &self.erb_and_yaml, &self.json].iter().map(|files| files.len()).sum()
    }

    /// From the current folder, so that an editor can open it.
    pub fn shown(&self, file: &str) -> String {
        self.given_root.join(file).to_string_lossy().trim_start_matches("./").into()
    }
}
