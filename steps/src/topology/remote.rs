//! Runs one step of one instance on its host.

use std::fs::File;
use std::process::Stdio;

use pipeline_core::ids::Digest;
use pipeline_topology::{Action, Installer, Task, fleet_name};

use super::installers::Work;
use super::{Rollout, project};
use crate::error::{Error, Result};
use crate::hosts::{self, Ssh};
use crate::{archive, http, tool};

const STEP: &str = concat!(include_str!("../hosts/lifeline.sh"), include_str!("step.sh"));

/// Each instance has its copy of its recipe in here.
const ROOT: &str = "/opt/pipeline-topology";

pub async fn run(rollout: &Rollout<'_>, task: &Task, work: Work) -> Result {
    let access = hosts::ready(rollout.context, &fleet_name(&rollout.environment, &rollout.name, &task.host)).await?;
    let host = access.fleet.hosts.first().ok_or_else(|| Error::Failed("its fleet has no host".into()))?;
    let ssh = Ssh::new(rollout.context, &access)?;
    let scratch = rollout.context.scratch()?;

    let parcel = scratch.path().join("parcel.tar");
    let mut tar = tar::Builder::new(File::create(&parcel)?);
    for (name, text) in work.files.iter().map(|(name, text)| (*name, text)).chain([("step", &work.script)]) {
        archive::add_bytes(&mut tar, name, 0o700, text.len() as u64, text.as_bytes())?;
    }
    for (number, url) in work.downloads.iter().enumerate() {
        let file = scratch.path().join("download");
        http::download(url, &file).await?;
        project::add_file(&mut tar, &number.to_string(), &file)?;
    }
    if let Some(folder) = task.spec.recipe.folder.as_ref().filter(|_| task.action == Action::Deploy) {
        rollout.project.add_recipe(&mut tar, folder)?;
    }
    let size = tar.into_inner()?.metadata()?.len();

    let name: String =
        task.path.rsplit('/').take(1).flat_map(str::chars).filter(char::is_ascii_alphanumeric).take(40).collect();
    let home = format!(
        "{ROOT}/{name}-{}",
        Digest::of(format!("{} {} {}", rollout.environment, rollout.name, task.path)).short()
    );
    let mut command = ssh.as_root(host, STEP, &[home, size.to_string(), task.action.to_string()])?;
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    // It stays open after the parcel. The host takes its end, however that comes, for a cancel.
    let mut lifeline = child.stdin.take().ok_or(std::io::Error::from(std::io::ErrorKind::BrokenPipe))?;
    let send = async { tokio::io::copy(&mut tokio::fs::File::open(&parcel).await?, &mut lifeline).await };
    let is_puppet = task.spec.recipe.installer == Installer::Puppet;
    let mut last_words = String::new();
    let mut complaint = String::new();
    let echo = |line: &str, kept: &mut String| {
        tell!("{} | {line}", task.path);
        let has_first_error = is_puppet && kept.starts_with("Error: ");
        if !line.trim().is_empty() && !has_first_error {
            *kept = line.trim().chars().take(500).collect();
        }
    };
    // If sending fails, the other end has stopped, and says why.
    let (_, (), ()) = tokio::join!(
        send,
        tool::each_line(child.stdout.take(), |line| echo(line, &mut last_words)),
        tool::each_line(child.stderr.take(), |line| echo(line, &mut complaint)),
    );
    let said = if complaint.is_empty() { last_words } else { complaint };
    match child.wait().await?.code() {
        Some(0) => Ok(()),
        None => Err(Error::Failed("ssh was killed".into())),
        Some(code) if said.is_empty() => Err(Error::Failed(format!("it exited with code {code}"))),
        Some(code) => Err(Error::Failed(format!("{} (exit code {code})", said.trim_start_matches("Error: ")))),
    }
}
