//! The runners that the server knows: listing, draining and removing them.

use pipeline_core::api;
use pipeline_core::ids::Digest;
use pipeline_store::{Db, RunnerRecord};

use super::access::Actor;
use super::context::Context;
use crate::clock::now;
use crate::config::Config;
use crate::error::{Error, Result};

fn is_online(config: &Config, runner: &RunnerRecord) -> bool {
    runner.asking && now().since(runner.last_seen) < config.lease.online_window()
}

/// Those that are online, and not drained.
pub async fn taking_work(config: &Config, db: &mut Db) -> Result<Vec<RunnerRecord>> {
    Ok(db
        .runners()
        .await?
        .into_iter()
        .filter(|runner| is_online(config, runner) && runner.drained_by.is_none())
        .collect())
}

pub async fn list(config: &Config, db: &mut Db) -> Result<Vec<api::Runner>> {
    let running = db.running_attempts().await?;
    let view = |runner: RunnerRecord| api::Runner {
        busy: running.iter().filter(|attempt| attempt.runner_id == runner.id).count() as u32,
        online: is_online(config, &runner),
        id: runner.id,
        name: runner.name,
        labels: runner.labels,
        slots: runner.slots,
        drained_by: runner.drained_by,
        last_seen: runner.last_seen,
    };
    Ok(db.runners().await?.into_iter().map(view).collect())
}

#[derive(Clone, Copy, PartialEq, serde::Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// It finishes what it has, and gets no more.
    Drain,
    Resume,
    Remove,
}

pub async fn change(context: &Context, actor: &Actor, id: Digest, action: Action) -> Result<api::Runner> {
    let mut tx = context.store.write().await?;
    let found = list(&context.config, &mut tx).await?.into_iter().find(|runner| runner.id == id);
    let mut runner = found.ok_or_else(|| Error::NotFound("there is no such runner".into()))?;
    runner.drained_by = (action == Action::Drain).then(|| actor.name.clone());
    match action {
        // It would only call again.
        Action::Remove if runner.online || runner.busy > 0 => {
            return Err(Error::Conflict(format!(
                "`{}` is still at work; drain it, then stop it or revoke its token",
                runner.name
            )));
        }
        Action::Remove => tx.remove_runner(id).await?,
        Action::Drain | Action::Resume => tx.set_drained(id, runner.drained_by.as_deref()).await?,
    }
    actor
        .commit_audited(tx, ["runner.drain", "runner.resume", "runner.remove"][action as usize], &runner.name)
        .await
        .map(|()| runner)
}
