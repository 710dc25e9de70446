//! The server's record of topologies. Only runners reach the hosts, and they say so here at every step.

pub mod commands;

use pipeline_core::definition::Recipient;
use pipeline_core::definition::built_in::Kind;
use pipeline_core::names;
use pipeline_core::run::RunRecord;
use pipeline_core::text::wording::{shortened, suggest};
use pipeline_store::{Db, Holder, Message, StageId, Store, TopologyRecord, Tx};
use pipeline_topology::api::TopologyState;
use pipeline_topology::commands::Mail;
use pipeline_topology::{Found, Topology, Wanted};

use super::access::Actor;
use super::context::Context;
use super::environments;
use crate::adapters::mail::NO_MAIL;
use crate::clock::now;
use crate::config::Config;
use crate::error::{Error, Result};

const MAX_RECIPIENTS: usize = 50;

/// The run and the stage of an attempt that has a `topology` step.
async fn user(config: &Config, tx: &mut Tx, holder: Holder) -> Result<(RunRecord, usize)> {
    let attempt = tx.hold(holder, now() + config.lease.0).await?;
    let run = tx.run_by_id(attempt.run).await?;
    let is_trusted = run.identity.pin.as_ref().is_none_or(|pin| !pin.is_untrusted);
    match is_trusted && run.plan.stage(attempt.stage).built_in_steps(Kind::Topology).next().is_some() {
        true => Ok((run, attempt.stage)),
        false => Err(Error::Forbidden("this is for a `topology` step, and not of a commit from a fork".into())),
    }
}

fn found(all: Vec<TopologyRecord>, pipeline: &str, name: &str) -> (Option<TopologyRecord>, Found) {
    let (mut own, others): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|it| it.pipeline == pipeline && it.topology.name == name);
    let topology =
        own.first().map_or_else(|| Topology { name: name.into(), ..Topology::default() }, |it| it.topology.clone());
    (own.pop(), Found { topology, externals: Topology::shown_by(others.iter().map(|it| &it.topology)) })
}

/// To a pipeline that may deploy there, so that it can plan.
pub async fn look(db: &mut Db, pipeline: &str, environment: &str, name: &str) -> Result<Found> {
    if !db.environment(environment).await?.is_some_and(|it| it.environment.rules.pipelines.contains(pipeline)) {
        return Err(Error::NotFound(format!(
            "`{}` deploys to no environment `{}`",
            shortened(pipeline),
            shortened(environment)
        )));
    }
    let Found { topology, externals } = found(db.topologies(environment).await?, pipeline, name).1;
    Ok(Found { topology: topology.without_secrets(), externals })
}

/// `None` while another stage of the run that holds the environment is changing it.
pub async fn get(
    context: &Context,
    holder: Holder,
    Wanted { environment, name, takes }: Wanted,
) -> Result<Option<Found>> {
    let mut tx = context.store.write().await?;
    let (run, stage) = user(&context.config, &mut tx, holder).await?;
    let pipeline = names::owner(&run.identity.name.pipeline);
    if !takes {
        return look(&mut tx, pipeline, &environment, &name).await.map(Some);
    } else if run.plan.stage(stage).environment.as_ref() != Some(&environment) {
        return Err(Error::Forbidden(format!("give this stage `environment: {}`", shortened(&environment))));
    }
    tx.lock_environments().await?;
    let (record, found) = found(tx.topologies(&environment).await?, pipeline, &name);
    match record {
        Some(record) if record.holder.is_some_and(|other| other != holder.attempt) => return Ok(None),
        Some(record) => tx.put_topology(&TopologyRecord { holder: Some(holder.attempt), ..record }).await?,
        None => {}
    }
    Ok(tx.commit().await.map(|()| Some(found))?)
}

