//! Finds out what a project is made of, from the files that git does not ignore.

mod makefile;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use pipeline_core::migrations::Listing;

pub use self::makefile::Makefile;

/// What lies in these is not the project's own, or not what it ships.
const PASSED_OVER: [&str; 8] =
    ["node_modules", "vendor", "target", "third_party", "fixtures", "testdata", "examples", "spec"];

pub struct DetectedProject<'a> {
    top: &'a Path,
    /// From the top.
    files: Vec<String>,
}

/// For a path from the top of the project.
pub fn is_own(path: &Path) -> bool {
    !path.iter().filter_map(|part| part.to_str()).any(|part| part.starts_with('.') || PASSED_OVER.contains(&part))
}

fn folder_of(path: &str) -> &str {
    path.rsplit_once('/').map_or(".", |(folder, _)| folder)
}

fn is_below(path: &str, folder: &str) -> bool {
    folder == "." || path.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/'))
}

/// Without those that lie in another of them.
fn outermost(folders: impl Iterator<Item = String>) -> Vec<String> {
    let all = BTreeSet::from_iter(folders);
    all.iter().filter(|folder| !all.iter().any(|other| other != *folder && is_below(folder, other))).cloned().collect()
}

impl<'a> DetectedProject<'a> {
    pub fn of(top: &'a Path, files: impl Iterator<Item = String>) -> Self {
        Self { top, files: files.collect() }
    }

    pub fn path(&self, folder: &str) -> PathBuf {
        self.top.join(folder)
    }

    pub fn has(&self, folder: &str, name: &str) -> bool {
        self.path(folder).join(name).exists()
    }

    /// Empty if it cannot be read.
    pub fn text(&self, folder: &str, name: &str) -> String {
        let bytes = std::fs::read(self.path(folder).join(name)).unwrap_or_default();
        pipeline_core::text::decode(&bytes).unwrap_or_else(|bad| bad.text)
    }

    /// The outermost that have a file of one of these names.
    pub fn folders_with(&self, names: &[&str]) -> Vec<String> {
        let found = self.files.iter().filter(|path| path.rsplit('/').next().is_some_and(|name| names.contains(&name)));
        outermost(found.map(|path| folder_of(path).into()))
    }

    /// Pascal's files have the same ending, so a manifest must also stand where Puppet's do, or look like one.
    pub fn puppet_folders(&self) -> Vec<String> {
        let root = |path: &String| {
            let parts = Vec::from_iter(path.split('/'));
            match parts.iter().position(|part| ["manifests", "modules", "site-modules", "environments"].contains(part))
            {
                Some(0) => Some(".".into()),
                Some(at) => Some(parts[..at].join("/")),
                None => self.text(".", path).contains("=>").then(|| folder_of(path).into()),
            }
        };
        outermost(self.files.iter().filter(|path| path.ends_with(".pp")).filter_map(root))
    }

    /// The Puppet folders that have a main manifest or roles to compile.
    pub fn control_repositories(&self) -> Vec<String> {
        let has_catalogs = |folder: &String| {
            let mut manifests = self.files.iter().filter(|path| is_below(path, folder) && path.ends_with(".pp"));
            let is_role = |path: &String| ["/role/manifests/", "/roles/manifests/"].iter().any(|it| path.contains(it));
            let has_manifests = self.has(folder, "environment.conf") && self.has(folder, "manifests");
            has_manifests || self.has(folder, "manifests/site.pp") || manifests.any(is_role)
        };
        self.puppet_folders().into_iter().filter(has_catalogs).collect()
    }

    pub fn feature_folders(&self) -> Vec<String> {
        let root = |path: &String| {
            let parts = Vec::from_iter(path.split('/'));
            parts
                .iter()
                .position(|part| *part == "features")
                .map_or(folder_of(path).into(), |at| parts[..=at].join("/"))
        };
        let has_steps = |folder: &String| {
            self.files.iter().any(|path| is_below(path, folder) && (path.ends_with(".rb") || path.ends_with(".py")))
        };
        // Those with steps in another language are run by that language's own build.
        outermost(self.files.iter().filter(|path| path.ends_with(".feature")).map(root).filter(has_steps))
    }

    pub fn script_folders(&self) -> Vec<String> {
        let mut names = BTreeMap::<&str, Vec<String>>::new();
        for path in self.files.iter().filter(|path| path.to_lowercase().ends_with(".sql")) {
            // diesel and Prisma have a folder for each script.
            let has_own_folder = path.ends_with("/up.sql") || path.ends_with("/migration.sql");
            let folder = if has_own_folder { folder_of(folder_of(path)) } else { folder_of(path) };
            let name =
                path.strip_prefix(folder).filter(|rest| rest.starts_with('/')).map_or(&path[..], |rest| &rest[1..]);
            names.entry(folder).or_default().push(name.into());
        }
        outermost(
            names
                .into_iter()
                .filter(|(_, names)| Listing::of(names.clone()).has_scripts())
                .map(|(folder, _)| folder.into()),
        )
    }
}
