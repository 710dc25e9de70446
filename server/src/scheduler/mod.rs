//! Moves runs forward. Each function loads, lets the core decide, and writes, in one transaction.

mod claims;
mod leases;
pub mod lobby;
mod old_runners;
pub mod shares;
mod sweep;

use pipeline_core::ids::RunName;
use pipeline_core::run::Event;

pub use claims::{claim, hello};
pub use leases::{finish, heartbeat};
pub use sweep::sweep;

use crate::access::Actor;
use crate::app::App;
use crate::error::{Error, Result};
use crate::store::{AttemptRecord, Db, RunRecord};
use crate::{now, pipelines, triggers};

pub async fn find_run(db: &mut Db, actor: &Actor, name: &RunName) -> Result<RunRecord> {
    if let Some(run) = db.run(name).await? {
        return Ok(run);
    }
    let pipeline = pipelines::find(db, actor, &name.pipeline).await?;
    let help = match db.runs(&pipeline, None, 1).await?.first() {
        Some(last) => format!("the latest is {}", last.identity.name),
        None => format!("start the first with `pipeline trigger {}`", pipeline.name),
    };
    Err(Error::NotFound(format!("there is no run {name}; {help}")))
}

/// The attempt with this number, or the latest.
pub async fn find_attempt(
    db: &mut Db,
    actor: &Actor,
    run: &RunName,
    stage: &str,
    number: Option<u32>,
) -> Result<AttemptRecord> {
    let record = find_run(db, actor, run).await?;
    let position = record.plan.position(stage)?;
    let state = &record.state.stages[position];
    let number = number.unwrap_or(state.attempt);
    db.attempt_of(record.id, position, number).await?.ok_or_else(|| {
        Error::NotFound(match state.attempt {
            0 => format!("`{stage}` of {run} has not run; its status is {}", state.status),
            latest => format!("`{stage}` of {run} has no attempt {number}; the latest is {latest}"),
        })
    })
}

pub async fn cancel(app: &App, actor: &Actor, name: &RunName, force: bool) -> Result<RunRecord> {
    let id = find_run(&mut app.store.read().await?, actor, name).await?.id;
    let mut tx = app.store.write().await?;
    let run = tx.apply(id, Event::Cancel { by: actor.name.clone(), force }, now()).await?.clone();
    tx.commit_as(actor, if force { "run.force-cancel" } else { "run.cancel" }, name).await?;
    Ok(run)
}

pub async fn retry(app: &App, actor: &Actor, name: &RunName, stage: &str) -> Result<RunRecord> {
    let run = find_run(&mut app.store.read().await?, actor, name).await?;
    let event = Event::Retry { stage: run.plan.position(stage)? };
    if let Some(pin) = run.identity.pin.as_ref().filter(|pin| pin.flaw.is_some()) {
        return triggers::retry::with_submodules(app, actor, &run, pin).await;
    }
    let mut tx = app.store.write().await?;
    tx.lock_run(run.id).await?.check_not_expired()?;
    let run = tx.apply(run.id, event, now()).await?.clone();
    tx.commit_as(actor, "stage.retry", format!("{name} {stage}")).await?;
    Ok(run)
}
