//! Creates a run, with its commit, definition, parameters and upstream runs pinned.

use pipeline_core::api::Trigger;
use pipeline_core::definition::{Definition, Source};
use pipeline_core::git::{Change, Pin};
use pipeline_core::ids::{Digest, RunId};
use pipeline_core::run::upstream::Upstream;
use pipeline_core::run::{Event, RunRecord, params_with};
use pipeline_core::{Variables, names};
use pipeline_store::{Db, Idempotency, NewRun, PipelineRecord, SeenRef, Tx};

use super::shared::Shared;
use super::upstream;
use crate::adapters::mirrors::{Mirrors, Remote};
use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::{pipelines, runs, secrets};

pub struct Launch<'a> {
    pub actor: &'a Actor,
    pub pipeline: &'a PipelineRecord,
    pub request: Trigger,
    pub pin: Option<Pin>,
    pub upstream: Upstream,
    pub idempotency: Option<Idempotency>,
    pub cause: Cause,
}

pub enum Cause {
    /// Someone is there to be told of a faulty commit. For the others it makes a red run.
    Person,
    /// The ref stood like this. If it no longer does, someone else has dealt with the push.
    Push(Option<SeenRef>),
    Schedule,
    Upstream,
    /// Of a run whose submodules could not be fetched. Unlike a trigger by hand, it approves no fork.
    Retry,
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
    launch(context, Launch { actor, pipeline: &pipeline, request, pin, upstream, idempotency, cause: Cause::Person })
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

/// The definition at the run's commit, if the pipeline reads it there.
pub async fn at_commit(
    context: &Context,
    pipeline: &PipelineRecord,
    registered: &Definition,
    pin: Option<&Pin>,
) -> Result<Option<Definition>> {
    let (Some(source), Some(file), Some(pin)) = (&registered.source, &pipeline.file, pin) else { return Ok(None) };
    let definition = pipelines::from_repository(context, &source.git, file, pin).await?;
    // A commit cannot give itself another pipeline's artifacts, nor by renaming it another's secrets.
    if definition.upstream != registered.upstream {
        return Err(Error::Invalid(format!(
            "{file} names other upstream pipelines than when it was added; an admin must add it again"
        )));
    }
    Ok(Some(Definition { name: pipeline.name.clone(), ..definition }))
}

/// What a run is to do, settled for its commit.
pub struct Prepared {
    pub definition: Definition,
    pub params: Variables,
    /// The file as the commit has it, if the pipeline reads it there.
    current: Option<Definition>,
    /// The commit cannot be built, and `definition` only says why.
    pub is_broken: bool,
}

/// If it `is_asked_for`, someone is there to be told of a faulty commit.
pub async fn prepare(
    context: &Context,
    pipeline: &PipelineRecord,
    (pin, upstream): (Option<&Pin>, &Upstream),
    given: &Variables,
    is_asked_for: bool,
) -> Result<Prepared> {
    let registered = context.store.read().await?.plan(pipeline.definition).await?;
    let read = async {
        let current = at_commit(context, pipeline, &registered.definition, pin).await?;
        let mut definition = current.as_ref().unwrap_or(&registered.definition).clone();
        pin_settings(&context.mirrors, &mut definition, pin, given).await?;
        Ok(Prepared { params: params_with(&definition, given.clone())?, definition, current, is_broken: false })
    };
    let broken = |stage, problem| {
        let escalation = registered.definition.escalation.clone();
        let definition = Definition { escalation, ..Definition::broken(&pipeline.name, stage, problem) };
        Prepared { definition, params: Variables::new(), current: None, is_broken: true }
    };
    let read: Result<Prepared> = read.await;
    let can_do_without_submodules = read.as_ref().is_ok_and(|read| !read.definition.needs_submodules());
    let mut prepared = match pin.and_then(|pin| pin.flaw.clone()).filter(|_| !can_do_without_submodules) {
        Some(flaw) if is_asked_for => return Err(Error::Source(flaw)),
        Some(flaw) => broken(Definition::BROKEN_STAGES[1], flaw),
        None => match read {
            Err(error @ (Error::InvalidPipeline(_) | Error::Invalid(_) | Error::TooLarge(_))) if !is_asked_for => {
                broken(Definition::BROKEN_STAGES[0], error.detail())
            }
            read => read?,
        },
    };
    prepared.definition.apply_conditions(pin, upstream);
    Ok(prepared)
}

async fn pin_settings(
    mirrors: &Mirrors,
    definition: &mut Definition,
    pin: Option<&Pin>,
    given: &Variables,
) -> Result<()> {
    let mut files = None;
    if let (Some(declared), Some(pin)) = (&definition.settings, pin) {
        let tree = mirrors.tree(pin).await?;
        let paths: Vec<String> = tree.list_folder(&declared.path).await?.iter().map(|it| declared.inside(it)).collect();
        let wanted = definition.files_for_settings(&paths.iter().map(String::as_str).collect::<Vec<_>>());
        files = Some(tree.read_files(wanted).await?).filter(|_| !paths.is_empty());
    }
    definition.pin_settings(files.as_ref(), given);
    Ok(())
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
        self.is_main() || self.git_ref().is_some_and(is_named)
    }

