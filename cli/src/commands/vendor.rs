//! `vendor`: copies libraries and recipes into the repository, and keeps their lock file.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use pipeline_core::git::{GitUrl, PROTOCOLS};
use pipeline_core::ids::Digest;
use pipeline_core::language::libraries::{
    LOCK, Library, Lock, LockedLibrary, TEMPLATES, digest_of, folder_of, read_lock,
};
use pipeline_core::language::parse_libraries;
use pipeline_core::text::wording::listed;
use pipeline_server::fragments::top_of;

use super::pipelines::PipelineFile;
use crate::arguments::Vendor;
use crate::failure::{Failure, NOT_PASSED, Result};
use crate::snapshot;

const MAX_SIZE: u64 = 64 << 20;

pub async fn run(arguments: Vendor) -> Result {
    let file = PipelineFile::read(&arguments.file)?;
    let libraries = parse_libraries(&file.shown, &file.bytes)?;
    let top = top_of(&file.path);
    if libraries.is_empty() {
        tell!("{} has no `libraries` or `recipes`.", file.shown);
    }
    let mut lock = match std::fs::read(top.join(LOCK)) {
        Ok(bytes) => read_lock(&bytes).map_err(|why| Failure::new(format!("{why}; restore it, or remove it")))?,
        Err(_) => Lock::new(),
    };
    let mut are_sound = true;
    for library in &libraries {
        let name = &library.name;
        let folder = top.join(folder_of(&library.name));
        let version = library.shown_from().unwrap_or_else(|| library.git_ref.clone());
        let locked = lock.get(name).filter(|locked| library.is_locked_as(locked));
        let differences = locked.map(|locked| differences(&locked.files, &digests(&folder).unwrap_or_default()));
        match differences {
            Some(none) if none.is_empty() && !arguments.update => say!("{name} is at {version}, unchanged"),
            differences if arguments.check => {
                are_sound = false;
                let differs = differences.map(|paths| format!("differs from the lock file in {}", listed(paths)));
                say!("{name} {}", differs.unwrap_or_else(|| format!("has not been copied at {version}")));
            }
            _ => {
                let copied =
                    copy(library, file.path.parent().unwrap_or(top), &folder, locked.filter(|_| !arguments.update))
                        .await?;
                say!(
                    "{name} is now at {version}{}",
                    copied.commit.get(..12).map(|it| format!(" ({it})")).unwrap_or_default()
                );
                lock.insert(name.clone(), copied);
                std::fs::write(top.join(LOCK), serde_json::to_string_pretty(&lock)? + "\n")
                    .map_err(Failure::cannot(format!("write {LOCK}")))?;
            }
        }
    }
    if are_sound { Ok(()) } else { Err(Failure::Exit(NOT_PASSED)) }
}

fn differences(locked: &BTreeMap<String, Digest>, found: &BTreeMap<String, Digest>) -> Vec<String> {
    let added = found.keys().filter(|path| !locked.contains_key(*path));
    locked.keys().filter(|path| locked.get(*path) != found.get(*path)).chain(added).cloned().collect()
}

fn digests(folder: &Path) -> io::Result<BTreeMap<String, Digest>> {
    let mut digests = BTreeMap::new();
    let mut size = 0;
    for entry in walkdir::WalkDir::new(folder) {
        let entry = entry?;
        size += entry.metadata()?.len();
        if size > MAX_SIZE {
            return Err(io::Error::other(format!("it is larger than the limit of {} MiB", MAX_SIZE >> 20)));
        } else if entry.file_type().is_symlink() {
            return Err(io::Error::other(format!("{} is a symbolic link", entry.file_name().display())));
        } else if entry.file_type().is_file() {
            let path = entry.path().strip_prefix(folder).unwrap_or(entry.path());
            digests.insert(path.to_string_lossy().into(), digest_of(&std::fs::read(entry.path())?));
        }
    }
    Ok(digests)
}

