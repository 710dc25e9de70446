//! Records what came of a look at a repository: on each delivery, and as a pipeline's trouble.

use std::collections::BTreeSet;
use std::sync::Arc;

use pipeline_core::api::{Delivery, DeliveryOutcome};
use pipeline_core::formats::webhooks::{Forge, Hint};
use pipeline_store::{PipelineRecord, SeenRef};

use super::RefOutcome::{Built, NotBuilt};
use super::{RefCheck, RefOutcome};
use crate::error::{Error, Result};
use crate::services::context::Context;

/// Looks at one repository for these pipelines, and says on each delivery what came of it.
pub async fn check_refs(
    context: Arc<Context>,
    pipelines: Vec<PipelineRecord>,
    deliveries: Vec<Delivery>,
) -> Result<()> {
    let mut outcomes = vec![Vec::new(); deliveries.len()];
    let mut trouble = Ok(());
    for pipeline in &pipelines {
        let outcome = |git_ref, done: RefOutcome| DeliveryOutcome {
            pipeline: pipeline.name.clone(),
            git_ref,
            reason: if let NotBuilt(reason) = &done { Some(reason.clone()) } else { None },
            run: if let Built(run) = done { Some(run) } else { None },
        };
        let looked = match &pipeline.paused_by {
            Some(by) => Err(Error::Conflict(format!("the pipeline was paused by {by}"))),
            None => RefCheck::at(&context, pipeline, &deliveries).await,
        };
        for (delivery, outcomes) in deliveries.iter().zip(&mut outcomes) {
            match &looked {
                Ok(check) => {
                    outcomes.extend(check.told_of(delivery).into_iter().map(|(git_ref, done)| outcome(git_ref, done)))
                }
                Err(error) => outcomes.push(outcome(None, NotBuilt(error.to_string()))),
            }
        }
        if pipeline.paused_by.is_none() {
            let error = looked.map_or_else(Some, |check| check.trouble);
            if pipeline.trouble != error.as_ref().map(Error::to_string) {
                let mut tx = context.store.write().await?;
                tx.set_trouble(pipeline, error.as_ref().map(Error::to_string)).await?;
                tx.commit().await?;
            }
            trouble = trouble.and(error.map_or(Ok(()), Err));
        }
    }
    for (delivery, outcomes) in deliveries.iter().zip(outcomes) {
        let mut tx = context.store.write().await?;
        tx.close_delivery(delivery.id, &outcomes).await?;
        tx.commit().await?;
    }
    trouble
}

impl RefCheck<'_> {
    /// What to say on a delivery: one line for each of its hints, and one for each other run that this look started.
    fn told_of(&self, delivery: &Delivery) -> Vec<(Option<String>, RefOutcome)> {
        let of_ref = |name: &str, after: Option<&str>| {
            let mut done = self.done.iter().filter(|(git_ref, ..)| git_ref == name);
            let own = done.clone().find(|(_, commit, _)| Some(commit.as_str()) == after).or(done.next_back());
            let unmoved = || match self.seen.get(name).filter(|_| self.refs.contains_key(name)) {
                None => "the repository has no such ref".into(),
                Some(SeenRef { verdict: None, .. }) => "the ref has not moved since the pipeline was added".into(),
                Some(SeenRef { commit, verdict: Some(verdict) }) => {
                    format!("the ref has not moved on from {commit:.8}: {verdict}")
                }
            };
            (Some(name.to_owned()), own.map_or_else(|| NotBuilt(unmoved()), |(.., done)| done.clone()))
        };
        let of_hint = |hint: &Hint| match hint {
            Hint::Moved { git_ref, after } => of_ref(git_ref, after.as_deref()),
            Hint::Deleted { git_ref } if self.refs.contains_key(git_ref) => of_ref(git_ref, None),
            Hint::Deleted { git_ref } => (Some(git_ref.clone()), NotBuilt("the ref was deleted".into())),
            Hint::PullRequest { number, is_open, own_branch, .. } => {
                let name = delivery.forge.pull_request_ref(*number);
                let reason = match () {
                    () if !self.source.pull_requests => "the pipeline's `source` does not take pull requests",
                    () if !is_open => "the pull request is closed",
                    () if delivery.forge == Forge::Bitbucket && own_branch.is_none() => {
                        "Bitbucket keeps a fork's commits in the fork, which is not fetched"
                    }
                    () => return of_ref(&name, None),
                };
                (Some(name), NotBuilt(reason.into()))
            }
            Hint::Ping => (None, NotBuilt("it is a ping".into())),
            Hint::Other { event } => (None, NotBuilt(format!("the event `{event}` moves no ref"))),
        };
        let mut told: Vec<_> = delivery.hints.iter().map(of_hint).collect();
        let named: BTreeSet<Option<String>> = told.iter().map(|(name, _)| name.clone()).collect();
        let others =
            self.done.iter().filter(|(name, _, done)| matches!(done, Built(_)) && !named.contains(&Some(name.clone())));
        told.extend(others.map(|(name, _, done)| (Some(name.clone()), done.clone())));
        told
    }
}
