//! The `ssh` provider: hosts that exist already, and stay.

use std::path::PathBuf;

use pipeline_core::fleet::Host;

use super::request::FleetRequest;
use crate::error::{Error, Result};
use crate::recipe::HostSpec;
use crate::tool;

pub async fn adopt(request: &FleetRequest<'_>, wanted: &HostSpec) -> Result<Host> {
    let address = wanted.group.address.clone().unwrap_or_default();
    let ssh_port = wanted.group.ssh_port.unwrap_or(22);
    let host_key = match &wanted.group.host_key {
        Some(key) => key.trim().into(),
        None => known_keys(request, &address, ssh_port).await?,
    };
    Ok(Host {
        address,
        ssh_port,
        host_key,
        user: wanted.group.user.clone().unwrap_or("root".into()),
        ..Host::default()
    })
}

/// They go into the fleet's record, so that other runners need no such file. A key is never taken on trust.
async fn known_keys(request: &FleetRequest<'_>, address: &str, port: u16) -> Result<String> {
    let usual = std::env::home_dir()
        .map(|home| home.join(".ssh/known_hosts"))
        .into_iter()
        .chain(["/etc/ssh/ssh_known_hosts".into()]);
    let files: Vec<PathBuf> =
        request.record.recipe.known_hosts.clone().map_or_else(|| usual.collect(), |given| vec![given]);
    let name = if port == 22 { address.into() } else { format!("[{address}]:{port}") };
    let mut keys = Vec::new();
    for file in files.iter().filter(|file| file.exists()) {
        let found = tool::run(tool::SSH_KEYGEN.command()?.args(["-F", &name, "-f"]).arg(file)).await?.stdout;
        let entries = found.lines().filter(|line| !line.starts_with(['#', '@']));
        keys.extend(entries.filter_map(|line| Some(line.split_once(' ')?.1.trim().to_owned())));
    }
    if keys.is_empty() {
        let help =
            "give its `host_key`, the content of /etc/ssh/ssh_host_ed25519_key.pub there, or a `known_hosts` file";
        return Err(Error::Refused(format!("the host key of {name} is not known; {help}")));
    }
    Ok(keys.join("\n"))
}
