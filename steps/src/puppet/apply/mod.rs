//! `puppet_apply`: masterless Puppet, over SSH.

mod bundle;
mod host;

use std::path::PathBuf;

use futures_util::{StreamExt, stream};
use pipeline_core::fleet::{Fleet, Host};
use pipeline_core::reports::{AppliedHost, Apply, Effect, StepReport};
use pipeline_core::text::wording::{counted, shortened};
use serde::Deserialize;

use self::bundle::Bundle;
use self::host::Outcome;
use super::Code;
use super::fleet_facts::{self, HostFacts};
use crate::archive;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::hosts::{self, Ssh};

/// So many connections at once are plenty, and leave the runner its file descriptors.
const AT_ONCE: usize = 50;

/// For all hosts together. The log has every resource.
const MAX_REPORTED: usize = 5000;
const MAX_REPORTED_DIFFS: usize = 500_000;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Options {
    pub fleet: String,
    #[serde(flatten)]
    pub code: Code,
    /// Only hosts with one of these.
    pub roles: Vec<String>,
    pub batch: Option<usize>,
    /// With `None`, a host that is itself set to `noop` fails.
    pub noop: Option<bool>,
    pub idempotent: bool,
    pub install: Install,
    /// What to ship as the inputs. In a stage the runner has laid them out.
    #[serde(skip)]
    pub inputs: Option<PathBuf>,
}

/// Which Puppet the hosts must have. What is empty is left to the host.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Install {
    pub package: String,
    pub version: String,
    /// The URL of a package that adds a package source.
    pub repository: String,
}

impl Install {
    fn check(&self) -> Result {
        let is_word = |text: &str| {
            !text.starts_with('-') && text.chars().all(|c| c.is_ascii_alphanumeric() || ".+-_~".contains(c))
        };
        if let Some(odd) = [&self.package, &self.version].into_iter().find(|text| !is_word(text)) {
            return Err(Error::Refused(format!("`install`: `{}` is not a package's name or version", shortened(odd))));
        }
        if !self.repository.is_empty() && !archive::is_url(&self.repository) {
            return Err(Error::Refused("`install`: `repository` must be the http or https URL of a package".into()));
        }
        Ok(())
    }
}

pub async fn apply(context: &Context, options: &Options) -> Result<Apply> {
    options.install.check()?;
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

    tell!("Puppet's environment is {}", bundle.environment);

    let mut applied: Vec<Outcome> = Vec::new();
    for batch in hosts.chunks(options.batch.unwrap_or(hosts.len()).max(1)) {
        if applied.iter().any(|host| host.report.problem.is_some()) {
            applied.extend(batch.iter().map(|host| Outcome::failed(host, NOT_REACHED.into())));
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

    let mut warnings = bundle.warnings.clone();
    if applied.iter().all(|host| host.facts.is_some()) {
        let classes = options.code.parameters.keys();
        let unused = classes.filter(|class| applied.iter().all(|host| !host.classes.contains(class)));
        warnings.extend(unused.map(|class| format!("`parameters`: the class `{class}` is in no host's catalog")));
    }
    if let Err(error) = save_facts(context, &access.fleet, &hosts, &bundle, &applied).await {
        warnings.push(format!("the hosts' facts were not kept for `facts_from`: {error}"));
    }
    let hosts = applied.into_iter().map(|host| host.report).collect();
    let report = Apply { fleet: options.fleet.clone(), environment: Some(bundle.environment), warnings, hosts };
    report.warnings.iter().for_each(|warning| tell!("warning: {warning}"));
    report.hosts.iter().for_each(show);
    context.report(StepReport::Apply(shortened_report(report.clone()))).await?;
    Ok(report)
}

async fn save_facts(context: &Context, fleet: &Fleet, hosts: &[&Host], bundle: &Bundle, applied: &[Outcome]) -> Result {
    let recorded = |(host, outcome): (&&Host, &Outcome)| {
        let trusted = bundle.hosts[&host.name].identity.trusted.clone();
        Some(HostFacts { name: host.name.clone(), roles: host.roles.clone(), trusted, facts: outcome.facts.clone()? })
    };
    fleet_facts::save(context, fleet, hosts.iter().zip(applied).filter_map(recorded).collect()).await
}

fn shortened_report(mut report: Apply) -> Apply {
    let count = report.hosts.len();
    for host in &mut report.hosts {
        host.resources.truncate(MAX_REPORTED / count);
        let mut room = MAX_REPORTED_DIFFS / count;
        for diff in host.resources.iter_mut().filter_map(|resource| resource.diff.as_mut()) {
            match room.checked_sub(diff.len()) {
                Some(left) => room = left,
                None => *diff = "The diff is in the log.".into(),
            }
        }
    }
    report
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
    host.warnings.iter().for_each(|warning| tell!("  {:13} {warning}", "warning"));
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
