//! The repository that a pipeline builds, and which of its refs and paths count.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::formats::webhooks::is_unmerged;
use crate::git::GitUrl;
use crate::text::patterns::{Patterns, inclusions, is_pattern};

pub const DEFAULT_POLL: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Source {
    pub git: GitUrl,
    /// Names and patterns. Empty means the repository's default branch.
    pub branches: Vec<String>,
    pub tags: Vec<String>,
    pub pull_requests: bool,
    /// A pull request is built as it would be merged, in place of its head.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub merges_pull_requests: bool,
    pub paths: Vec<String>,
    pub ignore_paths: Vec<String>,
    pub cancel_older: bool,
    /// `None` leaves it to webhooks.
    pub poll: Option<Duration>,
}

impl Default for Source {
    fn default() -> Self {
        Self {
            git: GitUrl::new("."),
            branches: Vec::new(),
            tags: Vec::new(),
            pull_requests: false,
            merges_pull_requests: false,
            paths: Vec::new(),
            ignore_paths: Vec::new(),
            cancel_older: false,
            poll: Some(DEFAULT_POLL),
        }
    }
}

impl Source {
    pub fn new(git: GitUrl) -> Self {
        Self { git, ..Self::default() }
    }

    /// The branch that a trigger builds when it names none, unless that is the repository's default.
    pub fn first_branch(&self) -> Option<&str> {
        let watched = Patterns::of_names(&self.branches);
        inclusions(&self.branches).map(String::as_str).find(|branch| !is_pattern(branch) && watched.matches(branch))
    }

    /// `main_ref` is the branch that is built when none is named.
    pub fn watches(&self, git_ref: &str, main_ref: &str) -> bool {
        is_among_refs(git_ref, &self.branches, &self.tags)
            || (self.branches.is_empty() && git_ref == main_ref)
            || (self.pull_requests && is_unmerged(git_ref))
    }

    pub fn filters_paths(&self) -> bool {
        !self.paths.is_empty() || !self.ignore_paths.is_empty()
    }

    /// A pattern also stands for all that is in a folder which it matches.
    pub fn matches_any<'a>(&self, changed: impl IntoIterator<Item = &'a str>) -> bool {
        let wanted = Patterns::of_paths(&self.paths);
        let ignored = Patterns::of_paths(&self.ignore_paths);
        changed.into_iter().any(|path| (self.paths.is_empty() || wanted.matches(path)) && !ignored.matches(path))
    }
}

/// A further source, which is checked out inside the workspace.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Repository {
    pub name: String,
    /// It has no credentials.
    pub git: GitUrl,
    /// A branch, a tag or a commit. `None` means the default branch.
    pub git_ref: Option<String>,
    /// From the top of the workspace.
    pub path: String,
    /// The name of the pipeline's secret that holds a token for it.
    pub token: Option<String>,
}

/// Whether a full ref is a branch or a tag that these patterns match.
pub fn is_among_refs(git_ref: &str, branches: &[String], tags: &[String]) -> bool {
    let is_among =
        |prefix, patterns| git_ref.strip_prefix(prefix).is_some_and(|name| Patterns::of_names(patterns).matches(name));
    is_among("refs/heads/", branches) || is_among("refs/tags/", tags)
}

pub fn asks_to_be_skipped(message: &str) -> bool {
    let message = message.to_lowercase();
    ["[skip ci]", "[ci skip]", "[no ci]"].iter().any(|words| message.contains(words))
}
