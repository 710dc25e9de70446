//! Compares a repository's refs with what each pipeline has seen, and builds those that have moved.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use pipeline_core::api::{Delivery, DeliveryOutcome, Trigger};
use pipeline_core::definition::{Definition, Source};
use pipeline_core::git::Pin;
use pipeline_core::hooks::{Forge, Hint, is_pull_request};
use pipeline_core::ids::RunName;

use super::launch::{Cause, Launch, launch};
use super::upstream;
use crate::access::Actor;
use crate::app::App;
use crate::error::{Error, Result};
use crate::mirrors::{Listing, Remote};
use crate::secrets;
use crate::store::{PipelineRecord, Seen};

/// Rows among the seen refs that say which kinds have been noted, so that what stood there before
/// is not taken for a push.
const REFS_NOTED: &str = "branches and tags";
const PULL_REQUESTS_NOTED: &str = "pull requests";

/// What came of a ref.
type Done = Result<RunName, String>;

/// Looks at one repository for these pipelines, and says on each delivery what came of it.
pub async fn look(app: Arc<App>, pipelines: Vec<PipelineRecord>, deliveries: Vec<Delivery>) -> Result<()> {
    let (mut outcomes, mut trouble) = (vec![Vec::new(); deliveries.len()], Ok(()));
    for pipeline in &pipelines {
        let outcome = |git_ref, done: Done| DeliveryOutcome {
            pipeline: pipeline.name.clone(),
            git_ref,
            reason: done.clone().err(),
            run: done.ok(),
        };
        let looked = match &pipeline.paused_by {
            Some(by) => Err(Error::Conflict(format!("the pipeline was paused by {by}"))),
            None => Look::at(&app, pipeline, &deliveries).await,
        };
        for (delivery, outcomes) in deliveries.iter().zip(&mut outcomes) {
            match &looked {
                Ok(look) => {
                    outcomes.extend(look.told_of(delivery).into_iter().map(|(git_ref, done)| outcome(git_ref, done)))
                }
                Err(error) => outcomes.push(outcome(None, Err(error.to_string()))),
            }
        }
        if pipeline.paused_by.is_none() {
            let error = looked.map_or_else(Some, |look| look.trouble);
            if pipeline.trouble != error.as_ref().map(Error::to_string) {
                let mut tx = app.store.write().await?;
                tx.set_trouble(pipeline, error.as_ref().map(Error::to_string)).await?;
                tx.commit().await?;
            }
            trouble = trouble.and(error.map_or(Ok(()), Err));
        }
    }
    for (delivery, outcomes) in deliveries.iter().zip(outcomes) {
        let mut tx = app.store.write().await?;
        tx.close_delivery(delivery.id, &outcomes).await?;
        tx.commit().await?;
    }
    trouble
}

/// Notes the refs as they stand, if that has not been done, so that the next push is seen as one.
pub async fn note_refs(
    app: &App,
    pipeline: &PipelineRecord,
    source: &Source,
    listing: &Listing,
) -> Result<PipelineRecord> {
    let main_ref =
        source.first_branch().map(|branch| format!("refs/heads/{branch}")).or(listing.default_branch.clone());
    let mut seen = app.store.read().await?.seen_refs(pipeline).await?;
    let is_new = |marker| !seen.contains_key(marker);
    let (notes_refs, notes_pulls) = (is_new(REFS_NOTED), source.pull_requests && is_new(PULL_REQUESTS_NOTED));
    let drops_pulls = !source.pull_requests && !is_new(PULL_REQUESTS_NOTED);
    if notes_refs || notes_pulls || drops_pulls || main_ref != pipeline.main_ref {
        let mut tx = app.store.write().await?;
        tx.set_main_ref(pipeline, main_ref.as_deref()).await?;
        seen = tx.seen_refs(pipeline).await?;
        for (name, commit) in &listing.refs {
            let is_noted = if is_pull_request(name) { notes_pulls } else { notes_refs && !seen.contains_key(name) };
            if is_noted {
                tx.see_ref(pipeline, name, Some(&Seen { commit: commit.clone(), verdict: None })).await?;
            }
        }
        let marker = Seen { commit: String::new(), verdict: None };
        tx.see_ref(pipeline, REFS_NOTED, Some(&marker)).await?;
        tx.see_ref(pipeline, PULL_REQUESTS_NOTED, source.pull_requests.then_some(&marker)).await?;
        tx.commit().await?;
    }
    Ok(PipelineRecord { main_ref, ..pipeline.clone() })
}

/// One look at the repository, for one pipeline.
struct Look<'a> {
    app: &'a App,
    pipeline: PipelineRecord,
    definition: Definition,
    source: Source,
    remote: Remote,
    refs: BTreeMap<String, String>,
    /// Pull requests that have no ref of their own, and the branch that each comes from.
    aliases: BTreeMap<String, String>,
    seen: BTreeMap<String, Seen>,
    /// In order: the ref, the commit, and what came of it.
    done: Vec<(String, String, Done)>,
    /// The first ref that could not be dealt with. It is tried again, and holds up no other.
    trouble: Option<Error>,
}