    async fn changes(&self, context: &Context, pin: &Pin) -> Result<Vec<Change>> {
        let before = context.store.read().await?.runs_of_ref(self.pipeline, self.git_ref(), None, 1).await?.pop();
        let pushed_from = if let Cause::Push(Some(seen)) = &self.cause { Some(seen.commit.clone()) } else { None };
        let base = before
            .and_then(|run| Some(run.identity.pin?.root.commit.to_string()))
            .or(self.pipeline.main_ref.clone().filter(|_| !self.is_main()))
            .or(pushed_from.filter(|commit| commit != pin.root.commit.as_str()));
        context.mirrors.changes(&pin.root, base.as_deref()).await
    }

    /// The ref as it was last seen, if this is a fed run of a later commit.
    async fn overtaken(&self, context: &Context) -> Result<Option<SeenRef>> {
        let (Cause::Upstream, Some(name), Some(pin)) = (&self.cause, self.git_ref(), &self.pin) else {
            return Ok(None);
        };
        let Some(seen) = context.store.read().await?.seen_ref(self.pipeline, name).await? else { return Ok(None) };
        Ok((!context.mirrors.between(&seen.commit, &pin.root).await?.is_empty()).then_some(seen))
    }

    /// Marks the ref as built, if this run is its commit's build.
    async fn mark_ref(&self, tx: &mut Tx, number: i64, overtaken: Option<SeenRef>) -> Result<()> {
        let (Some(name), Some(pin)) = (self.git_ref(), &self.pin) else { return Ok(()) };
        let seen = tx.seen_ref(self.pipeline, name).await?;
        let is_its_build = match &self.cause {
            Cause::Push(expected) if seen != *expected => {
                return Err(Error::Conflict(format!("{name} was built meanwhile")));
            }
            // After a plain run by hand a poll need not make another.
            Cause::Push(_) | Cause::Person => self.request.to.is_none() && self.request.params.is_empty(),
            // Unless the ref is known to have gone further.
            Cause::Upstream => {
                seen.is_some_and(|seen| seen.commit == pin.root.commit.as_str() || Some(seen) == overtaken)
            }
            Cause::Retry => seen.is_some_and(|seen| seen.commit == pin.root.commit.as_str()),
            Cause::Schedule => false,
        };
        if is_its_build {
            let verdict = Some(format!("built as {}/{number}", self.pipeline.name));
            tx.save_seen_ref(self.pipeline, name, &SeenRef { commit: pin.root.commit.to_string(), verdict }).await?;
        }
        Ok(())
    }
}

pub async fn launch(context: &Context, launch: Launch<'_>) -> Result<RunRecord> {
    let Launch { actor, pipeline, request, idempotency, cause, .. } = &launch;
    let mut pin = launch.pin.clone();
    let mut upstream = launch.upstream.clone();
    let is_asked_for = matches!(cause, Cause::Person | Cause::Retry);
    let Prepared { mut definition, params, current, is_broken } =
        prepare(context, pipeline, (pin.as_ref(), &upstream), &request.params, is_asked_for).await?;
    let target = request.to.as_ref().map(|stage| definition.aim_at(stage)).transpose();
    let target = target.map_err(Error::invalid)?;
    if let Some(pin) = pin.as_ref().filter(|_| definition.has_reuse()) {
        definition.pin_sources(&context.mirrors.tree(pin).await?.entries().await?);
    }
    definition
        .stages
        .iter_mut()
        .flat_map(|stage| &mut stage.reuse)
        .for_each(|reuse| reuse.is_forced = request.no_reuse);
    let registered = context.store.read().await?.plan(pipeline.definition).await?;
    let source = registered.definition.source.as_ref();
    let mut reports_status = false;
    if let (Some(pin), Some(source)) = (&mut pin, source) {
        reports_status = target.is_none()
            && crate::services::commit_statuses::forge_of(context, &mut context.store.read().await?, &pipeline.name)
                .await?
                .is_some();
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
    if matches!(cause, Cause::Push(_) | Cause::Upstream)
        && let Some(run) = upstream::run_already_made(&mut tx, pipeline, pin.as_ref(), &upstream).await?
    {
        return Ok(run);
    }
    runs::keep_from_expiring(&mut tx, Vec::from_iter(upstream.taken())).await?;
    launch.mark_ref(&mut tx, number, overtaken).await?;
    if let Some(current) = current.filter(|current| launch.is_main() && *current != registered.definition) {
        tx.refresh_pipeline(pipeline, &current, now()).await?;
    }
    upstream.lineage.insert(pipeline.name.clone(), number.to_string());
    let supersedes = matches!(cause, Cause::Push(_)) && source.is_some_and(|source| source.cancel_older);
    let older = if supersedes { lock_open_runs(&mut tx, pipeline, pin.as_ref()).await? } else { Vec::new() };
    let new = NewRun {
        number,
        definition: if definition == registered.definition {
            pipeline.definition
        } else {
            tx.put_definition(&definition).await?
        },
        unapproved: !matches!(cause, Cause::Person) && !is_broken && launch.is_untrusted(),
        feeds: launch.is_main() && target.is_none(),
        triggered_by: actor.name.clone(),
        idempotency: *idempotency,
        is_watched: launch.is_watched(source),
        pin,
        params,
        target,
        upstream,
        reports_status,
    };
    let run = runs::create(&mut tx, pipeline, new, now()).await?;
    let can_stop = registered.definition.escalation.as_ref().is_some_and(|it| it.can_stop_the_line());
    crate::services::line_stops::mark_if_pull_request(&mut tx, &run, can_stop).await?;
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
