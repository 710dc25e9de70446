//! The `exec` provider: a program that reads one JSON request and, to `create`, answers with a host.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::PathBuf;

use pipeline_core::fleet::Host;
use rustix::process::{Pid, Signal, kill_process_group};
use serde::Deserialize;
use serde_json::{Value, json};

use super::request::FleetRequest;
use crate::error::{Error, Result};
use crate::recipe::HostSpec;
use crate::tool;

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

pub async fn create(request: &FleetRequest<'_>, wanted: &HostSpec) -> Result<Host> {
    let said = call(request, "create", Some(wanted)).await?;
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

pub async fn destroy(request: &FleetRequest<'_>, only: Option<&HostSpec>) -> Result {
    call(request, "destroy", only).await.map(drop)
}

async fn call(request: &FleetRequest<'_>, action: &str, wanted: Option<&HostSpec>) -> Result<Vec<u8>> {
    let recipe = &request.record.recipe;
    let host = |HostSpec { name, group, .. }: &HostSpec| {
        let mut host = json!({
            "name": name, "roles": group.roles, "ports": group.ports,
            "image": group.image, "type": group.machine_type, "user": group.user,
        });
        if let Some(hostname) = &group.hostname {
            host["hostname"] = hostname.as_str().into();
        }
        host
    };
    let input = json!({
        "version": 1, "action": action, "fleet": { "id": request.fleet.id, "name": request.fleet.name },
        "host": wanted.map_or(Value::Null, host), "public_key": request.public_key,
        "allow_from": recipe.allow_from, "options": recipe.options,
    });
    let (program, arguments) =
        recipe.program.split_first().ok_or_else(|| Error::Refused("there is no `program`".into()))?;
    let folder = request.record.start(request.context)?;
    let path = if program.contains('/') { folder.join(program) } else { PathBuf::from(program) };

    // Files rather than pipes, which a tunnel that the program leaves running would hold open.
    let scratch = request.context.scratch()?;
    let question = scratch.path().join("request");
    let answer = scratch.path().join("answer");
    std::fs::write(&question, format!("{input}\n"))?;
    let mut command = tool::command(&path);
    command
        .args(arguments)
        .current_dir(folder)
        .stdin(File::open(question)?)
        .stdout(File::create(&answer)?)
        .process_group(0);
    let mut child = command.spawn().map_err(Error::cannot(format!("run {program}")))?;
    let mut group = Group(child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)));
    let status = child.wait().await?;
    if !status.success() {
        return Err(Error::Failed(format!("{program} could not {action} it ({status})")));
    }
    group.0 = None;
    Ok(std::fs::read(answer)?)
}

/// Kills a program that is given up on, with its children, lest one make a host after the clean-up.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(group) = self.0 {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}
