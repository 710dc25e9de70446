//! Which pushes a pipeline builds, and what of it a given run may do.

use crate::definition::{Definition, Only, Preset, Source, Stage};
use crate::git::Pin;
use crate::hooks::is_pull_request;
use crate::patterns::{Patterns, in_words};
use crate::upstream::Upstream;

/// Runners with this label take the stages of untrusted runs, and nothing else.
pub const UNTRUSTED: &str = "untrusted";

impl Only {
    pub fn admits(&self, git_ref: &str) -> bool {
        let is_among = |prefix, patterns| {
            git_ref.strip_prefix(prefix).is_some_and(|name| Patterns::of_names(patterns).matches(name))
        };
        is_among("refs/heads/", &self.branches) || is_among("refs/tags/", &self.tags)
    }
}

impl Source {
    /// `main_ref` is the branch that is built when none is named.
    pub fn watches(&self, git_ref: &str, main_ref: &str) -> bool {
        let only = Only { branches: self.branches.clone(), tags: self.tags.clone() };
        only.admits(git_ref)
            || (self.branches.is_empty() && git_ref == main_ref)
            || (self.pull_requests && is_pull_request(git_ref))
    }

    pub fn filters_paths(&self) -> bool {
        !self.paths.is_empty() || !self.ignore_paths.is_empty()
    }

    /// A pattern also stands for all that is in a folder which it matches.
    pub fn cares_for<'a>(&self, changed: impl IntoIterator<Item = &'a str>) -> bool {
        let wanted = Patterns::of_paths(&self.paths);
        let ignored = Patterns::of_paths(&self.ignore_paths);
        changed.into_iter().any(|path| (self.paths.is_empty() || wanted.matches(path)) && !ignored.matches(path))
    }
}

pub fn asks_to_be_skipped(message: &str) -> bool {
    let message = message.to_lowercase();
    ["[skip ci]", "[ci skip]", "[no ci]"].iter().any(|words| message.contains(words))
}

impl Definition {
    /// The only stage of a run that could not be made, named for what was wrong.
    pub const BROKEN_STAGES: [&str; 2] = ["pipeline-file", "submodules"];

    /// Whether it only stands in for a file that could not be read.
    pub fn is_broken(&self) -> bool {
        matches!(&self.stages[..], [only] if only.preset.is_some() && Self::BROKEN_STAGES.contains(&only.name.as_str()))
    }

    /// Whether a retry of its stage can help, which for a broken pipeline file it cannot.
    pub fn can_be_retried(&self) -> bool {
        !self.is_broken() || self.stages[0].name == Self::BROKEN_STAGES[1]
    }

    /// Those of a run's parameters that differ from their defaults.
    pub fn unusual(&self, params: &crate::Variables) -> crate::Variables {
        params.clone().into_iter().filter(|(name, value)| self.params.get(name) != Some(value)).collect()
    }

    /// What stands in for a commit that cannot be built, so that its run is red and says why.
    pub fn broken(name: &str, stage: &str, problem: String) -> Self {
        let stage = Stage { name: stage.into(), preset: Some(Preset::Failed(problem)), ..Stage::default() };
        Self { name: name.into(), stages: vec![stage], ..Self::default() }
    }

    /// Settles what depends on the run. The result is pinned, so a retry cannot undo it.
    pub fn tailor(&mut self, pin: Option<&Pin>, upstream: &Upstream) {
        let git_ref = pin.and_then(|pin| pin.git_ref.as_deref()).unwrap_or_default();
        let built: std::collections::HashSet<String> =
            self.stages.iter().flat_map(|stage| stage.artifacts.keys().cloned()).collect();
        for stage in &mut self.stages {
            let is_missing = |input: &&String| {
                input.contains('/')
                    && !built.contains(*input)
                    && upstream.artifacts.iter().all(|artifact| artifact.name != **input)
            };
            if let Some(only) = stage.only.as_ref().filter(|only| !only.admits(git_ref)) {
                stage.preset =
                    Some(Preset::Skipped(format!("only for {}", in_words(only.branches.iter().chain(&only.tags)))));
            } else if let Some(input) = stage.inputs.iter().find(is_missing)
                && stage.preset.is_none()
            {
                stage.preset = Some(Preset::Failed(format!("the upstream run has no artifact `{input}`")));
            }
            if pin.is_some_and(|pin| pin.is_untrusted) {
                if stage.environment.is_some() {
                    stage.preset = Some(Preset::Skipped("a commit from a fork deploys nowhere".into()));
                }
                stage.secrets.clear();
                stage.runs_on.insert(UNTRUSTED.into());
            }
        }
    }
}
