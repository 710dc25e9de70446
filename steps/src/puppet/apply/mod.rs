//! `puppet_apply`: masterless Puppet, over SSH.

mod bundle;
mod host;

use std::collections::BTreeMap;
use std::path::PathBuf;

use futures_util::{StreamExt, stream};
use pipeline_core::fleet::Host;
use pipeline_core::reports::{AppliedHost, Apply, Effect, StepReport};
use pipeline_core::wording::counted;
use serde::Deserialize;

use self::bundle::Bundle;
use super::modules::Source;
use super::site::Parameters;
use crate::hosts::{self, Ssh};
use crate::{Context, Error, Result};

/// So many connections at once are plenty, and leave the runner its file descriptors.
const AT_ONCE: usize = 50;

/// For all hosts together. The log has every resource.
const MAX_REPORTED: usize = 5000;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Options {
    pub fleet: String,
    /// The team's Puppet code, laid out as a Puppet environment.
    pub path: Option<PathBuf>,
    /// From `path`. By default `manifests/site.pp` if it is there; `roles` insists on a generated one.
    pub manifest: Option<String>,
    /// Only hosts with one of these.
    pub roles: Vec<String>,
    pub modules: BTreeMap<String, Source>,
    /// By default `Puppetfile` in `path`, if it is there.
    pub puppetfile: Option<PathBuf>,
    pub parameters: Parameters,
    pub batch: Option<usize>,
    pub noop: bool,
    pub idempotent: bool,
    /// What to ship as the inputs. In a stage the runner has laid them out.
    #[serde(skip)]
    pub inputs: Option<PathBuf>,
}

pub async fn apply(context: &Context, options: &Options) -> Result<Apply> {
    let access = hosts::ready(context, &options.fleet).await?;
    let is_wanted =
        |host: &&Host| options.roles.is_empty() || host.roles.iter().any(|role| options.roles.contains(role));
    let hosts: Vec<&Host> = access.fleet.hosts.iter().filter(is_wanted).collect();
    if hosts.is_empty() {
        return Err(Error::Refused(format!(
            "no host of `{}` has the role {}",
            options.fleet,
            options.roles.join(" or ")
        )));
    }
    let bundle = context.unless_stopped(Bundle::make(context, options, &access, &hosts)).await?;
    let ssh = Ssh::new(context, &access)?;

    let mut applied: Vec<AppliedHost> = Vec::new();
    for batch in hosts.chunks(options.batch.unwrap_or(hosts.len()).max(1)) {
        if applied.iter().any(|host| host.problem.is_some()) {
            let problem = Some(NOT_REACHED.to_owned());
            applied.extend(batch.iter().map(|host| AppliedHost {
                host: host.name.clone(),
                problem: problem.clone(),
                resources: Vec::new(),
            }));
            continue;
        }
        let all = stream::iter(batch)
            .map(|host| host::apply(&ssh, host, &bundle, options))
            .buffered(AT_ONCE)
            .collect::<Vec<_>>();
        match context.unless_stopped(async { Ok(all.await) }).await {
            Ok(done) => applied.extend(done),
            Err(error) => {
                stream::iter(batch).for_each_concurrent(AT_ONCE, |host| host::await_quiet(&ssh, host)).await;
                return Err(error);
            }
        }
    }

    applied.iter().for_each(show);
    let mut reported = applied.clone();
    reported.iter_mut().for_each(|host| host.resources.truncate(MAX_REPORTED / hosts.len()));
    context.report(StepReport::Apply(Apply { fleet: options.fleet.clone(), hosts: reported })).await?;
    Ok(Apply { fleet: options.fleet.clone(), hosts: applied })
}

const NOT_REACHED: &str = "left as it was, because an earlier batch failed";

fn show(host: &AppliedHost) {
    let count = |effect| host.resources.iter().filter(|resource| resource.effect == effect).count();
    let effects = [Effect::Changed, Effect::Pending, Effect::Failed].map(|effect| (count(effect), effect));
    let counts: Vec<String> =
        effects.iter().filter(|(count, _)| *count > 0).map(|(count, effect)| format!("{count} {effect}")).collect();
    let summary =
        if counts.is_empty() && host.problem.is_none() { "nothing to change".into() } else { counts.join(", ") };
    tell!(
        "{}: {}",
        host.host,
        [Some(summary).filter(|it| !it.is_empty()), host.problem.clone()]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join("; ")
    );
    host.resources.iter().for_each(|resource| tell!("  {:13} {}", resource.effect, resource.name));
}

pub fn verdict(report: &Apply) -> Result {
    let mut failed = report
        .hosts
        .iter()
        .filter_map(|host| Some((&host.host, host.problem.as_deref()?)))
        .filter(|(_, why)| *why != NOT_REACHED);
    let Some((host, problem)) = failed.next() else { return Ok(()) };
    let others = Some(failed.count())
        .filter(|&more| more > 0)
        .map(|more| format!(" (and {} failed)", counted(more, "other host")));
    Err(Error::Failed(format!("{host}: {problem}{}", others.unwrap_or_default())))
}
