//! Runs a built-in step of a pipeline file.

use pipeline_core::definition::built_in::{self, BuiltIn, Kind};
use pipeline_core::protocol::step_socket::Request;
use serde::de::DeserializeOwned;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::{db, features, hosts, puppet, render, topology};

/// The step's arguments with their variables filled in.
pub fn arguments<T: DeserializeOwned>(step: &BuiltIn) -> Result<T> {
    let resolved = built_in::resolve(&step.arguments, step.kind.shape(), &|name| std::env::var(name).ok());
    let refuse = |problem: &dyn std::fmt::Display| Error::Refused(format!("{}: {problem}", step.kind.key()));
    serde_json::from_value(resolved.map_err(|error| refuse(&error))?).map_err(|error| refuse(&error))
}

/// Runs a step of a pipeline file, and tells the runner why it failed.
pub async fn run(context: &Context, step: &BuiltIn) -> Result {
    let ended = dispatch(context, step).await;
    if let Err(error) = &ended {
        // The exit code fails the stage even if the reason is lost.
        let request = if matches!(error, Error::Outage(_)) { Request::Outage } else { Request::Reason };
        let _ = context.notify(request(error.to_string())).await;
    }
    ended
}

async fn dispatch(context: &Context, step: &BuiltIn) -> Result {
    match step.kind {
        Kind::PuppetCheck => {
            let options = arguments(step)?;
            let report = puppet::check::check(context, &options).await?;
            report.findings.iter().for_each(|finding| tell!("{finding}"));
            puppet::check::verdict(&options, &report)
        }
        Kind::PuppetCompile => {
            let report = puppet::compile::compile(context, &arguments(step)?).await?;
            puppet::compile::lines(&report).iter().for_each(|line| tell!("{line}"));
            puppet::compile::verdict(&report)
        }
        Kind::PuppetDiff => {
            let (diff, compiled) = puppet::diff::diff(context, &arguments(step)?).await?;
            diff.lines().iter().for_each(|line| tell!("{line}"));
            puppet::diff::verdict(context, &diff, &compiled)
        }
        Kind::Provision => hosts::provision(context, arguments(step)?).await.map(drop),
        Kind::PuppetApply => puppet::apply::verdict(&puppet::apply::apply(context, &arguments(step)?).await?),
        Kind::Features => features::run(context, &arguments(step)?).await,
        Kind::Destroy => hosts::destroy(context, step.fleet().unwrap_or_default()).await,
        Kind::Migrate => db::migrate(context, &arguments(step)?).await.map(|schema| tell!("{}", db::summary(&schema))),
        Kind::Render => render::step(context, &arguments(step)?),
        Kind::Topology => {
            topology::step(context, &topology::Options { step: Some(step.digest()), ..arguments(step)? }).await
        }
    }
}
