//! Creates a run, with its commit, definition, parameters and upstream runs pinned.

use pipeline_core::api::Trigger;
use pipeline_core::definition::{Definition, Source};
use pipeline_core::git::Pin;
use pipeline_core::ids::Digest;
use pipeline_core::names;
use pipeline_core::run::{Event, params_with};
use pipeline_core::upstream::Upstream;

use super::shared::Shared;
use super::upstream;
use crate::access::Actor;
use crate::app::App;
use crate::error::{Error, Result};
use crate::store::{Db, Idempotency, NewRun, PipelineRecord, RunRecord, Seen, Tx};
use crate::{now, pipelines, secrets};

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
    Push(Option<Seen>),
    Schedule,
    Upstream,
}

/// A trigger by a person or a program. All of a pipeline's with the same `key` get the same run.
pub async fn trigger(app: &App, actor: &Actor, name: &str, request: Trigger, key: Option<Digest>) -> Result<RunRecord> {
    if names::is_cleanup(name) {
        return Err(Error::Invalid(
            "the server starts clean-ups itself; ask for one with `pipeline hosts destroy`".into(),
        ));
    }
    let asked = Digest::of(serde_json::to_vec(&request).map_err(Error::internal)?);
    let idempotency = key.map(|key| Idempotency { key, request: asked });
    let mut db = app.store.read().await?;
    let pipeline = pipelines::find(&mut db, actor, name).await?;
    if let Some(run) = made_before(&mut db, &pipeline, idempotency).await? {
        return Ok(run);
    }
    drop(db);
    if let Some(by) = &pipeline.paused_by {
        return Err(Error::Conflict(format!("`{name}` was paused by {by}; `pipeline resume {name}` lifts that")));
    }
    let (pin, upstream) = materials(app, &pipeline, request.git_ref.as_deref(), None).await?;
    launch(app, Launch { actor, pipeline: &pipeline, request, pin, upstream, idempotency, cause: Cause::Person }).await
}

/// The commit and the upstream runs, which must belong together. `chosen` are upstream runs that are settled.
pub async fn materials(
    app: &App,
    pipeline: &PipelineRecord,
    wanted: Option<&str>,
    chosen: Option<Upstream>,
) -> Result<(Option<Pin>, Upstream)> {
    let registered = app.store.read().await?.plan(pipeline.definition).await?;
    let definition = &registered.definition;
    let upstream = match chosen {
        Some(chosen) => chosen,
        None => upstream::latest(app, definition, &Default::default()).await?,
    };
    let Some(source) = &definition.source else {
        let has_none = |_| Err(Error::Invalid(format!("`{}` has no source, so it has no ref to build", pipeline.name)));
        return wanted.map_or(Ok((None, upstream)), has_none);
    };
    let pin = pin(app, pipeline, source, wanted).await?;
    let main_ref = if wanted.is_none() { pin.git_ref.as_deref() } else { pipeline.main_ref.as_deref() };
    let shared = Shared::find(app, source, main_ref.unwrap_or_default(), &upstream).await?;
    if wanted.is_some() {
        let upstream = shared.runs_for(definition, &pin, upstream).await?;
        return Ok((Some(pin), upstream));
    }
    let remote = secrets::remote(app, &pipeline.name, &source.git).await?;
    Ok((Some(shared.commit(&remote, source, pipeline.file.clone(), pin).await?), upstream))
}

async fn pin(app: &App, pipeline: &PipelineRecord, source: &Source, wanted: Option<&str>) -> Result<Pin> {
    let remote = secrets::remote(app, &pipeline.name, &source.git).await?;
    match (app.mirrors.pin_even_if_flawed(&remote, wanted.or(source.first_branch())).await, &pipeline.file) {
        // The branch that the file named is gone. The file on the default branch may know better by now.
        (Err(Error::Source(_)), Some(file)) if wanted.is_none() && source.first_branch().is_some() => {
            let current =
                pipelines::from_repository(app, &source.git, file, &app.mirrors.pin(&remote, None).await?).await?;
            app.mirrors.pin_even_if_flawed(&remote, current.source.as_ref().and_then(Source::first_branch)).await
        }
        (pinned, _) => pinned,
    }
}

/// The definition at the run's commit, if the pipeline reads it there.
pub async fn at_commit(
    app: &App,
    pipeline: &PipelineRecord,
    registered: &Definition,
    pin: Option<&Pin>,
) -> Result<Option<Definition>> {
    let (Some(source), Some(file), Some(pin)) = (&registered.source, &pipeline.file, pin) else { return Ok(None) };
    let definition = pipelines::from_repository(app, &source.git, file, pin).await?;
    // A commit cannot give itself another pipeline's artifacts, nor by renaming it another's secrets.
    if definition.upstream != registered.upstream {
        return Err(Error::Invalid(format!(
            "{file} names other upstream pipelines than when it was added; an admin must add it again"
        )));
    }
    Ok(Some(Definition { name: pipeline.name.clone(), ..definition }))
}

