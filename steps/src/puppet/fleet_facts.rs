//! The facts that hosts had at the last apply. They outlast the fleet, and give no access to it.
//!
//! A server keeps them as files that the run shares. Each host has a file of its own, since the first file under a key
//! stays and one run may apply to a fleet in several steps.

use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use pipeline_core::Variables;
use pipeline_core::fleet::Fleet;
use pipeline_core::ids::Digest;
use pipeline_core::protocol::SharedBy;
use pipeline_core::protocol::step_socket::Request;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::secrets;
use crate::context::Context;
use crate::error::Result;
use crate::records;

#[derive(Debug, Serialize, Deserialize)]
pub struct HostFacts {
    pub name: String,
    pub roles: Vec<String>,
    pub trusted: Variables,
    pub facts: Map<String, Value>,
}

pub async fn save(context: &Context, fleet: &Fleet, hosts: Vec<HostFacts>) -> Result {
    if hosts.is_empty() {
        return Ok(());
    }
    for mut host in hosts {
        let secrets = secrets::in_value(context, &serde_json::json!(host.trusted)).await?;
        host.trusted.retain(|_, value| secrets.iter().all(|secret| secret.expose() != value));
        put(context, key(context, &fleet.name, &host.name), &host).await?;
    }
    let names: Vec<&String> = fleet.hosts.iter().map(|host| &host.name).collect();
    put(context, key(context, &fleet.name, ""), &names).await
}

/// Empty if nothing has been applied to a fleet of this name.
pub async fn load(context: &Context, fleet: &str) -> Result<Vec<HostFacts>> {
    let names: Vec<String> = latest(context, key(context, fleet, "")).await?.unwrap_or_default();
    let mut hosts = Vec::new();
    for name in names {
        hosts.extend(latest::<HostFacts>(context, key(context, fleet, &name)).await?);
    }
    Ok(hosts)
}

/// With no host, it is the key of the list of hosts. The fleets of `pipeline run` are named as `hosts list` does.
fn key(context: &Context, fleet: &str, host: &str) -> Digest {
    let pipeline = context.local_run.as_ref().map(|run| format!("{}.", run.pipeline)).unwrap_or_default();
    Digest::of(format!("facts\0{pipeline}{fleet}\0{host}"))
}

fn local_file(context: &Context, key: Digest) -> Result<PathBuf> {
    Ok(context.state_folder()?.join(format!("facts/{key}.json")))
}

async fn put(context: &Context, key: Digest, value: &impl Serialize) -> Result {
    if !context.has_server() {
        let file = local_file(context, key)?;
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(file.with_file_name(""))?;
        return records::write(&file, value);
    }
    let scratch = context.scratch()?;
    let from = scratch.path().join("facts.json");
    std::fs::write(&from, serde_json::to_vec(value)?)?;
    context.notify(Request::Offer { key, from }).await
}

async fn latest<T: DeserializeOwned>(context: &Context, key: Digest) -> Result<Option<T>> {
    if !context.has_server() {
        return records::read(&local_file(context, key)?);
    }
    let scratch = context.scratch()?;
    let to = scratch.path().join("facts.json");
    context.ask::<bool>(Request::Recall { key, of: SharedBy { run: None, latest: true }, to: to.clone() }).await?;
    records::read(&to)
}
