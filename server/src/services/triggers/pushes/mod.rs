//! Compares a repository's refs with what each pipeline has seen, and builds those that have moved.

mod not_built;
mod outcomes;
pub mod repositories;

use std::collections::BTreeMap;

use pipeline_core::api::{Delivery, Trigger};
use pipeline_core::definition::{Definition, Source};
use pipeline_core::formats::merge_queue::is_merge_queue;
use pipeline_core::formats::webhooks::{Forge, Hint, is_pull_request};
use pipeline_core::git::Pin;
use pipeline_core::ids::RunName;
use pipeline_store::{PipelineRecord, SeenRef, Store, Tx};

use self::not_built::Paths;
pub use self::outcomes::check_refs;
use super::launch::{Initiator, Launch, launch, on_default_branch};
use super::pull_requests::base_row;
use super::shared::Shared;
use super::upstream;
use crate::adapters::mirrors::{Listing, Remote};
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::{runs, secrets};

/// Rows among the seen refs that say which kinds have been noted, so that what stood there before
/// is not taken for a push.
const REFS_NOTED: &str = "branches and tags";
const PULL_REQUESTS_NOTED: &str = "pull requests";

/// What came of a ref.
#[derive(Clone)]
enum RefOutcome {
    Built(RunName),
    /// With the reason.
    NotBuilt(String),
}

/// Notes the refs as they stand, if that has not been done, so that the next push is seen as one.
pub async fn note_refs(
    store: &Store,
    pipeline: &PipelineRecord,
    source: &Source,
    listing: &Listing,
) -> Result<PipelineRecord> {
    let main_ref =
        source.first_branch().map(|branch| format!("refs/heads/{branch}")).or(listing.default_branch.clone());
    let mut seen = store.read().await?.seen_refs(pipeline).await?;
    let is_new = |marker| !seen.contains_key(marker);
    let notes_refs = is_new(REFS_NOTED);
    let notes_pulls = source.pull_requests && is_new(PULL_REQUESTS_NOTED);
    let drops_pulls = !source.pull_requests && !is_new(PULL_REQUESTS_NOTED);
    if notes_refs || notes_pulls || drops_pulls || main_ref != pipeline.main_ref {
        let mut tx = store.write().await?;
        tx.set_main_ref(pipeline, main_ref.as_deref()).await?;
        seen = tx.seen_refs(pipeline).await?;
        for (name, commit) in &listing.refs {
            let is_noted = if is_pull_request(name) { notes_pulls } else { notes_refs && !seen.contains_key(name) };
            if is_noted {
                tx.save_seen_ref(pipeline, name, &SeenRef { commit: commit.clone(), verdict: None }).await?;
            }
        }
        let marker = SeenRef { commit: String::new(), verdict: None };
        tx.save_seen_ref(pipeline, REFS_NOTED, &marker).await?;
        if source.pull_requests {
            tx.save_seen_ref(pipeline, PULL_REQUESTS_NOTED, &marker).await?;
        } else {
            tx.forget_ref(pipeline, PULL_REQUESTS_NOTED).await?;
        }
        tx.commit().await?;
    }
    Ok(PipelineRecord { main_ref, ..pipeline.clone() })
}

async fn registered(store: &Store, pipeline: &PipelineRecord) -> Result<(Definition, Source)> {
    let definition = store.read().await?.plan(pipeline.definition).await?.definition.clone();
    let source = definition.source.clone().ok_or_else(|| Error::internal("a pipeline without a source is watched"))?;
    Ok((definition, source))
}

/// For a pipeline whose main branch is not there: takes up the default branch's file, if that has changed.
async fn corrected(
    context: &Context,
    pipeline: &PipelineRecord,
    known: &Definition,
    remote: &Remote,
) -> Result<Option<PipelineRecord>> {
    let current = match on_default_branch(context, pipeline, known, remote).await {
        Err(error) if error.is_transient() => return Err(error),
        // That file is faulty or missing, so it corrects nothing.
        read => read.ok().flatten(),
    };
    let Some(current) = current.filter(|current| current != known) else { return Ok(None) };
    let mut tx = context.store.write().await?;
    tx.refresh_pipeline(pipeline, &current, crate::clock::now()).await?;
    let refreshed = tx.pipeline(&pipeline.name).await?;
    Ok(tx.commit().await.map(|()| refreshed)?)
}

