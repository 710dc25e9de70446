//! Destroys fleets that nothing else will.
//!
//! A clean-up is an ordinary run of one `destroy` stage, so it has a log, a lease and retries. It
//! belongs to a pipeline of its own, `NAME~cleanup`, so that it never hides a real run's result.

use std::time::Duration;

use pipeline_core::definition::built_in::{BuiltIn, Kind};
use pipeline_core::definition::{Action, Definition, Stage, Step};
use pipeline_core::fleet::FleetState;
use pipeline_core::names;
use pipeline_core::run::RunRecord;
use pipeline_core::time::Timestamp;
use pipeline_store::{FleetRecord, NewRun, StageId, Store, Tx};

use crate::clock::now;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::{pipelines, runs};

const TIMEOUT: Duration = Duration::from_secs(30 * 60);
const LONGEST_PAUSE: Duration = Duration::from_secs(6 * 3600);

/// Past its time to live, or left half-made or half-destroyed. One that fails is tried ever less often.
fn is_due(config: &Config, record: &FleetRecord, now: Timestamp) -> bool {
    let is_unwanted = record.fleet.state != FleetState::Ready || record.fleet.expires_at.is_some_and(|end| end <= now);
    let pause = (config.lease.0 * 2u32.pow(record.cleanups.min(12))).min(LONGEST_PAUSE);
    is_unwanted && !record.is_changing() && record.last_cleanup_at.is_none_or(|last| last + pause <= now)
}

pub async fn sweep(context: &Context, now: Timestamp) -> Result<()> {
    let fleets = context.store.read().await?.fleets().await?;
    for seen in fleets.iter().filter(|record| is_due(&context.config, record, now)) {
        let mut tx = context.store.write().await?;
        if let Some(record) = tx.lock_fleet(&seen.fleet.id).await?.filter(|record| is_due(&context.config, record, now))
        {
            // One fleet's trouble must not keep the others alive.
            if let Err(error) = start(tx, &Actor::server(), record).await {
                tracing::warn!("cannot clean up the fleet `{}`: {}", seen.fleet.name, error.detail());
            }
        }
    }
    Ok(())
}

/// Returns the clean-up, which may be one that was under way already.
pub async fn destroy(store: &Store, actor: &Actor, pipeline: &str, id: &str) -> Result<RunRecord> {
    let mut tx = store.write().await?;
    let record = super::lock(&mut tx, pipeline, id).await?;
    match record.is_changing() {
        false => start(tx, actor, record).await,
        true if names::is_cleanup(&record.holder_run.pipeline) => Ok(tx.run_by_id(record.holder.run).await?),
        true => Err(Error::Conflict(format!(
            "{} is {} this fleet; cancel that run first",
            record.holder_run,
            record.fleet.state.as_str()
        ))),
    }
}

async fn start(mut tx: Tx, actor: &Actor, mut record: FleetRecord) -> Result<RunRecord> {
    let origin = tx.run_by_id(record.origin.run).await?;
    let maker = origin.plan.stage(record.origin.stage);
    let name = record.fleet.name.as_str();
    let provision = maker
        .steps
        .iter()
        .find(|step| step.built_in().is_some_and(|step| step.fleet() == Some(name) || step.changes_topology()));
    let destroy = BuiltIn { kind: Kind::Destroy, arguments: serde_json::json!({ "fleet": name }) };
    let stage = Stage {
        name: "destroy".into(),
        steps: vec![match provision {
            Some(provision) => provision.with_built_in(destroy),
            None => Step::new(Action::BuiltIn(destroy)),
        }],
        cleans_up: maker.environment.clone(),
        timeout: TIMEOUT,
        ..origin.stand_in(record.origin.stage)
    };
    let definition =
        Definition { name: names::cleanup_of(&record.pipeline), stages: vec![stage], ..Definition::default() };
    let pipeline = pipelines::save(&mut tx, &definition, None, now()).await?;
    let new = NewRun {
        number: tx.next_run_number(&pipeline).await?,
        definition: pipeline.definition,
        pin: origin.identity.pin,
        params: [("FLEET".into(), record.clone().entry().full_name())].into(),
        triggered_by: actor.name.clone(),
        ..NewRun::default()
    };
    let run = runs::create(&mut tx, &pipeline, new, now()).await?;
    record.fleet.state = FleetState::Destroying;
    tx.update_fleet(&record.fleet, StageId { run: run.id, stage: 0 }).await?;
    tx.count_cleanup(&record.fleet.id, now()).await?;
    actor.commit_audited(tx, "fleet.destroy", record.entry().full_name()).await?;
    Ok(run)
}
