//! Creates a run, with its commit, definition, parameters and upstream runs pinned.

use pipeline_core::api::Trigger;
use pipeline_core::commit_status::CommitStatus;
use pipeline_core::definition::{Cause, Definition, Source, TriggerEvent};
use pipeline_core::formats::merge_queue::is_merge_queue;
use pipeline_core::formats::webhooks::is_unmerged;
use pipeline_core::git::{Change, GitUrl, Pin};
use pipeline_core::ids::{Digest, RunId};
use pipeline_core::names;
use pipeline_core::run::upstream::Upstream;
use pipeline_core::run::{ChangesByStage, Event, Reporting, RunRecord};
use pipeline_store::{Db, Idempotency, Message, NewRun, PipelineRecord, SeenRef, Tx};

use super::changed_paths::Comparison;
use super::preparation::{Prepared, at_commit, prepare};
use super::pull_requests;
use super::shared::Shared;
use super::upstream;
use crate::adapters::mirrors::{Merged, Remote};
use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::{line_stops, pipelines, runs, secrets};

pub struct Launch<'a> {
    pub actor: &'a Actor,
    pub pipeline: &'a PipelineRecord,
    pub request: Trigger,
    pub pin: Option<Pin>,
    pub upstream: Upstream,
    pub idempotency: Option<Idempotency>,
    pub initiator: Initiator,
}

pub enum Initiator {
    /// Someone is there to be told of a faulty commit. For the others it makes a red run.
    Person,
    /// The ref stood like this. If it no longer does, someone else has dealt with the push.
    Push {
        seen: Option<SeenRef>,
        /// Of a pull request, if a webhook has named it and it is not a fork's.
        head_branch: Option<String>,
    },
    /// A push to a further repository, whose row among the seen refs goes from the first value to the second.
    RepositoryPush {
        row: String,
        change: [SeenRef; 2],
    },
    Schedule,
    Upstream,
    /// Of a run whose submodules could not be fetched. Unlike a trigger by hand, it approves no fork.
    Retry(Cause),
}

/// A trigger by a person or a program. All of a pipeline's with the same `key` get the same run.
pub async fn trigger(
    context: &Context,
    actor: &Actor,
    name: &str,
    request: Trigger,
    key: Option<Digest>,
) -> Result<RunRecord> {
    if names::is_internal(name) {
        return Err(Error::Invalid(
            "the server starts clean-ups and trials itself; ask for a clean-up with `pipeline hosts destroy`".into(),
        ));
    }
    let asked = Digest::of(serde_json::to_vec(&request).map_err(Error::internal)?);
    let idempotency = key.map(|key| Idempotency { key, request: asked });
    let mut db = context.store.read().await?;
    let pipeline = pipelines::find(&mut db, actor, name).await?;
    if let Some(run) = made_before(&mut db, &pipeline, idempotency).await? {
        return Ok(run);
    }
    drop(db);
    check_not_paused(&pipeline)?;
    let (pin, upstream) = materials(context, &pipeline, request.git_ref.as_deref(), None).await?;
    launch(
        context,
        Launch { actor, pipeline: &pipeline, request, pin, upstream, idempotency, initiator: Initiator::Person },
    )
    .await
}

pub(super) fn check_not_paused(PipelineRecord { name, paused_by, .. }: &PipelineRecord) -> Result<()> {
    let paused = |by| Err(Error::Conflict(format!("`{name}` was paused by {by}; `pipeline resume {name}` lifts that")));
    paused_by.as_ref().map_or(Ok(()), paused)
}