/// One look at the repository, for one pipeline.
struct RefCheck<'a> {
    context: &'a Context,
    pipeline: PipelineRecord,
    definition: Definition,
    source: Source,
    remote: Remote,
    refs: BTreeMap<String, String>,
    /// Pull requests that have no ref of their own, and the branch that each comes from.
    aliases: BTreeMap<String, String>,
    /// The branches that pull requests come from, as far as webhooks have named them.
    head_branches: BTreeMap<String, String>,
    seen: BTreeMap<String, SeenRef>,
    /// In order: the ref, the commit, and what came of it.
    done: Vec<(String, String, RefOutcome)>,
    /// The first ref that could not be dealt with. It is tried again, and holds up no other.
    trouble: Option<Error>,
}

impl<'a> RefCheck<'a> {
    async fn at(context: &'a Context, pipeline: &PipelineRecord, deliveries: &[Delivery]) -> Result<Self> {
        let (definition, source) = registered(&context.store, pipeline).await?;
        let remote = secrets::remote(context, &pipeline.name, &source.git).await?;
        let listing = context.mirrors.list(&remote, source.pull_requests).await?;
        let lacking =
            source.first_branch().filter(|branch| !listing.refs.contains_key(&format!("refs/heads/{branch}")));
        if lacking.is_some()
            && let Some(corrected) = corrected(context, pipeline, &definition, &remote).await?
        {
            return Box::pin(Self::at(context, &corrected, deliveries)).await;
        }
        let trouble = lacking.map(|branch| Error::Source(format!("the repository has no branch `{branch}`")));
        let pipeline = note_refs(&context.store, pipeline, &source, &listing).await?;
        let seen = context.store.read().await?.seen_refs(&pipeline).await?;
        let mut check = Self {
            context,
            pipeline,
            definition,
            source,
            remote,
            refs: listing.refs,
            aliases: Default::default(),
            head_branches: Default::default(),
            seen,
            done: Default::default(),
            trouble,
        };

        let mut hinted: BTreeMap<String, Vec<String>> = BTreeMap::new();
        let hints = deliveries.iter().flat_map(|delivery| delivery.hints.iter().map(move |hint| (delivery, hint)));
        for (delivery, hint) in Vec::from_iter(hints) {
            if let Hint::PullRequest { number, is_open, base_branch, own_branch } = hint {
                let name = delivery.forge.pull_request_ref(*number);
                check.head_branches.extend(own_branch.clone().map(|branch| (name.clone(), branch)));
                if let Some(branch) = base_branch.as_ref().filter(|_| *is_open && check.source.pull_requests) {
                    check.note_base(&name, branch).await?;
                }
            }
            match hint {
                Hint::Moved { git_ref, after } => hinted.entry(git_ref.clone()).or_default().extend(after.clone()),
                Hint::PullRequest { number, is_open: true, own_branch: Some(branch), .. }
                    if delivery.forge == Forge::Bitbucket =>
                {
                    let name = delivery.forge.pull_request_ref(*number);
                    let branch = format!("refs/heads/{branch}");
                    if let Some(head) = check.refs.get(&branch).cloned().filter(|_| check.source.pull_requests) {
                        check.refs.insert(name.clone(), head);
                        check.aliases.insert(name, branch);
                    }
                }
                Hint::PullRequest { number, is_open: true, .. } => {
                    let name = delivery.forge.pull_request_ref(*number);
                    hinted.entry(name.clone()).or_default().extend(check.refs.get(&name).cloned());
                }
                _ => {}
            }
        }
        check.follow_all(&hinted).await?;
        check.follow_repositories().await?;
        Ok(check)
    }