/// The old copy stays until the new one is whole. `locked` is what it must come to.
async fn copy(library: &Library, from: &Path, to: &Path, locked: Option<&LockedLibrary>) -> Result<LockedLibrary> {
    let cannot = |why: String| {
        Failure::new(format!(
            "cannot copy the {} `{}`: {why}",
            if library.is_recipe { "recipe" } else { "library" },
            library.name
        ))
    };
    let vendor = to.parent().unwrap_or(to);
    let scratch = std::fs::create_dir_all(vendor)
        .and_then(|()| tempfile::tempdir_in(vendor))
        .map_err(|error| cannot(error.to_string()))?;
    let mut fresh = scratch.path().join("copy");
    let mut commit = String::new();
    if library.from.is_none() {
        std::fs::create_dir(&fresh)?;
        commit = check_out(library, from, &fresh, locked.map(|locked| locked.commit.as_str()))
            .map_err(|error| cannot(error.to_string()))?;
    }
    if library.is_recipe {
        let place = library
            .from
            .as_ref()
            .map_or(fresh, |place| if place.contains("://") { place.into() } else { from.join(place) });
        let source =
            pipeline_steps::topology::fetch(&place, scratch.path()).await.map_err(|error| cannot(error.to_string()))?;
        fresh = scratch.path().join("recipe");
        copy_recipe(&source, &fresh).map_err(|error| cannot(error.to_string()))?;
    }
    let files = digests(&fresh).map_err(|error| cannot(error.to_string()))?;
    if library.is_recipe && !files.keys().any(|path| path.starts_with("graph/") && path.ends_with(".graph")) {
        return Err(cannot("it has no graph file in graph/".into()));
    } else if !library.is_recipe && !files.contains_key(TEMPLATES) {
        return Err(cannot(format!("it has no {TEMPLATES} at its top")));
    } else if let Some(changed) = locked.map(|locked| differences(&locked.files, &files)).filter(|all| !all.is_empty())
    {
        return Err(cannot(format!("its source has changed in {}; use --update to accept that", listed(changed))));
    }
    if to.exists() {
        std::fs::rename(to, scratch.path().join("old"))?;
    }
    std::fs::rename(&fresh, to)?;
    Ok(LockedLibrary {
        git: library.shown_git(),
        git_ref: library.git_ref.clone(),
        commit,
        from: library.shown_from(),
        files,
    })
}

/// Its instances and commands stay behind.
fn copy_recipe(from: &Path, to: &Path) -> io::Result<()> {
    let is_part = |path: &Path| {
        ["graph/", "descriptor/", "LICENSE", "NOTICE", "README"].iter().any(|it| path.to_string_lossy().starts_with(it))
    };
    let files = walkdir::WalkDir::new(from).into_iter().filter_entry(|it| {
        it.depth() != 1 || !it.file_type().is_dir() || matches!(it.file_name().to_str(), Some("graph" | "descriptor"))
    });
    std::fs::create_dir(to)?;
    for entry in files {
        let entry = entry?;
        let Some(path) =
            entry.path().strip_prefix(from).ok().filter(|path| is_part(path) && !entry.file_type().is_dir())
        else {
            continue;
        };
        if entry.file_type().is_symlink() {
            return Err(io::Error::other(format!("{} is a symbolic link", path.display())));
        }
        to.join(path).parent().map(std::fs::create_dir_all).transpose()?;
        std::fs::copy(entry.path(), to.join(path))?;
    }
    Ok(())
}

#[derive(Debug, thiserror::Error)]
enum CheckoutError {
    #[error(transparent)]
    BadUrl(#[from] pipeline_core::names::Unusable),
    #[error("cannot run git: {0}")]
    CannotRunGit(std::io::Error),
    #[error("{0}")]
    GitFailed(String),
    #[error("it has no tag or commit `{0}`; a branch moves, and will not do")]
    UnknownRef(String),
    #[error("the tag `{tag}` has moved from {from} to {to}; use --update to accept that")]
    TagMoved { tag: String, from: String, to: String },
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// Returns the commit.
fn check_out(library: &Library, from: &Path, fresh: &Path, expected: Option<&str>) -> Result<String, CheckoutError> {
    let git_ref = &library.git_ref;
    let url = GitUrl::new(&library.git).starting_from(from);
    url.check()?;
    let git = |arguments: &[&str]| {
        let mut git = snapshot::git(fresh);
        git.env("GIT_ALLOW_PROTOCOL", PROTOCOLS.join(":")).args(["-c", "core.autocrlf=false"]).args(arguments);
        let output = git.output().map_err(CheckoutError::CannotRunGit)?;
        let text = |bytes| pipeline_core::git::without_credentials(String::from_utf8_lossy(bytes).trim());
        if output.status.success() {
            Ok(text(&output.stdout))
        } else {
            Err(CheckoutError::GitFailed(text(&output.stderr)))
        }
    };
    git(&["init", "--quiet", "--template="])?;
    git(&[
        "fetch",
        "--quiet",
        "--",
        url.whole().expose(),
        "+refs/heads/*:refs/remotes/source/*",
        "+refs/tags/*:refs/tags/*",
    ])?;
    let is_commit = git_ref.len() >= 7 && git_ref.bytes().all(|byte| byte.is_ascii_hexdigit());
    let find = |name: String| git(&["rev-parse", "--quiet", "--verify", &format!("{name}^{{commit}}")]).ok();
    let commit = find(format!("refs/tags/{git_ref}")).or_else(|| is_commit.then(|| find(git_ref.clone()))?);
    let commit = commit.ok_or_else(|| CheckoutError::UnknownRef(git_ref.clone()))?;
    if let Some(expected) = expected.filter(|expected| *expected != commit) {
        return Err(CheckoutError::TagMoved { tag: git_ref.clone(), from: expected.into(), to: commit });
    }
    git(&["checkout", "--quiet", "--detach", &commit])?;
    std::fs::remove_dir_all(fresh.join(".git"))?;
    Ok(commit)
}
