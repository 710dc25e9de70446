//! The `exec` provider: a program that reads one JSON request and, to `create`, answers with a host.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Stdio;

use pipeline_core::fleet::Host;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use super::Order;
use crate::hosts::recipe::Wanted;
use crate::{Error, Result, tool};

#[derive(Deserialize)]
struct Answer {
    address: String,
    host_key: String,
    #[serde(default)]
    private_address: String,
    ssh_port: Option<u16>,
    user: Option<String>,
    #[serde(default)]
    ports: BTreeMap<String, String>,
}

pub async fn create(order: &Order<'_>, wanted: &Wanted) -> Result<Host> {
    let said = call(order, "create", Some(wanted)).await?;
    let answer: Answer = serde_json::from_slice(&said).map_err(Error::cannot("use the program's answer"))?;
    Ok(Host {
        address: answer.address,
        private_address: answer.private_address,
        ssh_port: answer.ssh_port.unwrap_or(22),
        user: answer.user.or(wanted.group.user.clone()).unwrap_or("root".into()),
        host_key: answer.host_key.trim().into(),
        ports: answer.ports,
        ..Host::default()
    })
}

pub async fn destroy(order: &Order<'_>, only: Option<&Wanted>) -> Result {
    call(order, "destroy", only).await.map(drop)
}

async fn call(order: &Order<'_>, action: &str, wanted: Option<&Wanted>) -> Result<Vec<u8>> {
    let recipe = &order.record.recipe;
    let host = |Wanted { name, group, .. }: &Wanted| json!({ "name": name, "roles": group.roles, "ports": group.ports, "image": group.image, "type": group.machine_type, "user": group.user });
    let request = json!({
        "version": 1, "action": action, "fleet": { "id": order.fleet.id, "name": order.fleet.name },
        "host": wanted.map_or(Value::Null, host), "public_key": order.public_key,
        "allow_from": recipe.allow_from, "options": recipe.options,
    });
    let (program, arguments) =
        recipe.program.split_first().ok_or_else(|| Error::Refused("there is no `program`".into()))?;
    // A stage has its own checkout. A subcommand may be far from where the fleet was made.
    let folder = if order.context.is_in_stage() || !order.record.folder.is_dir() {
        std::env::current_dir()?
    } else {
        order.record.folder.clone()
    };
    let path = if program.contains('/') { folder.join(program) } else { PathBuf::from(program) };

    let mut command = tool::command(&path);
    command.args(arguments).current_dir(folder).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::inherit());
    let mut child = command.spawn().map_err(Error::cannot(format!("run {program}")))?;
    if let Some(mut stdin) = child.stdin.take() {
        // If it does not read, its exit says the rest.
        let _ = stdin.write_all(format!("{request}\n").as_bytes()).await;
    }
    let output = child.wait_with_output().await?;
    if output.status.success() {
        Ok(output.stdout)
    } else {
        Err(Error::Failed(format!("{program} could not {action} it ({})", output.status)))
    }
}