    /// Those of the main branch, whose run may just have changed them.
    async fn follow_repositories(&mut self) -> Result<()> {
        if self.definition.repositories.is_empty() {
            return Ok(());
        }
        let Some(current) = self.context.store.read().await?.pipeline(&self.pipeline.name).await? else {
            return Ok(());
        };
        for repository in &registered(&self.context.store, &current).await?.0.repositories {
            match repositories::follow(self.context, &current, &self.remote, repository).await {
                Ok(run) => {
                    let name = format!("repository {}", repository.name);
                    self.done.extend(run.map(|run| (name, String::new(), RefOutcome::Built(run))));
                }
                Err(error) => drop(self.trouble.get_or_insert(error)),
            }
        }
        Ok(())
    }

    async fn follow_all(&mut self, hinted: &BTreeMap<String, Vec<String>>) -> Result<()> {
        let gone: Vec<String> = self
            .seen
            .keys()
            .filter(|name| name.starts_with("refs/") && !is_pull_request(name) && !self.refs.contains_key(*name))
            .cloned()
            .collect();
        for name in gone {
            self.note(&name, None).await?;
        }
        self.close_unwatched().await?;
        // Branches come first, then pull requests, which may turn out to have been built as a branch.
        for (name, head) in self.refs.clone() {
            let hints = hinted.get(&name).map_or(&[][..], Vec::as_slice);
            let is_news = self
                .seen
                .get(&name)
                .is_none_or(|seen| seen.commit != head || (seen.verdict.is_none() && hints.contains(&head)));
            if is_news && let Err(error) = self.follow(&name, &head, hints).await {
                self.done.push((name, head, RefOutcome::NotBuilt(error.to_string())));
                self.trouble.get_or_insert(error);
            }
        }
        Ok(())
    }

    async fn close_unwatched(&self) -> Result<()> {
        let Some(main_ref) = &self.pipeline.main_ref else { return Ok(()) };
        let broken = self.context.store.read().await?.broken_refs(&self.pipeline.name).await?;
        for name in broken.iter().filter(|name| *name != main_ref && !self.source.watches(name, main_ref)) {
            let mut tx = self.context.store.write().await?;
            runs::breaks::stop_watching(&mut tx, &self.pipeline, name, "Its branch is no longer built").await?;
            tx.commit().await?;
        }
        Ok(())
    }

    async fn note(&mut self, name: &str, seen: Option<SeenRef>) -> Result<()> {
        self.note_in(self.context.store.write().await?, name, seen).await
    }

    /// Commits the transaction.
    async fn note_in(&mut self, mut tx: Tx, name: &str, seen: Option<SeenRef>) -> Result<()> {
        if let Some(seen) = &seen {
            tx.save_seen_ref(&self.pipeline, name, seen).await?;
        } else {
            runs::breaks::stop_watching(&mut tx, &self.pipeline, name, "Its branch was deleted").await?;
            tx.forget_ref(&self.pipeline, name).await?;
        }
        tx.commit().await?;
        match seen {
            Some(seen) => self.seen.insert(name.into(), seen),
            None => self.seen.remove(name),
        };
        Ok(())
    }

    async fn decline(&mut self, name: &str, commit: &str, reason: &str) -> Result<()> {
        self.decline_in(self.context.store.write().await?, name, commit, reason).await
    }

    async fn decline_in(&mut self, tx: Tx, name: &str, commit: &str, reason: &str) -> Result<()> {
        self.note_in(tx, name, Some(SeenRef { commit: commit.into(), verdict: Some(reason.into()) })).await?;
        self.done.push((name.into(), commit.into(), RefOutcome::NotBuilt(reason.into())));
        Ok(())
    }

    fn watches(&self, name: &str) -> bool {
        self.source.watches(name, self.pipeline.main_ref.as_deref().unwrap_or_default())
    }

    async fn follow(&mut self, name: &str, head: &str, hints: &[String]) -> Result<()> {
        if !self.watches(name) {
            return self.decline(name, head, "the pipeline's `source` does not take this ref").await;
        }
        if is_pull_request(name)
            && let Some(run) = self.run_of_branch_at(head).await?
        {
            return self.leave_to_branch(name, &run).await;
        }
        let pin = self
            .context
            .mirrors
            .pin_even_if_flawed(&self.remote, Some(self.aliases.get(name).map_or(name, String::as_str)))
            .await?;
        // Pushes that came quicker than we looked each get their run, if git confirms that the ref passed through them.
        let mut between = Vec::new();
        let base = self.seen.get(name).map(|seen| &seen.commit).or(self.pipeline.main_ref.as_ref());
        if let Some(base) = base.filter(|_| hints.iter().any(|hint| *hint != pin.root.commit.as_str())) {
            between = self.context.mirrors.between(base, &pin.root).await?;
        }
        for commit in between.iter().filter(|commit| hints.contains(commit) && *commit != pin.root.commit.as_str()) {
            let earlier = self.context.mirrors.pin_even_if_flawed(&self.remote, Some(commit)).await?;
            self.build(name, earlier).await?;
        }
        self.build(name, pin).await
    }

