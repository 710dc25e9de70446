//! Applies a bundle to one host.

use std::collections::VecDeque;
use std::process::Stdio;
use std::time::Duration;

use pipeline_core::fleet::Host;
use pipeline_core::reports::{AppliedHost, Effect, Resource};
use pipeline_core::wording::listed;
use serde::Deserialize;
use tokio::io::AsyncWriteExt;

use super::Options;
use super::bundle::{Bundle, ROOT};
use crate::hosts::Ssh;
use crate::{Error, Result, tool};

const RECEIVE: &str = concat!(include_str!("../install.sh"), include_str!("receive.sh"));
const APPLY: &str = concat!(include_str!("../../hosts/lifeline.sh"), include_str!("apply.sh"));
const READ_REPORT: &str = include_str!("report.rb");

/// Starts the lines that are meant for us rather than for the log.
const MARK: &str = "pipeline-apply:";

/// One `puppet apply`.
#[derive(Default)]
struct Pass {
    code: Option<i32>,
    /// `None` if Puppet wrote no report, as after a compile error.
    resources: Option<Vec<Event>>,
    first_error: Option<String>,
}

#[derive(Deserialize)]
struct Event {
    resource: String,
    effect: Effect,
    message: String,
    file: Option<String>,
    line: Option<u32>,
}

pub async fn apply(ssh: &Ssh, host: &Host, bundle: &Bundle, options: &Options) -> AppliedHost {
    let passes = if options.idempotent && !options.noop { 2 } else { 1 };
    let (problem, mut resources) = match run(ssh, host, bundle, passes).await {
        Ok(passes) => judge(passes),
        Err(error) => (Some(error.to_string()), Vec::new()),
    };
    resources.sort_by_key(|resource| resource.effect);
    AppliedHost { host: host.name.clone(), problem, resources }
}

/// After a cancel: returns once Puppet has let go of the host, or after a few seconds.
pub async fn await_quiet(ssh: &Ssh, host: &Host) {
    if let Ok(mut command) = ssh.as_root(host, &format!("flock {ROOT}.lock true"), &[]) {
        let _ = tokio::time::timeout(Duration::from_secs(4), tool::run(&mut command)).await;
    }
}

async fn upload(ssh: &Ssh, host: &Host, bundle: &Bundle) -> Result<String> {
    let mut command = ssh.as_root(host, RECEIVE, &[ROOT.into()])?;
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let (stdin, stdout, stderr) = (child.stdin.take(), child.stdout.take(), child.stderr.take());
    let send = async {
        let mut stdin = stdin.ok_or(std::io::ErrorKind::BrokenPipe)?;
        stdin.write_all(&bundle.own[&host.name]).await?;
        tokio::io::copy(&mut tokio::fs::File::open(&bundle.common).await?, &mut stdin).await
    };
    let (mut folder, mut last_words) = (None, VecDeque::new());
    let read = tool::each_line(stdout, |line| folder = line.strip_prefix(MARK).map(String::from).or(folder.take()));
    // If sending fails, the other end has stopped, and says why.
    let (_, (), ()) = tokio::join!(send, read, tool::each_line(stderr, |line| echo(host, line, &mut last_words)));
    let is_done = child.wait().await?.success();
    folder.filter(|_| is_done).ok_or_else(|| Error::cannot("prepare the host")(Vec::from(last_words).join(" ")))
}

fn echo(host: &Host, line: &str, last_words: &mut VecDeque<String>) {
    tell!("{} | {line}", host.name);
    last_words.push_back(line.chars().take(300).collect());
    last_words.drain(..last_words.len().saturating_sub(2));
}

async fn run(ssh: &Ssh, host: &Host, bundle: &Bundle, count: usize) -> Result<Vec<Pass>> {
    let mut arguments = vec![ROOT.into(), upload(ssh, host, bundle).await?, count.to_string(), READ_REPORT.into()];
    arguments.extend(["puppet", "apply", "--detailed-exitcodes", "--color=false", "--report"].map(String::from));
    arguments.push(format!("--lastrunreport={ROOT}/report.yaml"));
    arguments.extend(bundle.arguments.clone());
    let mut child = ssh
        .as_root(host, APPLY, &arguments)?
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?;
    // Nothing is sent. The host takes the end of this stream, however it comes, for a cancel.
    let _lifeline = child.stdin.take();

    let (mut passes, mut last_words): (Vec<Pass>, _) = Default::default();
    let read = tool::each_line(child.stdout.take(), |line| {
        match (line.strip_prefix(MARK).and_then(|rest| rest.split_once(' ')), passes.last_mut()) {
            (Some(("pass", _)), _) => passes.push(Pass::default()),
            (Some(("exit", code)), Some(pass)) => pass.code = code.parse().ok(),
            (Some(("report", _)), Some(pass)) => pass.resources = Some(Vec::new()),
            (Some(("resource", json)), Some(Pass { resources: Some(resources), .. })) => {
                resources.extend(serde_json::from_str::<Event>(json))
            }
            _ if line.is_empty() => {}
            (_, pass) => {
                tell!("{} | {line}", host.name);
                if let (Some(pass), Some(error)) = (pass, line.strip_prefix("Error: ")) {
                    pass.first_error.get_or_insert_with(|| without_root(error).chars().take(500).collect());
                }
            }
        }
    });
    tokio::join!(read, tool::each_line(child.stderr.take(), |line| echo(host, line, &mut last_words)));
    let is_whole = child.wait().await?.success() && passes.last().is_some_and(|pass| pass.code.is_some());
    if is_whole {
        Ok(passes)
    } else {
        Err(Error::Failed(format!("the apply broke off: {}", Vec::from(last_words).join(" "))))
    }
}

fn without_root(text: &str) -> String {
    text.replace(&format!("{ROOT}/environments/production/"), "").replace(&format!("{ROOT}/"), "")
}

/// Only the exit codes 0 and 2 pass, and on a second pass only 0.
fn judge(passes: Vec<Pass>) -> (Option<String>, Vec<Resource>) {
    let (mut problem, mut all) = (None, Vec::new());
    for (index, pass) in passes.into_iter().enumerate() {
        let has_report = pass.resources.is_some();
        let resource = |event: Event| Resource {
            name: event.resource,
            effect: if index > 0 && event.effect == Effect::Changed { Effect::ChangedAgain } else { event.effect },
            message: without_root(&event.message).chars().take(500).collect(),
            place: event.file.zip(event.line).map(|(file, line)| format!("{}:{line}", without_root(&file))),
        };
        let resources: Vec<Resource> = pass.resources.into_iter().flatten().map(resource).collect();
        let with =
            |effect| resources.iter().filter(move |resource| resource.effect == effect).map(|resource| &resource.name);
        problem = match pass.code.unwrap_or(-1) {
            2 if index > 0 => {
                Some(format!("not idempotent: a second run changed {}", listed(with(Effect::ChangedAgain))))
            }
            0 | 2 if has_report => None,
            0 | 2 => Some("Puppet's report could not be read".into()),
            _ if with(Effect::Failed).next().is_some() => Some(format!("{} failed", listed(with(Effect::Failed)))),
            code => Some(pass.first_error.unwrap_or_else(|| format!("Puppet exited with code {code}"))),
        };
        all.extend(resources);
    }
    (problem, all)
}
