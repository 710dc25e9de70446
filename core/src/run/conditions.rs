//! Settles which stages a given run skips or fails, by its ref, its upstream runs and whether it comes from a fork.

use super::upstream::Upstream;
use crate::definition::{Definition, Preset, UNTRUSTED};
use crate::git::Pin;
use crate::text::patterns::in_words;

impl Definition {
    /// Settles what depends on the run. The result is pinned, so a retry cannot undo it.
    pub fn apply_conditions(&mut self, pin: Option<&Pin>, upstream: &Upstream) {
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