    async fn build(&mut self, name: &str, pin: Pin) -> Result<()> {
        let context = self.context;
        let commit = pin.root.commit.to_string();
        let before = context.store.read().await?.seen_ref(&self.pipeline, name).await?;
        if let Some(seen) = before.as_ref().filter(|seen| seen.commit == commit && seen.verdict.is_some()) {
            self.seen.insert(name.into(), seen.clone());
            return Ok(());
        }
        let pin = Pin { git_ref: Some(name.into()), ..pin };
        let is_tag = name.starts_with("refs/tags/");
        // The message of a queue's commit may quote those of the pull request.
        if pin.asks_to_be_skipped && !is_tag && !is_merge_queue(name) {
            return self.refuse(&pin, "its message says [skip ci]").await;
        }
        if self.source.filters_paths()
            && !is_tag
            && let Paths::Untouched(proof) = self.compare_paths(name, &pin, before.as_ref()).await?
        {
            return self.skip_for_paths(&pin, proof).await;
        }
        let main_ref = self.pipeline.main_ref.as_deref().unwrap_or_default();
        let newest = match upstream::latest(&context.store, &self.definition, &Default::default()).await {
            Err(Error::Conflict(why)) => return self.refuse(&pin, &why).await,
            found => found?,
        };
        let shared = Shared::find(context, &self.source, main_ref, &newest).await?;
        let upstream = match shared.runs_for(&self.definition, &pin, newest).await {
            // A tag that came with its commit is left undecided, and looked at again.
            Err(Error::Conflict(why)) if name != main_ref && shared.is_still_to_come(main_ref, &pin).await? => {
                self.done.push((name.into(), commit, RefOutcome::NotBuilt(format!("it waits, because {why}"))));
                return Ok(());
            }
            Err(Error::Conflict(why)) => return self.refuse(&pin, &why).await,
            found => found?,
        };
        let actor = &Actor::on_its_own("push");
        let request = Trigger { git_ref: Some(name.into()), ..Trigger::default() };
        let pin = Some(pin);
        let run = launch(
            context,
            Launch {
                actor,
                pipeline: &self.pipeline,
                request,
                pin,
                upstream,
                idempotency: None,
                initiator: Initiator::Push { seen: before.clone(), head_branch: self.head_branches.get(name).cloned() },
            },
        )
        .await?;
        // `launch` has noted this, unless it found the run already made.
        let seen = SeenRef { commit: commit.clone(), verdict: Some(format!("built as {}", run.identity.name)) };
        if context.store.read().await?.seen_ref(&self.pipeline, name).await? == before {
            self.note(name, Some(seen.clone())).await?;
        }
        self.seen.insert(name.into(), seen);
        self.done.push((name.into(), commit, RefOutcome::Built(run.identity.name)));
        Ok(())
    }

    /// A pull request with another target is another change, so it is looked at anew.
    async fn note_base(&mut self, name: &str, branch: &str) -> Result<()> {
        let main_branch = self.pipeline.main_ref.as_deref().and_then(|name| name.strip_prefix("refs/heads/"));
        let row = base_row(name);
        if self.seen.get(&row).and_then(|seen| seen.verdict.as_deref()).or(main_branch) == Some(branch) {
            return Ok(());
        }
        let mut tx = self.context.store.write().await?;
        tx.forget_ref(&self.pipeline, name).await?;
        self.note_in(tx, &row, Some(SeenRef { commit: String::new(), verdict: Some(branch.into()) })).await?;
        self.seen.remove(name);
        Ok(())
    }
}