impl<'a> Look<'a> {
    async fn at(app: &'a App, pipeline: &PipelineRecord, deliveries: &[Delivery]) -> Result<Self> {
        let definition = app.store.read().await?.plan(pipeline.definition).await?.definition.clone();
        let source =
            definition.source.clone().ok_or_else(|| Error::internal("a pipeline without a source is watched"))?;
        let remote = secrets::remote(app, &pipeline.name, &source.git).await?;
        let listing = app.mirrors.list(&remote, source.pull_requests).await?;
        let pipeline = note_refs(app, pipeline, &source, &listing).await?;
        let seen = app.store.read().await?.seen_refs(&pipeline).await?;
        let (aliases, done, trouble) = Default::default();
        let mut look =
            Self { app, pipeline, definition, source, remote, refs: listing.refs, aliases, seen, done, trouble };

        let mut hinted: BTreeMap<String, Vec<&str>> = BTreeMap::new();
        for (delivery, hint) in
            deliveries.iter().flat_map(|delivery| delivery.hints.iter().map(move |hint| (delivery, hint)))
        {
            match hint {
                Hint::Moved { git_ref, after } => hinted.entry(git_ref.clone()).or_default().extend(after.as_deref()),
                Hint::PullRequest { number, is_open: true, own_branch: Some(branch) }
                    if delivery.forge == Forge::Bitbucket =>
                {
                    let (name, branch) = (delivery.forge.pull_request_ref(*number), format!("refs/heads/{branch}"));
                    if let Some(head) = look.refs.get(&branch).cloned().filter(|_| look.source.pull_requests) {
                        look.refs.insert(name.clone(), head);
                        look.aliases.insert(name, branch);
                    }
                }
                _ => {}
            }
        }
        look.follow_all(&hinted).await?;
        Ok(look)
    }

    async fn follow_all(&mut self, hinted: &BTreeMap<String, Vec<&str>>) -> Result<()> {
        let gone: Vec<String> = self
            .seen
            .keys()
            .filter(|name| name.starts_with("refs/") && !is_pull_request(name) && !self.refs.contains_key(*name))
            .cloned()
            .collect();
        for name in gone {
            self.note(&name, None).await?;
        }
        // Branches come first, then pull requests, which may turn out to have been built as a branch.
        for (name, head) in self.refs.clone() {
            let hints = hinted.get(&name).map_or(&[][..], Vec::as_slice);
            let is_news = self
                .seen
                .get(&name)
                .is_none_or(|seen| seen.commit != head || (seen.verdict.is_none() && hints.contains(&head.as_str())));
            if is_news && let Err(error) = self.follow(&name, &head, hints).await {
                self.done.push((name, head, Err(error.to_string())));
                self.trouble.get_or_insert(error);
            }
        }
        Ok(())
    }

    async fn note(&mut self, name: &str, seen: Option<Seen>) -> Result<()> {
        let mut tx = self.app.store.write().await?;
        tx.see_ref(&self.pipeline, name, seen.as_ref()).await?;
        tx.commit().await?;
        match seen {
            Some(seen) => self.seen.insert(name.into(), seen),
            None => self.seen.remove(name),
        };
        Ok(())
    }

    async fn decline(&mut self, name: &str, commit: &str, reason: &str) -> Result<()> {
        self.note(name, Some(Seen { commit: commit.into(), verdict: Some(reason.into()) })).await?;
        self.done.push((name.into(), commit.into(), Err(reason.into())));
        Ok(())
    }

    fn watches(&self, name: &str) -> bool {
        self.source.watches(name, self.pipeline.main_ref.as_deref().unwrap_or_default())
    }

    async fn follow(&mut self, name: &str, head: &str, hints: &[&str]) -> Result<()> {
        if !self.watches(name) {
            return self.decline(name, head, "the pipeline's `source` does not take this ref").await;
        }
        let is_a_watched_branch = |(other, commit): (&String, &String)| {
            commit == head && other.starts_with("refs/heads/") && self.watches(other)
        };
        if is_pull_request(name) && self.refs.iter().any(is_a_watched_branch) {
            return self.decline(name, head, "its commit is built as a branch").await;
        }
        let pin = self.app.mirrors.pin(&self.remote, Some(self.aliases.get(name).map_or(name, String::as_str))).await?;
        // Pushes that came quicker than we looked each get their run, if git confirms that the ref passed through them.
        let mut between = Vec::new();
        if let Some(seen) = self.seen.get(name).filter(|_| hints.iter().any(|hint| *hint != pin.root.commit.as_str())) {
            between = self.app.mirrors.between(&seen.commit, &pin.root).await;
        }
        for commit in
            between.iter().filter(|commit| hints.contains(&commit.as_str()) && *commit != pin.root.commit.as_str())
        {
            let earlier = self.app.mirrors.pin(&self.remote, Some(commit)).await?;
            self.build(name, earlier).await?;
        }
        self.build(name, pin).await
    }

