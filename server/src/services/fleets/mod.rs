//! The server's record of fleets. It never talks to a provider; runners do, and say so here first.

pub mod cleanup;

use pipeline_core::api::FleetEntry;
use pipeline_core::fleet::{FleetAccess, FleetState, FoundFleet};
use pipeline_core::names;
use pipeline_core::text::wording::shortened;
use pipeline_store::{Db, FleetRecord, Holder, Scope, StageId, Store, Tx};

use super::access::Actor;
use super::context::Context;
use super::secrets;
use crate::clock::now;
use crate::error::{Error, Result};

/// The one name in a [`Scope::Fleet`].
const ACCESS: &str = "ACCESS";

/// An attempt that may use a fleet's name, and what that name stands for.
struct User {
    stage: StageId,
    pipeline: String,
    fleet: Option<FleetRecord>,
}

async fn user(db: &mut Db, holder: Holder, name: &str) -> Result<User> {
    let attempt = db.held(holder).await?;
    let run = db.run_by_id(attempt.run).await?;
    if run.identity.pin.as_ref().is_some_and(|pin| pin.is_untrusted) {
        return Err(Error::Forbidden("a run of a commit from a fork gets no fleets".into()));
    }
    if !run.plan.stage(attempt.stage).may_use_fleet(name) {
        return Err(Error::Forbidden(format!(
            "this stage does not name the fleet `{}`; add it to `fleets`",
            shortened(name)
        )));
    }
    let pipeline = names::deployer(&run.identity.name.pipeline).to_owned();
    let fleet = db.fleet_named(&pipeline, run.id, name).await?;
    // A kept fleet is part of its environment, and must not be a way round that one's gate.
    if let Some(record) = fleet.as_ref().filter(|record| record.fleet.kept) {
        let made_in = db.run_by_id(record.origin.run).await?.plan.stage(record.origin.stage).environment.clone();
        if let Some(environment) = made_in.filter(|it| Some(it.as_str()) != run.plan.stage(attempt.stage).acts_in()) {
            return Err(Error::Forbidden(format!(
                "the fleet `{name}` belongs to `{environment}`; give this stage that `environment`"
            )));
        }
    }
    Ok(User { stage: StageId { run: run.id, stage: attempt.stage }, pipeline, fleet })
}

async fn access(context: &Context, db: &mut Db, record: FleetRecord) -> Result<FleetAccess> {
    let lost = || {
        Error::Conflict(format!(
            "the server's key does not open the fleet `{}`; restore the key file",
            record.fleet.name
        ))
    };
    let sealed = secrets::read(context, db, &Scope::Fleet(record.fleet.id.clone()), ACCESS).await?.ok_or_else(lost)?;
    let (private_key, recipe) = serde_json::from_str(sealed.expose()).map_err(Error::internal)?;
    Ok(FleetAccess { fleet: record.fleet, private_key, recipe })
}

pub async fn get(context: &Context, holder: Holder, name: &str) -> Result<Option<FoundFleet>> {
    let mut db = context.store.read().await?;
    let User { stage, fleet: Some(record), .. } = user(&mut db, holder, name).await? else { return Ok(None) };
    Ok(Some(FoundFleet { is_busy: record.is_busy_for(stage), access: access(context, &mut db, record).await? }))
}

/// Returns `false` if another fleet has the name, or another stage is busy with this one.
pub async fn put(
    context: &Context,
    holder: Holder,
    FleetAccess { fleet, private_key, recipe }: FleetAccess,
) -> Result<bool> {
    names::check_name("a fleet's id", &fleet.id)?;
    let (_sealing, mut tx) = context.write_secrets().await?;
    tx.hold(holder, now() + context.config.lease.0).await?;
    let locked = tx.lock_fleet(&fleet.id).await?;
    let user = user(&mut tx, holder, &fleet.name).await?;
    let stored = match (user.fleet, locked) {
        (Some(named), Some(_))
            if named.fleet.id == fleet.id && named.fleet.kept == fleet.kept && !named.is_busy_for(user.stage) =>
        {
            tx.update_fleet(&fleet, user.stage).await?;
            true
        }
        // Only an intent starts a record, so a fleet that was destroyed meanwhile does not come back.
        (None, None) if fleet.state == FleetState::Creating => tx.add_fleet(&user.pipeline, &fleet, user.stage).await?,
        _ => false,
    };
    if stored {
        let sealed = serde_json::to_string(&(private_key, recipe)).map_err(Error::internal)?;
        secrets::put(context, &mut tx, &Actor::server(), &Scope::Fleet(fleet.id), ACCESS, &sealed.into()).await?;
        tx.commit().await?;
    }
    Ok(stored)
}

async fn drop_record(tx: &mut Tx, id: &str) -> Result<()> {
    tx.remove_fleet(id).await?;
    Ok(tx.remove_secret(&Scope::Fleet(id.into()).to_string(), ACCESS).await.map(drop)?)
}

/// A runner says that the hosts are gone.
pub async fn remove(context: &Context, holder: Holder, name: &str, id: &str) -> Result<()> {
    let (_sealing, mut tx) = context.write_secrets().await?;
    tx.hold(holder, now() + context.config.lease.0).await?;
    if user(&mut tx, holder, name).await?.fleet.is_some_and(|record| record.fleet.id == id) {
        drop_record(&mut tx, id).await?;
    }
    Ok(tx.commit().await?)
}

pub async fn list(store: &Store, actor: &Actor) -> Result<Vec<FleetEntry>> {
    let fleets = store.read().await?.fleets().await?;
    Ok(fleets.into_iter().filter(|record| actor.sees(&record.pipeline)).map(FleetRecord::entry).collect())
}

/// The pipeline is the one that the caller's role was checked on.
async fn lock(tx: &mut Tx, pipeline: &str, id: &str) -> Result<FleetRecord> {
    let record = tx.lock_fleet(id).await?.filter(|record| record.pipeline == pipeline);
    record.ok_or_else(|| {
        Error::NotFound(format!("`{}` has no such fleet; it may have been destroyed", shortened(pipeline)))
    })
}

/// Hands a person the key.
pub async fn open(context: &Context, actor: &Actor, pipeline: &str, id: &str) -> Result<FleetAccess> {
    let mut tx = context.store.write().await?;
    let record = lock(&mut tx, pipeline, id).await?;
    let subject = record.clone().entry().full_name();
    let access = access(context, &mut tx, record).await?;
    actor.commit_audited(tx, "fleet.ssh", subject).await?;
    // The recipe may hold the pipeline's secrets, which no route gives back.
    Ok(FleetAccess { recipe: "".into(), ..access })
}

/// Drops the record and leaves the hosts, for a fleet whose provider is gone for good.
pub async fn forget(context: &Context, actor: &Actor, pipeline: &str, id: &str) -> Result<FleetEntry> {
    let (_sealing, mut tx) = context.write_secrets().await?;
    let entry = lock(&mut tx, pipeline, id).await?.entry();
    drop_record(&mut tx, id).await?;
    actor.commit_audited(tx, "fleet.forget", entry.full_name()).await?;
    Ok(entry)
}
