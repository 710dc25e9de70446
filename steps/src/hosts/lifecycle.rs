//! The life of a fleet. No host may leak, so the record always covers whatever may exist: it is
//! written before anything is made, and removed after everything is gone.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use pipeline_core::fleet::{Fleet, FleetAccess, FleetState, Host};
use pipeline_core::text::wording::counted;
use pipeline_core::time::{Timestamp, parse_duration};

use super::providers::{FleetRequest, Provider};
use super::records::{Records, is_alive, local_fleets};
use super::ssh::{self, Ssh};
use crate::clock::now;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::random::random;
use crate::recipe::{HostSpec, Init, Options, Recipe, Record};
use crate::whirr;

const DEFAULT_TTL: Duration = Duration::from_secs(2 * 3600);
const DEFAULT_WAIT: Duration = Duration::from_secs(5 * 60);
const AT_ONCE: usize = 50;

struct Provisioning<'a> {
    records: Records<'a>,
    options: &'a Options,
    recipe: Recipe,
}

/// Also hands its addresses to later stages.
pub async fn provision(context: &Context, options: Options) -> Result<Fleet> {
    let fleet = bring_up(context, options).await?;
    context.write_outputs(&fleet.variables()).map(|()| fleet)
}

/// Makes the fleet, or takes the one that a kept fleet's earlier run or this run's earlier attempt made.
pub(crate) async fn bring_up(context: &Context, options: Options) -> Result<Fleet> {
    let recipe = match &options.whirr {
        Some(file) => whirr::Cluster::read(file, &options.properties, &options.recipe)?.runnable()?,
        None => options.recipe.clone(),
    };
    recipe.check()?;
    let provisioning = Provisioning { records: Records { context, name: &options.fleet }, options: &options, recipe };
    let fleet = loop {
        let made = match wait_until_idle(&provisioning.records).await? {
            Some(known) => provisioning.reuse(known).await?,
            None => provisioning.create().await?,
        };
        if let Some(fleet) = made {
            break fleet;
        }
    };
    for host in &fleet.hosts {
        tell!("{} is at {} ({})", host.name, host.address, host.roles.join(", "));
    }
    Ok(fleet)
}

/// The record, once nobody else is changing the fleet.
async fn wait_until_idle(records: &Records<'_>) -> Result<Option<FleetAccess>> {
    let mut has_told = false;
    let wait = async {
        loop {
            match records.get().await? {
                Some(found) if found.is_busy && !std::mem::replace(&mut has_told, true) => {
                    tell!("Waiting for another run, which is {} `{}`", found.access.fleet.state.as_str(), records.name);
                }
                Some(found) if found.is_busy => tokio::time::sleep(Duration::from_millis(500)).await,
                found => return Ok(found.map(|found| found.access)),
            }
        }
    };
    records.context.unless_stopped(wait).await
}

pub(crate) async fn if_ready(context: &Context, name: &str) -> Result<Option<FleetAccess>> {
    Ok(wait_until_idle(&Records { context, name }).await?.filter(|access| access.fleet.state == FleetState::Ready))
}

/// The fleet, for a step that uses it.
pub async fn ready(context: &Context, name: &str) -> Result<FleetAccess> {
    if_ready(context, name).await?.ok_or_else(|| {
        Error::Refused(format!("there is no fleet `{name}`; provision it first, or again if it has been destroyed"))
    })
}

