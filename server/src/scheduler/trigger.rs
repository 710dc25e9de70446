//! Creates a run, with its commit, definition and parameters pinned.

use pipeline_core::api::Trigger;
use pipeline_core::definition::Source;
use pipeline_core::git::Pin;
use pipeline_core::ids::Digest;
use pipeline_core::names;
use pipeline_core::run::params_with;

use crate::access::Actor;
use crate::app::App;
use crate::error::{Error, Result};
use crate::store::{Db, Idempotency, NewRun, PipelineRecord, RunRecord};
use crate::{now, pipelines, secrets};

/// All triggers of a pipeline with the same `key` get the same run.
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
    let registered = db.plan(pipeline.definition).await?;
    drop(db);

    let source = registered.definition.source.as_ref();
    let pin = match (source, &request.git_ref) {
        (Some(source), wanted) => Some(pin(app, &pipeline, source, wanted.as_deref()).await?),
        (None, Some(_)) => return Err(Error::Invalid(format!("`{name}` has no source, so it has no ref to build"))),
        (None, None) => None,
    };
    let at_commit = match (source, &pipeline.file, &pin) {
        (Some(source), Some(file), Some(pin)) => Some(pipelines::from_repository(app, &source.git, file, pin).await?),
        _ => None,
    };

    let mut tx = app.store.write().await?;
    let number = tx.next_run_number(&pipeline).await?;
    // Once more, now that the pipeline is locked. Returning gives the number back.
    if let Some(run) = made_before(&mut tx, &pipeline, idempotency).await? {
        return Ok(run);
    }
    let mut definition = pipeline.definition;
    if let Some(mut at_commit) = at_commit {
        // A commit cannot rename the pipeline, and so take on another one's secrets.
        at_commit.name.clone_from(&pipeline.name);
        definition = tx.put_definition(&at_commit).await?;
        if request.git_ref.is_none() {
            tx.refresh_pipeline(&pipeline, definition).await?;
        }
    }
    let plan = tx.plan(definition).await?;
    let params = params_with(&plan.definition, request.params)?;
    let target =
        request.to.map(|stage| plan.position(&stage)).transpose().map_err(|error| Error::Invalid(error.to_string()))?;
    let new = NewRun { number, definition, pin, params, target, triggered_by: actor.name.clone(), idempotency };
    let run = tx.create_run(&pipeline, new, now()).await?;
    tx.commit_as(actor, "run.trigger", &run.identity.name).await?;
    Ok(run)
}

async fn pin(app: &App, pipeline: &PipelineRecord, source: &Source, wanted: Option<&str>) -> Result<Pin> {
    let url = secrets::source(app, &pipeline.name, &source.git).await?;
    match (app.mirrors.pin(&url, wanted.or(source.first_branch())).await, &pipeline.file) {
        // The branch that the file named is gone. The file on the default branch may know better by now.
        (Err(Error::Source(_)), Some(file)) if wanted.is_none() && source.first_branch().is_some() => {
            let current = pipelines::from_repository(app, &url, file, &app.mirrors.pin(&url, None).await?).await?;
            app.mirrors.pin(&url, current.source.as_ref().and_then(Source::first_branch)).await
        }
        (pinned, _) => pinned,
    }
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