    async fn build(&mut self, name: &str, pin: Pin) -> Result<()> {
        let (app, commit) = (self.app, pin.root.commit.to_string());
        let before = app.store.read().await?.seen_ref(&self.pipeline, name).await?;
        if let Some(seen) = before.as_ref().filter(|seen| seen.commit == commit && seen.verdict.is_some()) {
            self.seen.insert(name.into(), seen.clone());
            return Ok(());
        }
        let is_tag = name.starts_with("refs/tags/");
        if pin.asks_to_be_skipped && !is_tag {
            return self.decline(name, &commit, "its message says [skip ci]").await;
        }
        if self.source.filters_paths() && !is_tag && !self.touches_its_paths(name, &pin, before.as_ref()).await {
            return self.decline(name, &commit, "it changes none of the pipeline's `paths`").await;
        }
        let upstream = match upstream::latest(app, &self.definition, &Default::default()).await {
            Err(Error::Conflict(why)) => return self.decline(name, &commit, &why).await,
            found => found?,
        };
        if upstream
            .lineage
            .contains_key(&self.source.lineage_key(self.pipeline.main_ref.as_deref().unwrap_or_default()))
        {
            return self.decline(name, &commit, "it runs when its upstream pipelines have built the commit").await;
        }
        let (actor, request) =
            (&Actor::on_its_own("push"), Trigger { git_ref: Some(name.into()), ..Trigger::default() });
        let pin = Some(Pin { git_ref: Some(name.into()), ..pin });
        let run = launch(
            app,
            Launch {
                actor,
                pipeline: &self.pipeline,
                request,
                pin,
                upstream,
                idempotency: None,
                cause: Cause::Push(before),
            },
        )
        .await?;
        self.seen
            .extend(app.store.read().await?.seen_ref(&self.pipeline, name).await?.map(|seen| (name.to_owned(), seen)));
        self.done.push((name.into(), commit, Ok(run.identity.name)));
        Ok(())
    }

    /// When git cannot tell, it is built.
    async fn touches_its_paths(&self, name: &str, pin: &Pin, before: Option<&Seen>) -> bool {
        let range = match (
            before.filter(|seen| !is_pull_request(name) && seen.commit != pin.root.commit.as_str()),
            &self.pipeline.main_ref,
        ) {
            (Some(seen), _) => format!("{}..{}", seen.commit, pin.root.commit),
            (None, Some(main)) if main != name => format!("{main}...{}", pin.root.commit),
            (None, _) => return true,
        };
        let Ok(paths) = self.app.mirrors.changed_paths(&pin.root, &range).await else { return true };
        self.pipeline.file.as_ref().is_some_and(|file| paths.contains(file))
            || self.source.cares_for(paths.iter().map(String::as_str))
    }

    /// What to say on a delivery: one line for each of its hints, and one for each other run that this look started.
    fn told_of(&self, delivery: &Delivery) -> Vec<(Option<String>, Done)> {
        let of_ref = |name: &str, after: Option<&str>| {
            let mut done = self.done.iter().filter(|(git_ref, ..)| git_ref == name);
            let own = done.clone().find(|(_, commit, _)| Some(commit.as_str()) == after).or(done.next_back());
            let unmoved = || match self.seen.get(name).filter(|_| self.refs.contains_key(name)) {
                None => "the repository has no such ref".into(),
                Some(Seen { verdict: None, .. }) => "the ref has not moved since the pipeline was added".into(),
                Some(Seen { commit, verdict: Some(verdict) }) => {
                    format!("the ref has not moved on from {commit:.8}: {verdict}")
                }
            };
            (Some(name.to_owned()), own.map_or_else(|| Err(unmoved()), |(.., done)| done.clone()))
        };
        let of_hint = |hint: &Hint| match hint {
            Hint::Moved { git_ref, after } => of_ref(git_ref, after.as_deref()),
            Hint::Deleted { git_ref } if self.refs.contains_key(git_ref) => of_ref(git_ref, None),
            Hint::Deleted { git_ref } => (Some(git_ref.clone()), Err("the ref was deleted".into())),
            Hint::PullRequest { number, is_open, own_branch } => {
                let name = delivery.forge.pull_request_ref(*number);
                let reason = match () {
                    () if !self.source.pull_requests => "the pipeline's `source` does not take pull requests",
                    () if !is_open => "the pull request is closed",
                    () if delivery.forge == Forge::Bitbucket && own_branch.is_none() => {
                        "Bitbucket keeps a fork's commits in the fork, which is not fetched"
                    }
                    () => return of_ref(&name, None),
                };
                (Some(name), Err(reason.into()))
            }
            Hint::Ping => (None, Err("it is a ping".into())),
            Hint::Other { event } => (None, Err(format!("the event `{event}` moves no ref"))),
        };
        let mut told: Vec<_> = delivery.hints.iter().map(of_hint).collect();
        let named: BTreeSet<Option<String>> = told.iter().map(|(name, _)| name.clone()).collect();
        let others = self.done.iter().filter(|(name, _, done)| done.is_ok() && !named.contains(&Some(name.clone())));
        told.extend(others.map(|(name, _, done)| (Some(name.clone()), done.clone())));
        told
    }
}
