//! Creates a run, with its commit, definition, parameters and upstream runs pinned.

use pipeline_core::api::Trigger;
use pipeline_core::definition::{Definition, Source};
use pipeline_core::git::Pin;
use pipeline_core::ids::Digest;
use pipeline_core::names;
use pipeline_core::run::{Event, params_with};
use pipeline_core::upstream::Upstream;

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
    /// Someone is there to be told of a faulty file. For the others it makes a red run.
    Person,
    /// The ref stood like this. If it no longer does, someone else has dealt with the push.
    Push(Option<Seen>),
    Other,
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
    let key = source.lineage_key(main_ref.unwrap_or_default());
    match upstream.lineage.get(&key).filter(|commit| *commit != pin.root.commit.as_str()) {
        None => Ok((Some(pin), upstream)),
        // The upstream runs were built from this repository too, so their commit is the one to use.
        Some(commit) if wanted.is_none() => {
            let remote = secrets::remote(app, &pipeline.name, &source.git).await?;
            Ok((Some(Pin { git_ref: pin.git_ref, ..app.mirrors.pin(&remote, Some(commit)).await? }), upstream))
        }
        Some(_) => Ok((
            Some(pin.clone()),
            upstream::latest(app, definition, &[(key, pin.root.commit.to_string())].into()).await?,
        )),
    }
}

async fn pin(app: &App, pipeline: &PipelineRecord, source: &Source, wanted: Option<&str>) -> Result<Pin> {
    let remote = secrets::remote(app, &pipeline.name, &source.git).await?;
    match (app.mirrors.pin(&remote, wanted.or(source.first_branch())).await, &pipeline.file) {
        // The branch that the file named is gone. The file on the default branch may know better by now.
        (Err(Error::Source(_)), Some(file)) if wanted.is_none() && source.first_branch().is_some() => {
            let current =
                pipelines::from_repository(app, &source.git, file, &app.mirrors.pin(&remote, None).await?).await?;
            app.mirrors.pin(&remote, current.source.as_ref().and_then(Source::first_branch)).await
        }
        (pinned, _) => pinned,
    }
}

/// The definition at the run's commit, if the pipeline reads it there.
async fn at_commit(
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
    let (current, broken) = match at_commit(app, pipeline, &registered.definition, pin.as_ref()).await {
        Err(error @ (Error::InvalidPipeline(_) | Error::Invalid(_) | Error::TooLarge(_)))
            if !matches!(cause, Cause::Person) =>
        {
            (None, Some(Definition::broken(&pipeline.name, error.detail())))
        }
        read => (read?, None),
    };
    let is_broken = broken.is_some();
    let mut definition = broken.or(current.clone()).unwrap_or_else(|| registered.definition.clone());
    definition.tailor(pin.as_ref(), &upstream);
    let params = if is_broken { Default::default() } else { params_with(&definition, request.params.clone())? };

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
        let base =
            before.map(|before| before.root.commit.to_string()).or(pipeline.main_ref.clone().filter(|_| !is_main));
        pin.changes = app.mirrors.changes(&pin.root, base.as_deref()).await?;
        upstream
            .lineage
            .insert(source.lineage_key(git_ref.as_deref().unwrap_or_default()), pin.root.commit.to_string());
    }

    let mut tx = app.store.write().await?;
    let number = tx.next_run_number(pipeline).await?;
    // Once more, now that the pipeline is locked. Returning gives the number back.
    if let Some(run) = made_before(&mut tx, pipeline, idempotency).await? {
        return Ok(run);
    }
    if let (Some(name), Some(pin)) = (&git_ref, &pin) {
        let is_plain = request.to.is_none() && request.params.is_empty();
        match &cause {
            Cause::Push(expected) if tx.seen_ref(pipeline, name).await? != *expected => {
                return Err(Error::Conflict(format!("{name} was built meanwhile")));
            }
            // A plain run by hand is the commit's build, and a poll need not make another.
            Cause::Push(_) | Cause::Person if is_plain => {
                let seen = Seen {
                    commit: pin.root.commit.to_string(),
                    verdict: Some(format!("built as {}/{number}", pipeline.name)),
                };
                tx.see_ref(pipeline, name, Some(&seen)).await?;
            }
            _ => {}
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
