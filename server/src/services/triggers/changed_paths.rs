//! Finds what has changed for each stage that has `paths` in a condition.

use std::collections::HashMap;
use std::sync::Arc;

use pipeline_core::Variables;
use pipeline_core::definition::{Cause, Definition, Stage};
use pipeline_core::formats::webhooks::is_unmerged;
use pipeline_core::git::Pin;
use pipeline_core::ids::RunId;
use pipeline_core::run::{ChangedPaths, ChangesByStage, RunRecord, Status};
use pipeline_store::PipelineRecord;

use crate::adapters::mirrors::Base;
use crate::error::Result;
use crate::services::context::Context;

/// A stage that has not passed in so many of its runs has nothing to compare with.
const LOOK_BACK: usize = 20;

pub struct Comparison<'a> {
    pub context: &'a Context,
    pub pipeline: &'a PipelineRecord,
    pub registered: &'a Definition,
    pub pin: &'a Pin,
    pub cause: &'a Cause,
    pub definition: &'a Definition,
    pub params: &'a Variables,
}

/// For each earlier run, the paths that differ from the new run's, if they can be found.
type Known = HashMap<RunId, Option<Arc<Vec<String>>>>;

impl Comparison<'_> {
    /// A change to the stage itself, or to its variables, is a reason to run it.
    fn is_unchanged(&self, stage: &Stage, earlier: &Definition, earlier_params: &Variables) -> bool {
        earlier.stages.iter().any(|other| other.name == stage.name && other.does_same_work_as(stage))
            && earlier.env == self.definition.env
            && earlier.expansions == self.definition.expansions
            && earlier_params == self.params
    }

    pub async fn by_stage(&self) -> Result<ChangesByStage> {
        let has_paths = |stage: &&Stage| stage.conditions().any(|condition| !condition.paths.is_empty());
        let stages = Vec::from_iter(self.definition.stages.iter().filter(has_paths));
        let mut changes = ChangesByStage::new();
        let Some(git_ref) = self.pin.git_ref.as_deref().filter(|_| !stages.is_empty()) else { return Ok(changes) };
        if is_unmerged(git_ref) {
            if let Some(changed) = self.in_pull_request().await? {
                let unchanged = stages
                    .into_iter()
                    .filter(|stage| self.is_unchanged(stage, self.registered, &self.registered.params));
                changes.extend(unchanged.map(|stage| (stage.name.clone(), changed.clone())));
            }
        } else if self.registered.simulated_cause.is_none() {
            let mut known = Known::new();
            for stage in stages {
                let changed = self.since_last_pass(git_ref, stage, &mut known).await?;
                changes.extend(changed.map(|changed| (stage.name.clone(), changed)));
            }
        }
        Ok(changes)
    }

    async fn in_pull_request(&self) -> Result<Option<ChangedPaths>> {
        let Some(base) = &self.cause.base_commit else { return Ok(None) };
        let paths = self.context.mirrors.changed_paths(self.pin, Base::Commit(base.as_str())).await?;
        Ok(paths.map(|paths| ChangedPaths { since: "in this pull request".into(), paths: paths.into() }))
    }

    /// The runs since that pass count too. Otherwise the revert of a commit that failed, or that is still being
    /// deployed, would seem to change nothing.
    async fn since_last_pass(&self, git_ref: &str, stage: &Stage, known: &mut Known) -> Result<Option<ChangedPaths>> {
        let store = &self.context.store;
        let runs = store.read().await?.runs_with_stage(self.pipeline, git_ref, &stage.name, LOOK_BACK).await?;
        let Some(last_pass) = runs.iter().position(|(_, status)| *status == Status::Passed) else { return Ok(None) };
        let passed = store.read().await?.run_by_id(runs[last_pass].0).await?;
        let is_done = |position| passed.state.have_dependents_passed(&passed.plan, position);
        if !self.is_unchanged(stage, &passed.plan.definition, &passed.identity.params)
            || !passed.plan.dag.position(&stage.name).is_some_and(is_done)
        {
            return Ok(None);
        }
        let mut all = Vec::new();
        for (id, _) in &runs[..=last_pass] {
            if !known.contains_key(id) {
                let earlier = store.read().await?.run_by_id(*id).await?;
                known.insert(*id, self.since(&earlier).await?.map(Arc::new));
            }
            let Some(paths) = known[id].clone() else { return Ok(None) };
            all.push(paths);
        }
        let paths = match &all[..] {
            [only] => only.clone(),
            _ => Arc::new(all.iter().flat_map(|paths| paths.iter().cloned()).collect()),
        };
        Ok(Some(ChangedPaths { since: format!("since it passed in {}", passed.identity.name), paths }))
    }

    /// In the source, and in the further repositories.
    async fn since(&self, earlier: &RunRecord) -> Result<Option<Vec<String>>> {
        let mut all = Vec::new();
        let further = self.pin.repositories.iter().map(|it| (Some(it.name.as_str()), format!("{}/", it.path), &it.pin));
        for (name, folder, pin) in Vec::from_iter([(None, String::new(), self.pin)].into_iter().chain(further)) {
            let Some(base) = earlier.identity.pin.as_ref().and_then(|pin| pin.of_repository(name)) else {
                return Ok(None);
            };
            let base = Base::Commit(base.root.commit.as_str());
            let Some(paths) = self.context.mirrors.changed_paths(pin, base).await? else { return Ok(None) };
            all.extend(paths.into_iter().map(|path| format!("{folder}{path}")));
        }
        Ok(Some(all))
    }
}