pub async fn launch(app: &App, launch: Launch<'_>) -> Result<RunRecord> {
    let Launch { actor, pipeline, request, mut pin, mut upstream, idempotency, cause } = launch;
    let registered = app.store.read().await?.plan(pipeline.definition).await?;
    let flaw = pin.as_ref().and_then(|pin| pin.flaw.clone());
    let mut current = None;
    let read = async {
        current = at_commit(app, pipeline, &registered.definition, pin.as_ref()).await?;
        let definition = current.as_ref().unwrap_or(&registered.definition);
        Ok((params_with(definition, request.params.clone())?, definition.clone()))
    };
    let broken = |stage, problem| (true, (Default::default(), Definition::broken(&pipeline.name, stage, problem)));
    let (is_broken, (params, mut definition)) = match (flaw, read.await, &cause) {
        (Some(flaw), _, Cause::Person) => return Err(Error::Source(flaw)),
        (Some(flaw), ..) => broken("submodules", flaw),
        (None, read, Cause::Person) => (false, read?),
        (None, Err(error @ (Error::InvalidPipeline(_) | Error::Invalid(_) | Error::TooLarge(_))), _) => {
            broken("pipeline-file", error.detail())
        }
        (None, read, _) => (false, read?),
    };
    definition.tailor(pin.as_ref(), &upstream);

    let git_ref = pin.as_ref().and_then(|pin| pin.git_ref.clone());
    let is_main = (request.git_ref.is_none() || (git_ref.is_some() && git_ref == pipeline.main_ref))
        && pin.as_ref().is_none_or(|pin| !pin.is_untrusted);
    let source = registered.definition.source.as_ref();
    let mut reports_status = false;
    if let (Some(pin), Some(source)) = (&mut pin, source) {
        let mut db = app.store.read().await?;
        reports_status = request.to.is_none() && crate::outbox::forge_of(app, &mut db, &pipeline.name).await?.is_some();
        let before = db.runs_of_ref(pipeline, git_ref.as_deref(), 1).await?.pop().and_then(|run| run.identity.pin);
        drop(db);
        let pushed_from = if let Cause::Push(Some(seen)) = &cause { Some(seen.commit.clone()) } else { None };
        let base = before
            .map(|before| before.root.commit.to_string())
            .or(pipeline.main_ref.clone().filter(|_| !is_main))
            .or(pushed_from.filter(|commit| commit != pin.root.commit.as_str()));
        pin.changes = app.mirrors.changes(&pin.root, base.as_deref()).await?;
        let key = source.lineage_key(git_ref.as_deref().unwrap_or_default());
        upstream.lineage.entry(key).or_insert(pin.root.commit.to_string());
    }

    // A fed run is also its commit's build, unless the ref is known to have gone further.
    let mut overtakes = None;
    if let (Cause::Upstream, Some(name), Some(pin)) = (&cause, &git_ref, &pin) {
        let seen = app.store.read().await?.seen_ref(pipeline, name).await?;
        if let Some(seen) = seen
            && !app.mirrors.between(&seen.commit, &pin.root).await.is_empty()
        {
            overtakes = Some(seen);
        }
    }

    let mut tx = app.store.write().await?;
    let number = tx.next_run_number(pipeline).await?;
    // Once more, now that the pipeline is locked. Returning gives the number back.
    if let Some(run) = made_before(&mut tx, pipeline, idempotency).await? {
        return Ok(run);
    }
    if matches!(cause, Cause::Push(_) | Cause::Upstream)
        && let Some(run) = upstream::run_already_made(&mut tx, pipeline, pin.as_ref(), &upstream).await?
    {
        return Ok(run);
    }
    if let (Some(name), Some(pin)) = (&git_ref, &pin) {
        let seen = tx.seen_ref(pipeline, name).await?;
        let is_its_build = match &cause {
            Cause::Push(expected) if seen != *expected => {
                return Err(Error::Conflict(format!("{name} was built meanwhile")));
            }
            // After a plain run by hand a poll need not make another.
            Cause::Push(_) | Cause::Person => request.to.is_none() && request.params.is_empty(),
            Cause::Upstream => {
                seen.is_some_and(|seen| seen.commit == pin.root.commit.as_str() || Some(seen) == overtakes)
            }
            Cause::Schedule => false,
        };
        if is_its_build {
            let verdict = Some(format!("built as {}/{number}", pipeline.name));
            tx.see_ref(pipeline, name, Some(&Seen { commit: pin.root.commit.to_string(), verdict })).await?;
        }
    }
    if let Some(current) = current.filter(|current| is_main && *current != registered.definition) {
        tx.refresh_pipeline(pipeline, &current, now()).await?;
    }
    let digest =
        if definition == registered.definition { pipeline.definition } else { tx.put_definition(&definition).await? };
    let target = request.to.map(|stage| position_of(&definition, &stage)).transpose()?;
    upstream.lineage.insert(pipeline.name.clone(), number.to_string());
    let new = NewRun {
        number,
        definition: digest,
        unapproved: !matches!(cause, Cause::Person) && !is_broken && pin.as_ref().is_some_and(|pin| pin.is_untrusted),
        feeds: is_main && target.is_none(),
        triggered_by: actor.name.clone(),
        pin,
        params,
        target,
        upstream,
        reports_status,
        idempotency,
    };
    let run = tx.create_run(pipeline, new, now()).await?;
    if matches!(cause, Cause::Push(_)) && source.is_some_and(|source| source.cancel_older) {
        cancel_older(&mut tx, pipeline, &run).await?;
    }
    tx.commit_as(actor, "run.trigger", &run.identity.name).await?;
    Ok(run)
}

fn position_of(definition: &Definition, stage: &str) -> Result<usize> {
    let plan = pipeline_core::dag::Plan::new(definition.clone()).map_err(Error::internal)?;
    plan.position(stage).map_err(|error| Error::Invalid(error.to_string()))
}

async fn cancel_older(tx: &mut Tx, pipeline: &PipelineRecord, newer: &RunRecord) -> Result<()> {
    const LOOK_BACK: usize = 20;
    let git_ref = newer.identity.pin.as_ref().and_then(|pin| pin.git_ref.as_deref());
    let runs = tx.runs_of_ref(pipeline, git_ref, LOOK_BACK).await?;
    for older in runs.iter().rev().filter(|run| run.id != newer.id && !run.state.status().is_finished()) {
        match tx.apply(older.id, Event::Superseded { by: newer.identity.name.to_string() }, now()).await {
            Ok(_) | Err(Error::Refused(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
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
