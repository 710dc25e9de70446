//! For a pipeline on the same repository as its upstream: which commit goes with which upstream runs.

use pipeline_core::definition::{Definition, Source};
use pipeline_core::git::Pin;
use pipeline_core::run::upstream::{SharedCommit, Upstream};

use super::upstream;
use crate::adapters::mirrors::{Base, Remote};
use crate::error::{Error, Result};
use crate::services::context::Context;

/// The commits of the pipeline's main branch that went into some upstream runs. Often there are none.
pub struct Shared<'a> {
    context: &'a Context,
    commits: Vec<SharedCommit>,
}

impl<'a> Shared<'a> {
    pub async fn find(context: &'a Context, source: &Source, main_ref: &str, upstream: &Upstream) -> Result<Self> {
        let mut commits = source.commits_in(&upstream.lineage, main_ref);
        if !commits.is_empty() {
            let mut db = context.store.read().await?;
            for pipeline in db.pipelines().await?.into_iter().filter(|it| upstream.lineage.contains_key(&it.name)) {
                let key =
                    db.plan(pipeline.definition).await?.definition.source.as_ref().map(|it| it.lineage_key(main_ref));
                let own = commits.iter_mut().find(|shared| Some(&shared.key) == key.as_ref());
                own.into_iter().for_each(|shared| shared.files.extend(pipeline.file.clone()));
            }
        }
        Ok(Self { context, commits })
    }

    /// Whether the pinned commit differs from the shared one in anything that is watched.
    async fn differs(&self, SharedCommit { commit, watcher, files, .. }: &SharedCommit, pin: &Pin) -> Result<bool> {
        if commit == pin.root.commit.as_str() || !watcher.filters_paths() {
            return Ok(commit != pin.root.commit.as_str());
        }
        let changed = self.context.mirrors.changed_paths(pin, Base::Commit(commit)).await?;
        Ok(changed.is_none_or(|paths| {
            files.iter().any(|file| paths.contains(file)) || watcher.matches_any(paths.iter().map(String::as_str))
        }))
    }

    /// Whether the upstream runs stand for this commit.
    async fn covers(&self, pin: &Pin) -> Result<bool> {
        for shared in &self.commits {
            if self.differs(shared, pin).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether the commit has anything that `base` lacks.
    async fn is_past(&self, base: &str, pin: &Pin) -> Result<bool> {
        Ok(!self.context.mirrors.between(base, &pin.root).await?.is_empty())
    }

    /// Whether the upstream has yet to get to this commit of the main branch.
    pub async fn is_still_to_come(&self, main_ref: &str, pin: &Pin) -> Result<bool> {
        for shared in &self.commits {
            if self.differs(shared, pin).await? && self.is_past(&shared.commit, pin).await? {
                return Ok(!self.is_past(main_ref, pin).await?);
            }
        }
        Ok(false)
    }

    /// The `newest` upstream runs if they stand for the commit, or else those that were built from it.
    pub async fn runs_for(&self, definition: &Definition, pin: &Pin, newest: Upstream) -> Result<Upstream> {
        if self.covers(pin).await? {
            return Ok(newest);
        }
        let required = self.commits.iter().map(|shared| (shared.key.clone(), pin.root.commit.to_string()));
        upstream::latest(&self.context.store, definition, &required.collect()).await
    }

    /// The newest of the commits, or the branch's head if a push of that would be built on these runs.
    pub async fn commit(&self, remote: &Remote, source: &Source, file: Option<String>, head: Pin) -> Result<Pin> {
        let mut newest: Option<Pin> = None;
        for SharedCommit { commit, .. } in &self.commits {
            let other = self.context.mirrors.pin_even_if_flawed(remote, Some(commit)).await?;
            match &newest {
                Some(known) if !self.is_past(known.root.commit.as_str(), &other).await? => {}
                _ => newest = Some(Pin { git_ref: head.git_ref.clone(), ..other }),
            }
        }
        let Some(newest) = newest else { return Ok(head) };
        let commit = newest.root.commit.to_string();
        let files = file.into_iter().collect();
        let own = SharedCommit { key: String::new(), commit, watcher: source.clone(), files };
        if !head.asks_to_be_skipped && self.differs(&own, &head).await? && self.covers(&head).await? {
            Ok(head)
        } else if self.covers(&newest).await? {
            Ok(newest)
        } else {
            Err(Error::Conflict(format!(
                "not all of its upstream pipelines have passed on {}",
                newest.root.commit.short()
            )))
        }
    }
}