/// The commit and the upstream runs, which must belong together. `chosen` are upstream runs that are settled.
pub async fn materials(
    context: &Context,
    pipeline: &PipelineRecord,
    wanted: Option<&str>,
    chosen: Option<Upstream>,
) -> Result<(Option<Pin>, Upstream)> {
    let registered = context.store.read().await?.plan(pipeline.definition).await?;
    let definition = &registered.definition;
    let upstream = match chosen {
        Some(chosen) => chosen,
        None => upstream::latest(&context.store, definition, &Default::default()).await?,
    };
    let Some(source) = &definition.source else {
        let has_none = |_| Err(Error::Invalid(format!("`{}` has no source, so it has no ref to build", pipeline.name)));
        return wanted.map_or(Ok((None, upstream)), has_none);
    };
    let remote = secrets::remote(context, &pipeline.name, &source.git).await?;
    let pin = pin(context, pipeline, definition, &remote, wanted).await?;
    let main_ref = if wanted.is_none() { pin.git_ref.as_deref() } else { pipeline.main_ref.as_deref() };
    let shared = Shared::find(context, source, main_ref.unwrap_or_default(), &upstream).await?;
    if wanted.is_some() {
        let upstream = shared.runs_for(definition, &pin, upstream).await?;
        return Ok((Some(pin), upstream));
    }
    Ok((Some(shared.commit(&remote, source, pipeline.file.clone(), pin).await?), upstream))
}

async fn pin(
    context: &Context,
    pipeline: &PipelineRecord,
    registered: &Definition,
    remote: &Remote,
    wanted: Option<&str>,
) -> Result<Pin> {
    let main_branch = registered.source.as_ref().and_then(Source::first_branch);
    match context.mirrors.pin_even_if_flawed(remote, wanted.or(main_branch)).await {
        // The branch that the file named is gone. The file on the default branch may know better by now.
        Err(Error::Source(_)) if wanted.is_none() && main_branch.is_some() && pipeline.file.is_some() => {
            let current = on_default_branch(context, pipeline, registered, remote).await?;
            let source = current.and_then(|current| current.source);
            context.mirrors.pin_even_if_flawed(remote, source.as_ref().and_then(Source::first_branch)).await
        }
        pinned => pinned,
    }
}

/// The definition at the head of the repository's default branch, if the pipeline reads it from the repository.
pub async fn on_default_branch(
    context: &Context,
    pipeline: &PipelineRecord,
    registered: &Definition,
    remote: &Remote,
) -> Result<Option<Definition>> {
    let head = context.mirrors.pin_even_if_flawed(remote, None).await?;
    at_commit(context, pipeline, registered, Some(&head)).await
}

