//! Creates a run, with its commit, definition and parameters pinned.

use pipeline_core::api::Trigger;
use pipeline_core::run::params_with;

use crate::access::Actor;
use crate::app::App;
use crate::error::{Error, Result};
use crate::store::{NewRun, RunRecord};
use crate::{now, pipelines};

pub async fn trigger(app: &App, actor: &Actor, name: &str, request: Trigger) -> Result<RunRecord> {
    let mut db = app.store.read().await?;
    let pipeline = pipelines::find(&mut db, actor, name).await?;
    let registered = db.plan(pipeline.definition).await?;
    drop(db);

    let source = registered.definition.source.as_ref();
    let pin = match (source, &request.git_ref) {
        (Some(source), wanted) => {
            Some(app.mirrors.pin(&source.git, wanted.as_deref().or(source.first_branch())).await?)
        }
        (None, Some(_)) => return Err(Error::Invalid(format!("`{name}` has no source, so it has no ref to build"))),
        (None, None) => None,
    };
    let at_commit = match (source, &pipeline.file, &pin) {
        (Some(source), Some(file), Some(pin)) => Some(pipelines::from_repository(app, &source.git, file, pin).await?),
        _ => None,
    };

    let mut tx = app.store.write().await?;
    let number = tx.next_run_number(&pipeline).await?;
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
    let new = NewRun { number, definition, pin, params, target, triggered_by: actor.name.clone() };
    let run = tx.create_run(&pipeline, new, now()).await?;
    tx.commit().await?;
    Ok(run)
}