impl Provisioning<'_> {
    fn expires_at(&self) -> Option<Timestamp> {
        let ttl = self.options.ttl.as_deref().and_then(parse_duration);
        ttl.or((!self.options.keep).then_some(DEFAULT_TTL)).map(|ttl| now() + ttl)
    }

    fn waits_for_ssh(&self) -> bool {
        self.options.wait_for_ssh.unwrap_or(true)
    }

    fn record(&self) -> Result<Record> {
        let folder =
            self.records.context.local_run.as_ref().map_or_else(std::env::current_dir, |run| Ok(run.tree.clone()))?;
        let whirr = self.options.whirr.clone().map(|file| (file, self.options.properties.clone()));
        Ok(Record { recipe: self.recipe.clone(), place: None, folder, whirr })
    }

    /// Nothing is made for hosts that exist, so their record is simply replaced, once they have answered.
    async fn adopt_anew(&self, fleet: Fleet) -> Result<Option<Fleet>> {
        let context = self.records.context;
        let record = self.record()?;
        let private_key = ssh::keys_for(context, &self.recipe).await?.map(|keys| keys.private);
        let mut access = FleetAccess { fleet, private_key, recipe: serde_json::to_string(&record)?.into() };
        let request = FleetRequest { context, fleet: &access.fleet, record: &record, public_key: "" };
        access.fleet.hosts = context.unless_stopped(self.make_hosts(&Provider::Existing, &request, &access)).await?;
        access.fleet.expires_at = self.expires_at();
        Ok(self.records.put(&access).await?.then_some(access.fleet))
    }

    /// `None` if the name has to be looked at again.
    async fn reuse(&self, mut known: FleetAccess) -> Result<Option<Fleet>> {
        let name = self.records.name;
        let context = self.records.context;
        let record = Record::of(&known)?;
        let is_past = known.fleet.expires_at.is_some_and(|end| end <= now());
        if known.fleet.state != FleetState::Ready || is_past {
            return destroy_fleet(&self.records, known).await.map(|_| None);
        }
        if record.recipe.adopts_hosts() && self.recipe.adopts_hosts() && known.fleet.kept == self.options.keep {
            return self.adopt_anew(known.fleet).await;
        }
        let checked = if known.fleet.kept != self.options.keep || !record.recipe.makes_the_same_hosts_as(&self.recipe) {
            Err(Error::Refused("it was made with other settings".into()))
        } else {
            let ssh = Ssh::new(context, &known)?;
            let hosts = stream::iter(&known.fleet.hosts).filter(|_| std::future::ready(self.waits_for_ssh())).map(Ok);
            let probe = async |host: &Host| {
                ssh.await_login(host, Duration::from_secs(10), false).await.map_err(|error| error.of(&host.name))
            };
            context.unless_stopped(hosts.try_for_each_concurrent(AT_ONCE, probe)).await
        };
        match checked {
            Err(Error::Interrupted) => Err(Error::Interrupted),
            Err(error) if known.fleet.kept => Err(Error::Failed(format!(
                "the kept fleet `{name}` cannot be used: {error}; `pipeline hosts destroy` it to start anew"
            ))),
            Err(error) => {
                tell!("Making `{name}` anew: {error}");
                destroy_fleet(&self.records, known).await.map(|_| None)
            }
            Ok(()) => {
                known.fleet.expires_at = self.expires_at();
                known.recipe = serde_json::to_string(&Record { place: record.place, ..self.record()? })?.into();
                tell!("Using the fleet `{name}` that exists");
                Ok(self.records.put(&known).await?.then_some(known.fleet))
            }
        }
    }

    /// `None` if someone else has taken the name.
    async fn create(&self) -> Result<Option<Fleet>> {
        let name = self.records.name;
        let context = self.records.context;
        let mut record = self.record()?;
        let provider = Provider::connect(&mut record).await?;
        let keys = ssh::keys_for(context, &self.recipe).await?;
        let fleet = Fleet {
            id: format!("{:016x}", u64::from_ne_bytes(random()?)),
            name: name.into(),
            provider: self.recipe.provider()?.to_string(),
            state: FleetState::Creating,
            kept: self.options.keep,
            expires_at: self.expires_at(),
            hosts: Vec::new(),
        };
        let (private_key, public_key) = keys.map(|keys| (keys.private, keys.public)).unzip();
        let mut access = FleetAccess { fleet, private_key, recipe: serde_json::to_string(&record)?.into() };
        if !self.records.put(&access).await? {
            return Ok(None);
        }

        let request = FleetRequest {
            context,
            fleet: &access.fleet,
            record: &record,
            public_key: public_key.as_deref().unwrap_or_default(),
        };
        let made = context.unless_stopped(self.make_hosts(&provider, &request, &access)).await;
        let stored = async {
            access.fleet.hosts = made?;
            access.fleet.state = FleetState::Ready;
            access.fleet.expires_at = self.expires_at();
            let forgotten = || Error::Failed("the fleet's record was removed while it was being made".into());
            self.records.put(&access).await?.then_some(()).ok_or_else(forgotten)
        };
        if let Err(error) = stored.await {
            tell!("Removing what there is of `{name}`: {error}");
            let request = FleetRequest { context, fleet: &access.fleet, record: &record, public_key: "" };
            match provider.destroy(&request, None).await {
                Ok(()) => self.records.remove(&access.fleet.id).await?,
                Err(second) => tell!("That failed too, so the fleet stays on record: {second}"),
            }
            return Err(error);
        }
        Ok(Some(access.fleet))
    }

    async fn make_hosts(
        &self,
        provider: &Provider,
        request: &FleetRequest<'_>,
        access: &FleetAccess,
    ) -> Result<Vec<Host>> {
        let wanted = self.recipe.wanted(self.records.name);
        let ssh = Ssh::new(request.context, access)?;
        let wait = self.options.wait.as_deref().and_then(parse_duration).unwrap_or(DEFAULT_WAIT);
        tell!("Bringing up {} with the {} provider", counted(wanted.len(), "host"), self.recipe.provider()?);
        provider.prepare(request, &wanted).await?;
        let is_booting = provider.boots() || self.recipe.init == Init::Systemd;
        let make = async |wanted: &HostSpec| {
            let started = tokio::time::Instant::now();
            let created = tokio::time::timeout(wait, provider.create(request, wanted)).await;
            let host = created
                .map_err(|_| Error::Failed(format!("it was not there after {}", pipeline_core::time::exact(wait))))??;
            ssh::check(&host)?;
            if self.waits_for_ssh() {
                ssh.await_login(&host, wait.saturating_sub(started.elapsed()), is_booting).await?;
            }
            Ok::<_, Error>(host)
        };

        let mut results =
            stream::iter(&wanted).map(async |wanted| (wanted, make(wanted).await)).buffer_unordered(AT_ONCE);
        let mut hosts: Vec<_> = Vec::new();
        let mut spare: Vec<usize> = self.recipe.hosts.iter().map(|it| it.count() - it.min()).collect();
        let mut dropped = Vec::new();
        let mut fatal = None;
        // Every creation is seen to its end, because one that is dropped could still finish after the clean-up.
        while let Some((wanted, result)) = results.next().await {
            match result.map_err(|error| error.of(&wanted.name)) {
                Ok(host) => hosts.push((wanted.number, host)),
                Err(error) if spare[wanted.group_index] > 0 => {
                    tell!("Going on without {error}");
                    spare[wanted.group_index] -= 1;
                    dropped.push(wanted);
                }
                Err(error) => fatal = fatal.or(Some(error)),
            }
        }
        fatal.map_or(Ok(()), Err)?;
        for wanted in dropped {
            provider.destroy(request, Some(wanted)).await?;
        }
        hosts.sort_by_key(|(number, _)| *number);
        Ok(hosts.into_iter().map(|(_, host)| host).collect())
    }
}