impl Launch<'_> {
    fn git_ref(&self) -> Option<&str> {
        self.pin.as_ref()?.git_ref.as_deref()
    }

    fn is_untrusted(&self) -> bool {
        self.pin.as_ref().is_some_and(|pin| pin.is_untrusted)
    }

    fn is_main(&self) -> bool {
        let names_it = self.git_ref().is_some() && self.git_ref() == self.pipeline.main_ref.as_deref();
        (self.request.git_ref.is_none() || names_it) && !self.is_untrusted()
    }

    fn is_watched(&self, source: Option<&Source>) -> bool {
        let main_ref = self.pipeline.main_ref.as_deref().unwrap_or_default();
        let is_named =
            |name: &str| name.starts_with("refs/heads/") && source.is_some_and(|source| source.watches(name, main_ref));
        self.is_main() || self.git_ref().is_some_and(|name| is_named(name) && !is_merge_queue(name))
    }

    async fn changes(&self, context: &Context, pin: &Pin) -> Result<Vec<Change>> {
        let before = context.store.read().await?.runs_of_ref(self.pipeline, self.git_ref(), None, 1).await?.pop();
        let pushed_from = if let Initiator::Push { seen: Some(seen), .. } = &self.initiator {
            Some(seen.commit.clone())
        } else {
            None
        };
        let before = before.and_then(|run| run.identity.pin);
        let base = before
            .as_ref()
            .map(|pin| pin.head().to_string())
            .or(self.pipeline.main_ref.clone().filter(|_| !self.is_main()))
            .or(pushed_from.filter(|commit| commit != pin.root.commit.as_str()));
        let head = self.pin.as_ref().unwrap_or(pin);
        let mut changes = context.mirrors.changes(&head.root, base.as_deref()).await?;
        changes.extend(context.mirrors.further_changes(pin, before.as_ref()).await?);
        Ok(changes)
    }

    async fn cause(&self, context: &Context, registered: &Definition) -> Result<Cause> {
        if let Some(simulated) = &registered.simulated_cause {
            return Ok(simulated.clone());
        }
        let git_ref = self.git_ref().unwrap_or_default();
        let (event, head_branch) = match &self.initiator {
            // Its status replaces the pull request's, so it must not skip the stages that are for pull requests.
            Initiator::Person if is_unmerged(git_ref) => (TriggerEvent::PullRequest, None),
            Initiator::Person => (TriggerEvent::Manual, None),
            Initiator::Push { head_branch, .. } => (TriggerEvent::of_push(git_ref), head_branch.clone()),
            Initiator::RepositoryPush { .. } => (TriggerEvent::Push, None),
            Initiator::Schedule => (TriggerEvent::Schedule, None),
            Initiator::Upstream => (TriggerEvent::Upstream, None),
            Initiator::Retry(cause) => return Ok(cause.clone()),
        };
        pull_requests::cause(context, self.pipeline, self.pin.as_ref(), event, head_branch).await
    }

    /// `None` if the pipeline has no forge.
    async fn reporting(&self, context: &Context, source: &Source, cause: &Cause) -> Result<Option<Reporting>> {
        let forge = secrets::forge_of(context, &mut context.store.read().await?, &self.pipeline.name).await?;
        let is_branch = self.git_ref().is_some_and(|name| name.starts_with("refs/heads/") && !is_merge_queue(name));
        let is_branch_apart = source.merges_pull_requests && is_branch && !self.is_main();
        let can_be_pull_request = !self.is_main() && !is_branch_apart && cause.event != TriggerEvent::Tag;
        Ok(forge.map(|forge| Reporting {
            stages: forge.has_stage_statuses,
            comment: forge.has_comment && source.pull_requests && can_be_pull_request,
            is_branch_apart,
        }))
    }

    /// The ref as it was last seen, if this is a fed run of a later commit.
    async fn overtaken(&self, context: &Context) -> Result<Option<SeenRef>> {
        let (Initiator::Upstream, Some(name), Some(pin)) = (&self.initiator, self.git_ref(), &self.pin) else {
            return Ok(None);
        };
        let Some(seen) = context.store.read().await?.seen_ref(self.pipeline, name).await? else { return Ok(None) };
        Ok((!context.mirrors.between(&seen.commit, &pin.root).await?.is_empty()).then_some(seen))
    }

    /// Marks the ref and the further repositories as built, if this run is their commits' build.
    async fn mark_ref(&self, tx: &mut Tx, pin: Option<&Pin>, number: i64, overtaken: Option<SeenRef>) -> Result<()> {
        if let Initiator::RepositoryPush { row, change: [before, after] } = &self.initiator {
            if tx.seen_ref(self.pipeline, row).await?.as_ref() != Some(before) {
                return Err(Error::Conflict("the push to a further repository was built meanwhile".into()));
            }
            tx.save_seen_ref(self.pipeline, row, after).await?;
        }
        let (Some(name), Some(pin)) = (self.git_ref(), pin) else { return Ok(()) };
        let seen = tx.seen_ref(self.pipeline, name).await?;
        let is_its_build = match &self.initiator {
            Initiator::Push { seen: expected, .. } if seen != *expected => {
                return Err(Error::Conflict(format!("{name} was built meanwhile")));
            }
            // After a plain run by hand a poll need not make another.
            Initiator::Push { .. } | Initiator::RepositoryPush { .. } | Initiator::Person => {
                self.request.to.is_none() && self.request.params.is_empty()
            }
            // Unless the ref is known to have gone further.
            Initiator::Upstream => {
                seen.is_some_and(|seen| seen.commit == pin.root.commit.as_str() || Some(seen) == overtaken)
            }
            Initiator::Retry(_) => seen.is_some_and(|seen| seen.commit == pin.head().as_str()),
            Initiator::Schedule => false,
        };
        if is_its_build {
            let verdict = Some(format!("built as {}/{number}", self.pipeline.name));
            let further = pin.repositories.iter().filter(|_| self.is_main());
            let further = further.map(|it| (repository_row(&it.pin.root.url, it.wanted.as_deref()), &it.pin));
            for (row, pin) in Vec::from_iter([(name.to_owned(), pin)].into_iter().chain(further)) {
                let seen = SeenRef { commit: pin.head().to_string(), verdict: verdict.clone() };
                tx.save_seen_ref(self.pipeline, &row, &seen).await?;
            }
        }
        Ok(())
    }
}

