//! Libraries of templates, which `pipeline vendor` has copied into the repository, and their lock file.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::reader::Reader;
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
}

pub type Lock = BTreeMap<String, Locked>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Locked {
    pub git: String,
    #[serde(rename = "ref")]
    pub git_ref: String,
    pub commit: String,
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

pub fn read_lock(bytes: &[u8]) -> Result<Lock, String> {
    let text = crate::text::decode(bytes).map_err(|bad| bad.problem);
    text.and_then(|text| serde_json::from_str(&text).map_err(|error| error.to_string()))
        .map_err(|why| format!("{LOCK} is damaged: {why}"))
}

impl Library {
    pub(super) fn templates_file(&self) -> String {
        format!("{}/{TEMPLATES}", folder_of(&self.name))
    }

    /// The address without any credentials.
    pub fn shown_git(&self) -> String {
        GitUrl::new(&self.git).to_string()
    }

    pub fn is_locked_as(&self, locked: &Locked) -> bool {
        (&self.shown_git(), &self.git_ref) == (&locked.git, &locked.git_ref)
    }

    /// Its templates, if they are what the lock file says.
    pub(super) fn load(&self, reader: &mut Reader, sources: &mut Sources<'_>, span: &Span) -> Option<Node> {
        let (file, name, others) = (self.templates_file(), &self.name, sources.others);
        let lock = others.get(LOCK).map_or(Ok(Lock::new()), |bytes| read_lock(bytes));
        let problem = match (lock.as_ref().map(|lock| lock.get(name)), others.get(&file)) {
            (Err(damage), _) => damage.clone(),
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
    let entries = node.map(|node| reader.entries(node, "library", EXAMPLE)).unwrap_or_default();
    let read = |Entry { key, key_span, value }: &Entry| {
        let (fields, checked) = (reader.fields(value, &["git", "ref"], EXAMPLE), names::check_name("a library", key));
        let is_named = checked.is_ok();
        reader.check(key_span, checked);
        let [git, git_ref] = [("git", "a repository"), ("ref", "a tag or a commit")].map(|(key, what)| {
            if !fields.mentions(key) {
                reader.report(key_span, format!("this library has no `{key}`"), format!("give {what}"));
            }
            reader.word(fields.get(key)?, what).map(|word| word.text)
        });
        is_named.then_some((Library { name: key.to_string(), git: git?, git_ref: git_ref? }, key_span.clone()))
    };
    entries.into_iter().filter_map(read).collect()
}
