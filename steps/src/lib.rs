//! The built-in steps: Puppet, hosts, feature tests, migrations, rendered files and topologies.
//!
//! They know no server. Each is also a subcommand, and runs the same there as in a stage. Progress
//! goes to standard error. What outlives a step goes to the runner's desk, or without a runner to
//! the user's own state folder.

/// Prints a line of progress. Nobody may be listening, and that is no reason to stop.
macro_rules! tell {
    ($($format:tt)*) => {{
        let _ = std::io::Write::write_all(&mut std::io::stderr(), (format!($($format)*) + "\n").as_bytes());
    }};
}

mod archive;
mod context;
pub mod db;
mod error;
pub mod features;
pub mod hosts;
mod http;
pub mod puppet;
mod records;
pub mod render;
pub mod tool;
pub mod topology;
pub mod whirr;

pub use context::{Context, LocalRun};
pub use error::{Error, Result};
use pipeline_core::built_in::{self, BuiltIn, Kind};
use pipeline_core::desk::Request;
use serde::de::DeserializeOwned;

/// The step's arguments with their variables filled in.
pub fn arguments<T: DeserializeOwned>(step: &BuiltIn) -> Result<T> {
    let resolved = built_in::resolve(&step.arguments, step.kind.shape(), &|name| std::env::var(name).ok());
    let typed = resolved.and_then(|value| serde_json::from_value(value).map_err(|error| error.to_string()));
    typed.map_err(|problem| Error::Refused(format!("{}: {problem}", step.kind.key())))
}

/// Runs a step of a pipeline file, and tells the runner why it failed.
pub async fn run(context: &Context, step: &BuiltIn) -> Result {
    let ended = dispatch(context, step).await;
    if let Err(error) = &ended {
        // The exit code fails the stage even if the reason is lost.
        let _ = context.tell(Request::Reason(error.to_string())).await;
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

fn now() -> pipeline_core::time::Timestamp {
    std::time::SystemTime::now().into()
}

fn random() -> Result<[u8; 8]> {
    let mut bytes = [0; 8];
    getrandom::fill(&mut bytes).map(|()| bytes).map_err(Error::cannot("get random bytes"))
}
