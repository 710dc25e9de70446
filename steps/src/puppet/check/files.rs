//! Finds the files to check.

use std::path::{Path, PathBuf};

use pipeline_core::text::patterns::{self, Patterns};
use walkdir::{DirEntry, WalkDir};

use crate::error::{Error, Result};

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
    /// ERB, YAML, Ruby and Puppetfiles.
    pub for_ruby: Vec<String>,
    pub json: Vec<String>,
}

/// Other people's code, test fixtures, and what a module only hands out.
fn is_passed_over(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    let path = entry.path();
    let is_payload = name == "files" && path.with_file_name("manifests").is_dir();
    let is_foreign = path.ends_with("vendor/bundle") || path.ends_with("spec/fixtures") || name == "node_modules";
    entry.depth() > 0 && (name.starts_with('.') || (entry.file_type().is_dir() && (is_payload || is_foreign)))
}

/// A plan is in a `plans` folder, which may lie above what is being checked. A class may be named `plans` too.
fn is_plan(file: &Path) -> bool {
    let declares_plan = || {
        let text = String::from_utf8_lossy(&std::fs::read(file).unwrap_or_default()).into_owned();
        text.lines().any(|line| line.trim_start_matches('\u{feff}').split_whitespace().next() == Some("plan"))
    };
    let nearest = file.ancestors().find(|above| above.ends_with("plans") || above.ends_with("manifests"));
    nearest.is_some_and(|folder| folder.ends_with("plans")) && declares_plan()
}

/// A module's `lib`, rather than some `lib` far above it, such as `/var/lib`.
fn is_plugin_folder(lib: &Path) -> bool {
    let has_plugins = ["facter", "puppet", "puppet_x", "hiera"].iter().any(|kind| lib.join(kind).is_dir());
    let is_in_module = ["manifests", "metadata.json"].iter().any(|name| lib.with_file_name(name).exists());
    is_in_module || (has_plugins && lib != Path::new("/var/lib"))
}

impl Files {
    pub fn under(path: &Path, ignore: &[String]) -> Result<Self> {
        let refuse = |problem: String| Error::Refused(format!("cannot check {}: {problem}", path.display()));
        let given_root = if path.is_file() { path.parent().unwrap_or(path) } else { path };
        let start = path.canonicalize().map_err(|error| refuse(error.to_string()))?;
        let root = if start.is_file() { start.parent().unwrap_or(&start) } else { &start };
        ignore.iter().try_for_each(|pattern| patterns::check(pattern)).map_err(|error| refuse(error.to_string()))?;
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
            let is_in_lib = entry.path().ancestors().any(|above| above.ends_with("lib") && is_plugin_folder(above));
            let is_template = entry
                .path()
                .ancestors()
                .any(|above| above.ends_with("templates") && above.with_file_name("manifests").is_dir());
            let kind = match file.extension().and_then(|end| end.to_str()).filter(|_| entry.file_type().is_file()) {
                Some("pp") if is_plan(entry.path()) => &mut files.plans,
                Some("pp") => &mut files.manifests,
                Some("epp") => &mut files.epp,
                Some("rb") if is_in_lib => &mut files.for_ruby,
                None if entry.file_name() == "Puppetfile" && entry.file_type().is_file() => &mut files.for_ruby,
                Some("erb") => &mut files.for_ruby,
                Some("yaml" | "yml" | "eyaml") if !is_template => &mut files.for_ruby,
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
        [&self.manifests, &self.plans, &self.epp, &self.for_ruby, &self.json].iter().map(|files| files.len()).sum()
    }

    /// From the current folder, so that an editor can open it.
    pub fn shown(&self, file: &str) -> String {
        self.given_root.join(file).to_string_lossy().trim_start_matches("./").into()
    }
}
