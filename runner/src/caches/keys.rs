//! What names a cache, and what else its files depend on.

use std::io;
use std::path::Path;

use pipeline_core::definition::Cache;
use pipeline_core::ids::Digest;
use pipeline_core::names::{BUILT_IN_VARIABLES, RUN_VARIABLES};
use pipeline_core::protocol::{Assignment, CacheQuery};
use pipeline_core::run::reuse::LOCAL_RUN_VARIABLE;
use pipeline_core::text::patterns::{inclusions, is_exclusion};
use pipeline_core::text::wording::listed;
use pipeline_core::variables::{has_placeholder, names_in};
use serde_json::json;

use super::file_times::Conditions;
use crate::archive::{Archive, Form, LeftOut, PackError, Selection, Workspace};

/// Part of every family's name, so that a cache in an earlier form is never read.
const FORMAT: u32 = 3;

/// Further items of a `key` count as one.
const MAX_KEY_PARTS: usize = 32;

pub struct Key {
    pub family: Digest,
    pub query: CacheQuery,
}

fn digest(value: impl serde::Serialize) -> Digest {
    Digest::of(json!(value).to_string())
}

/// A cache that lacks a file could break the stages that get it, so no file may be unreadable.
pub fn check_readable(selection: &Selection) -> Result<(), PackError> {
    let unreadable = selection.left_out.iter().find(|(_, why)| **why == LeftOut::Unreadable);
    unreadable.map_or(Ok(()), |(path, _)| {
        Err(PackError::Unreadable { path: path.clone(), cause: io::ErrorKind::PermissionDenied.into() })
    })
}

impl Key {
    /// `own_path` is the path that a cache must not mention if it is to work in other workspaces.
    pub fn of(
        cache: &Cache,
        assignment: &Assignment,
        workspace: &Workspace,
        own_path: Option<&Path>,
    ) -> Result<Self, PackError> {
        let filled = if cache.filled_key.is_empty() { &cache.key } else { &cache.filled_key };
        let of_files = cache.key.iter().zip(filled).filter(|(it, _)| is_exclusion(it) || !has_placeholder(it));
        check_readable(&workspace.select(&Vec::from_iter(of_files.map(|(_, pattern)| pattern.clone())))?)?;
        let mut parts = Vec::new();
        for (written, pattern) in cache.key.iter().zip(filled).filter(|(written, _)| !is_exclusion(written)) {
            let selection = match has_placeholder(written) {
                true => workspace.select_one(pattern, filled).ok(),
                false => Some(workspace.select_one(pattern, filled)?),
            };
            selection.iter().try_for_each(check_readable)?;
            let content = |selection: Selection| {
                Archive::of(&selection, Form::Artifact).write(io::sink(), assignment.max_artifact_size, None)
            };
            let content = selection.map(content).transpose()?.map(|packed| packed.digest);
            // An item with a variable counts by its text too, and need not name a file.
            parts.push(content.filter(|_| !has_placeholder(written)).unwrap_or_else(|| digest((pattern, content))));
        }
        if parts.len() > MAX_KEY_PARTS {
            let rest = parts.split_off(MAX_KEY_PARTS - 1);
            parts.push(digest(rest));
        }
        let query = CacheQuery {
            key: parts.iter().map(|part| part.to_string()[..32].to_owned()).collect::<Vec<_>>().join("."),
            steps: steps(assignment),
            path: own_path.map(|path| Digest::of(path.as_os_str().as_encoded_bytes())),
            fallback: cache.fallback,
        };
        Ok(Self { family: digest((FORMAT, &cache.paths, &cache.key, std::env::consts::ARCH)), query })
    }

    /// For the log.
    pub fn short(&self) -> String {
        digest((self.family, &self.query.key)).short()
    }
}

fn steps(assignment: &Assignment) -> Digest {
    let steps = assignment.steps.iter().map(|step| (&step.action, &step.env, &step.options));
    digest((&assignment.folder, &assignment.dir, Vec::from_iter(steps)))
}

/// What a build tool that goes by file times cannot see. `keys` has an entry for each cache of the stage.
pub fn conditions(assignment: &Assignment, cache: &Cache, keys: &[Result<Key, PackError>]) -> Conditions {
    let mut conditions = Conditions::from([("the stage's steps".into(), steps(assignment))]);
    let of_steps = assignment.steps.iter().map(|step| &step.options.expansions);
    let texts = of_steps.chain([&assignment.expansions]).flat_map(|expansions| expansions.values().flatten());
    let used = Vec::from_iter(texts.flat_map(|text| names_in(text).unwrap_or_default()));
    for (name, value) in &assignment.variables {
        let describes_run = BUILT_IN_VARIABLES.contains(&name.as_str()) || RUN_VARIABLES.contains(&name.as_str());
        if (!describes_run || used.contains(name)) && name != LOCAL_RUN_VARIABLE {
            conditions.insert(format!("the variable `{name}`"), digest(value));
        }
    }
    for (name, texts) in &assignment.expansions {
        conditions.insert(format!("the `expand` of `{name}`"), digest(texts));
    }
    // Another cache may bring other headers or libraries, with old times.
    for (other, key) in assignment.caches.iter().zip(keys).filter(|(other, _)| other.key != cache.key) {
        let name = format!("the key of the cache of {}", listed(inclusions(&other.paths)));
        conditions.insert(name, digest(key.as_ref().ok().map(|key| &key.query.key)));
    }
    conditions
}
