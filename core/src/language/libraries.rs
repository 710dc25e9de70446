//! Libraries of templates and topologies' recipes, which `pipeline vendor` has copied into the repository, and their
//! lock file.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::grammar::{self, KeyName, PipelineKey, RecipeKey};
use super::reader::{Fields, Reader};
use super::sources::Sources;
use super::yaml::{Entry, Node};
use crate::diagnostic::Span;
use crate::git::GitUrl;
use crate::ids::Digest;
use crate::names;

pub const LOCK: &str = ".pipeline/vendor.lock";

/// At the top of a library's repository.
pub const TEMPLATES: &str = "library.yml";

const EXAMPLE: &str = "libraries: { acme: { git: URL, ref: v1.2 } }";

#[derive(Debug, Clone, PartialEq)]
pub struct Library {
    pub name: String,
    pub git: String,
    /// A tag or a commit.
    pub git_ref: String,
    /// For a recipe, in place of those two: a folder, an archive, or an archive's URL.
    pub from: Option<String>,
    pub is_recipe: bool,
}

pub type Lock = BTreeMap<String, LockedLibrary>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LockedLibrary {
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub git: String,
    #[serde(rename = "ref", default, skip_serializing_if = "String::is_empty")]
    pub git_ref: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub commit: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    pub files: BTreeMap<String, Digest>,
}

pub fn folder_of(library: &str) -> String {
    format!(".pipeline/vendor/{library}")
}

/// Blind to the line ends that git may have changed in a checkout.
pub fn digest_of(bytes: &[u8]) -> Digest {
    let kept = bytes.iter().enumerate().filter(|&(at, byte)| *byte != b'\r' || bytes.get(at + 1) != Some(&b'\n'));
    Digest::of(kept.map(|(_, byte)| *byte).collect::<Vec<_>>())
}

#[derive(Debug, thiserror::Error)]
#[error("{LOCK} is damaged: {cause}")]
pub struct DamagedLock {
    cause: String,
}

pub fn read_lock(bytes: &[u8]) -> Result<Lock, DamagedLock> {
    let text = crate::text::decode(bytes).map_err(|bad| DamagedLock { cause: bad.problem })?;
    serde_json::from_str(&text).map_err(|error| DamagedLock { cause: error.to_string() })
}

impl Library {
    pub(super) fn templates_file(&self) -> String {
        format!("{}/{TEMPLATES}", folder_of(&self.name))
    }

    /// The address without any credentials.
    pub fn shown_git(&self) -> String {
        GitUrl::new(&self.git).to_string()
    }

    pub fn is_locked_as(&self, locked: &LockedLibrary) -> bool {
        (&self.shown_git(), &self.git_ref, &self.shown_from()) == (&locked.git, &locked.git_ref, &locked.from)
    }

    pub fn shown_from(&self) -> Option<String> {
        self.from.as_deref().map(crate::git::without_credentials)
    }

    /// Its templates, if they are what the lock file says.
    pub(super) fn load(&self, reader: &mut Reader, sources: &mut Sources<'_>, span: &Span) -> Option<Node> {
        let file = self.templates_file();
        let name = &self.name;
        let others = sources.others;
        let lock = others.get(LOCK).map_or(Ok(Lock::new()), |bytes| read_lock(bytes));
        let problem = match (lock.as_ref().map(|lock| lock.get(name)), others.get(&file)) {
            (Err(damage), _) => damage.to_string(),
            (Ok(None), _) | (_, None) => format!("the library `{name}` has not been copied into this repository"),
            (Ok(Some(locked)), _) if !self.is_locked_as(locked) => {
                format!("the copy of `{name}` is of {} at {}", locked.git, locked.git_ref)
            }
            (Ok(Some(locked)), Some(bytes)) if locked.files.get(TEMPLATES) == Some(&digest_of(bytes)) => {
                return sources.load(reader, &file, bytes);
            }
            _ => format!("{file} has been changed since it was copied"),
        };
        reader.report(span, problem, "run `pipeline vendor`, and commit `.pipeline/`");
        sources.has_gaps = true;
        None
    }
}

pub(super) fn declared(reader: &mut Reader, node: Option<&Node>) -> Vec<(Library, Span)> {
    read_all(reader, node, false)
}

/// They share their names and their folder with the libraries.
pub(super) fn recipes(reader: &mut Reader, top: &Fields<'_, PipelineKey>) -> Vec<Library> {
    let libraries = declared(&mut Reader::default(), top.get(PipelineKey::Libraries));
    let recipes = read_all(reader, top.get(PipelineKey::Recipes), true);
    for (recipe, span) in recipes.iter().filter(|(recipe, _)| libraries.iter().any(|(it, _)| it.name == recipe.name)) {
        reader.report(span, format!("a library is named `{}` too", recipe.name), "rename one of the two");
    }
    recipes.into_iter().map(|(recipe, _)| recipe).collect()
}

fn read_all(reader: &mut Reader, node: Option<&Node>, is_recipe: bool) -> Vec<(Library, Span)> {
    let (noun, keys, example) = match is_recipe {
        true => ("recipe", grammar::RECIPE, "recipes: { nginx: { git: URL, ref: v1.2 } }"),
        false => ("library", grammar::LIBRARY, EXAMPLE),
    };
    let entries = node.map(|node| reader.entries(node, noun, example)).unwrap_or_default();
    let read = |Entry { key, key_span, value }: &Entry| {
        let fields = reader.fields_among::<RecipeKey>(value, keys, example);
        let checked = names::check_name(&format!("a {noun}"), key);
        let is_named = checked.is_ok();
        reader.check(key_span, checked);
        let from = fields
            .get(RecipeKey::Path)
            .or(fields.get(RecipeKey::Archive))
            .and_then(|node| reader.text(node, "a path"))
            .map(|it| it.text);
        if from.is_some()
            && [RecipeKey::Git, RecipeKey::Ref, RecipeKey::Path, RecipeKey::Archive]
                .into_iter()
                .filter(|key| fields.mentions(*key))
                .count()
                > 1
        {
            reader.report(key_span, "this recipe has two sources", "give `git` with `ref`, or `path`, or `archive`");
        }
        let [git, git_ref] =
            [(RecipeKey::Git, "a repository"), (RecipeKey::Ref, "a tag or a commit")].map(|(key, what)| {
                if from.is_some() {
                    return Some(String::new());
                } else if !fields.mentions(key) {
                    reader.report(key_span, format!("this {noun} has no `{}`", key.name()), format!("give {what}"));
                }
                reader.text(fields.get(key)?, what).map(|word| word.text)
            });
        is_named.then_some((
            Library { name: key.to_string(), git: git?, git_ref: git_ref?, from, is_recipe },
            key_span.clone(),
        ))
    };
    entries.into_iter().filter_map(read).collect()
}