/// Returns `false` if someone else got to it first.
async fn destroy_fleet(records: &Records<'_>, mut access: FleetAccess) -> Result<bool> {
    let mut record = Record::of(&access)?;
    access.fleet.state = FleetState::Destroying;
    if !records.put(&access).await? {
        return Ok(false);
    }
    let provider = Provider::connect(&mut record).await?;
    let request = FleetRequest { context: records.context, fleet: &access.fleet, record: &record, public_key: "" };
    records.context.unless_stopped(provider.destroy(&request, None)).await?;
    records.remove(&access.fleet.id).await?;
    match provider {
        Provider::Existing => tell!("Let go of the fleet `{}`; its hosts stay as they are", records.name),
        _ => tell!("Destroyed the fleet `{}`", records.name),
    }
    Ok(true)
}

/// A fleet that is not there counts as destroyed, since this also runs when `provision` has failed.
pub async fn destroy(context: &Context, name: &str) -> Result {
    let records = Records { context, name };
    while let Some(access) = wait_until_idle(&records).await? {
        if destroy_fleet(&records, access).await? {
            return Ok(());
        }
    }
    tell!("There is no fleet `{name}`, so nothing is left to destroy");
    Ok(())
}

/// Does a server's sweeping for local fleets: those past their time, half-made, or of a
/// `pipeline run` that was killed.
pub async fn destroy_abandoned(context: &Context) -> Result {
    for local in local_fleets(context)? {
        let fleet = &local.access.fleet;
        let is_orphan = local.run.is_some_and(|run| !is_alive(run));
        let is_unwanted =
            is_orphan || fleet.state != FleetState::Ready || fleet.expires_at.is_some_and(|end| end <= now());
        if is_unwanted
            && !local.is_busy()
            && !context.is_in_stage()
            && let Err(error) = destroy_fleet(&Records { context, name: &local.label }, local.access).await
        {
            tell!("The fleet `{}` is still there: {error}", local.label);
        }
    }
    Ok(())
}