pub async fn put(context: &Context, holder: Holder, topology: Topology) -> Result<()> {
    names::check_name("a topology", &topology.name)?;
    topology.check().map_err(Error::invalid)?;
    let mut tx = context.store.write().await?;
    let (run, stage) = user(&context.config, &mut tx, holder).await?;
    let declared = run.plan.stage(stage);
    let pipeline = names::owner(&run.identity.name.pipeline).to_owned();
    let environment =
        declared.environment.clone().ok_or_else(|| Error::Forbidden("this stage has no `environment`".into()))?;
    tx.lock_environments().await?;
    let known = found(tx.topologies(&environment).await?, &pipeline, &topology.name).0;
    if known.as_ref().and_then(|it| it.holder).is_some_and(|other| other != holder.attempt) {
        return Err(Error::Conflict(format!("another stage is deploying `{}`; let one need the other", topology.name)));
    }
    let has_applied = declared.built_in_steps(Kind::Topology).any(|step| Some(step.digest()) == topology.step)
        && tx.shared_file(run.id, topology.package.unwrap_or_default()).await?.is_some();
    let origin = known.map(|it| it.origin).filter(|_| !has_applied).unwrap_or(StageId { run: run.id, stage });
    let holder = Some(holder.attempt);
    let changed_at = now();
    tx.put_topology(&TopologyRecord { environment, pipeline, topology, origin, origin_number: 0, holder, changed_at })
        .await?;
    Ok(tx.commit().await?)
}

/// A repeat of the call has the same key, and sends nothing more.
pub async fn mail(context: &Context, holder: Holder, key: &str, mail: Mail) -> Result<()> {
    let to: std::collections::BTreeSet<&String> = mail.to.iter().collect();
    if context.config.mail.is_none() {
        return Err(Error::Conflict(NO_MAIL.into()));
    } else if to.len() > MAX_RECIPIENTS || !to.iter().all(|it| Recipient::is_address(it)) {
        return Err(Error::Invalid(format!("a mail goes to at most {MAX_RECIPIENTS} recipients, each a mail address")));
    }
    let mut tx = context.store.write().await?;
    let run = user(&context.config, &mut tx, holder).await?.0.identity.name;
    for to in to {
        let id = pipeline_core::ids::Digest::of(format!("{} {key} {to}", holder.attempt.0)).to_string();
        let to = to.clone();
        let subject = mail.subject.clone();
        let body = mail.body.clone();
        let run = run.clone();
        tx.enqueue_message_once(&run.pipeline.clone(), &Message::Mail { id, to, subject, body, run }, now()).await?;
    }
    Ok(tx.commit().await?)
}

/// Those that the actor may see.
pub async fn visible(db: &mut Db, actor: &Actor, environment: &str) -> Result<Vec<TopologyRecord>> {
    environments::find(db, actor, environment).await?;
    Ok(db.topologies(environment).await?.into_iter().filter(|record| actor.sees(&record.pipeline)).collect())
}

pub async fn list(store: &Store, actor: &Actor, environment: &str) -> Result<Vec<TopologyState>> {
    let state = |it: TopologyRecord| TopologyState {
        pipeline: Some(it.pipeline),
        run: Some(it.origin_number),
        changed_at: Some(it.changed_at),
        ..TopologyState::of(environment, &it.topology)
    };
    Ok(visible(&mut store.read().await?, actor, environment).await?.into_iter().map(state).collect())
}

/// Without a name, the pipeline must have just one there.
pub async fn find(
    db: &mut Db,
    actor: &Actor,
    pipeline: &str,
    environment: &str,
    name: Option<&str>,
) -> Result<TopologyRecord> {
    let mut own = visible(db, actor, environment).await?;
    own.retain(|record| record.pipeline == pipeline);
    let help = suggest(
        name.unwrap_or_default(),
        "topologies that it has there",
        own.iter().map(|it| it.topology.name.as_str()),
    );
    own.retain(|record| name.is_none_or(|name| name == record.topology.name));
    let missing =
        || Error::NotFound(format!("name a topology of `{}` in `{environment}`; {help}", shortened(pipeline)));
    own.pop().filter(|_| own.is_empty()).ok_or_else(missing)
}