/// The name of a further repository among a pipeline's seen refs.
pub fn repository_row(url: &GitUrl, wanted: Option<&str>) -> String {
    format!("repository {url} {}", wanted.unwrap_or_default())
}

pub async fn launch(context: &Context, launch: Launch<'_>) -> Result<RunRecord> {
    let Launch { actor, pipeline, request, idempotency, initiator, .. } = &launch;
    let mut pin = launch.pin.clone();
    let mut upstream = launch.upstream.clone();
    let is_asked_for = matches!(initiator, Initiator::Person | Initiator::Retry(_));
    let registered = context.store.read().await?.plan(pipeline.definition).await?;
    let mut cause = launch.cause(context, &registered.definition).await?;
    let mut prepared = match pull_requests::merge(context, &registered.definition, pin.as_ref(), &mut cause).await? {
        Some(Merged::Impossible(reason)) if is_asked_for => return Err(Error::Source(reason)),
        Some(Merged::Impossible(reason)) => {
            Prepared::broken(&registered.definition, Definition::BROKEN_STAGES[2], reason)
        }
        merged => {
            if let Some(Merged::Result(merged)) = merged {
                pin = Some(*merged);
            }
            prepare(context, pipeline, pin.as_ref(), &request.params, is_asked_for).await?
        }
    };
    let mut changes = ChangesByStage::new();
    if let Some(pin) = &mut pin {
        pin.repositories = std::mem::take(&mut prepared.repositories);
        if !request.no_reuse {
            let Prepared { definition, params, .. } = &prepared;
            let registered = &registered.definition;
            changes =
                Comparison { context, pipeline, registered, pin, cause: &cause, definition, params }.by_stage().await?;
        }
    }
    prepared.settle_stages(pin.as_ref(), &upstream, &cause, &changes);
    let Prepared { mut definition, params, current, is_broken, .. } = prepared;
    let target = request.to.as_ref().map(|stage| definition.aim_at(stage)).transpose();
    let target = target.map_err(Error::invalid)?;
    if let Some(pin) = pin.as_ref().filter(|_| definition.has_reuse()) {
        let mut tree = context.mirrors.tree(pin).await?.entries().await?;
        // Each counts as a submodule that is not checked out, which stands for all that is in it.
        tree.extend(
            pin.repositories.iter().map(|it| (it.path.clone(), format!("160000 commit {}", it.pin.root.commit))),
        );
        definition.pin_sources(&tree);
    }
    definition
        .stages
        .iter_mut()
        .flat_map(|stage| &mut stage.reuse)
        .for_each(|reuse| reuse.is_forced = request.no_reuse);
    let source = registered.definition.source.as_ref();
    let mut reporting = None;
    if let (Some(pin), Some(source)) = (&mut pin, source) {
        reporting = launch.reporting(context, source, &cause).await?.filter(|_| target.is_none());
        pin.changes = launch.changes(context, pin).await?;
        let key = source.lineage_key(launch.git_ref().unwrap_or_default());
        upstream.lineage.entry(key).or_insert(pin.root.commit.to_string());
    }
    let overtaken = launch.overtaken(context).await?;

    let mut tx = context.store.write().await?;
    let number = tx.next_run_number(pipeline).await?;
    // Once more, now that the pipeline is locked. Returning gives the number back.
    if let Some(run) = made_before(&mut tx, pipeline, *idempotency).await? {
        return Ok(run);
    }
    if matches!(initiator, Initiator::Push { .. } | Initiator::Upstream)
        && let Some(run) = upstream::run_already_made(&mut tx, pipeline, pin.as_ref(), &upstream).await?
    {
        return Ok(run);
    }
    runs::keep_from_expiring(&mut tx, Vec::from_iter(upstream.taken())).await?;
    launch.mark_ref(&mut tx, pin.as_ref(), number, overtaken).await?;
    if let Some(current) = current.filter(|current| launch.is_main() && *current != registered.definition) {
        tx.refresh_pipeline(pipeline, &current, now()).await?;
    }
    upstream.lineage.insert(pipeline.name.clone(), number.to_string());
    let supersedes = matches!(initiator, Initiator::Push { .. } | Initiator::RepositoryPush { .. })
        && source.is_some_and(|source| source.cancel_older);
    let older = if supersedes { lock_open_runs(&mut tx, pipeline, pin.as_ref()).await? } else { Vec::new() };
    let new = NewRun {
        number,
        definition: if definition == registered.definition {
            pipeline.definition
        } else {
            tx.put_definition(&definition).await?
        },
        unapproved: !matches!(initiator, Initiator::Person) && !is_broken && launch.is_untrusted(),
        feeds: launch.is_main() && target.is_none(),
        triggered_by: actor.name.clone(),
        idempotency: *idempotency,
        is_watched: launch.is_watched(source),
        pin,
        params,
        target,
        upstream,
        cause,
        reporting,
    };
    let run = runs::create(&mut tx, pipeline, new, now()).await?;
    if registered.definition.can_stop_the_line() {
        line_stops::mark_commit(&mut tx, &run, None).await?;
    }
    // Nothing else would report the stages that a forge may require.
    if let Some(status) = CommitStatus::of_run(&run).filter(|_| is_broken && reporting.is_some_and(|it| it.stages)) {
        for status in Vec::from_iter(status.for_each_stage(&registered.definition)) {
            tx.enqueue_message(&pipeline.name, &Message::CommitStatus(status), now()).await?;
        }
    }
    for id in older {
        runs::apply_unless_refused(&mut tx, id, Event::Superseded { by: run.identity.name.to_string() }, now()).await?;
    }
    actor.commit_audited(tx, "run.trigger", &run.identity.name).await?;
    Ok(run)
}

/// Those of the same ref. It comes before the new run is made, since that locks breaks.
async fn lock_open_runs(tx: &mut Tx, pipeline: &PipelineRecord, pin: Option<&Pin>) -> Result<Vec<RunId>> {
    const LOOK_BACK: usize = 20;
    let runs = tx.runs_of_ref(pipeline, pin.and_then(|pin| pin.git_ref.as_deref()), None, LOOK_BACK).await?;
    let mut locked = Vec::new();
    for run in runs.iter().rev().filter(|run| !run.state.status().is_finished()) {
        locked.push(tx.lock_run(run.id).await?.id);
    }
    Ok(locked)
}

async fn made_before(
    db: &mut Db,
    pipeline: &PipelineRecord,
    idempotency: Option<Idempotency>,
) -> Result<Option<RunRecord>> {
    let Some(Idempotency { key, request }) = idempotency else { return Ok(None) };
    let Some((id, first_request)) = db.run_with_key(pipeline, key).await? else { return Ok(None) };
    let run = db.run_by_id(id).await?;
    if first_request != request {
        return Err(Error::Conflict(format!(
            "this idempotency key made {}, with another ref, parameters or target",
            run.identity.name
        )));
    }
    Ok(Some(run))
}
