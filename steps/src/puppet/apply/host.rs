//! Applies a bundle to one host.

use std::collections::VecDeque;
use std::process::Stdio;
use std::time::Duration;

use pipeline_core::fleet::Host;
use pipeline_core::reports::{AppliedHost, Effect, Resource};
use pipeline_core::text::wording::{cut, listed};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use tokio::io::AsyncWriteExt;

use super::Options;
use super::bundle::Bundle;
use crate::error::{Error, Result};
use crate::hosts::Ssh;
use crate::puppet::deployment::ROOT;
use crate::tool;

const RECEIVE: &str = concat!(include_str!("../install.sh"), include_str!("receive.sh"));
const APPLY: &str =
    concat!(include_str!("../install.sh"), include_str!("../../hosts/lifeline.sh"), include_str!("apply.sh"));

/// Starts the lines that are meant for us rather than for the log. apply.sh and ruby/apply.rb print them.
const MARK: &str = "pipeline-apply:";

/// One `puppet apply`.
#[derive(Default)]
struct Pass {
    code: Option<i32>,
    /// `None` if Puppet made no report, as after a compile error.
    resources: Option<Vec<Resource>>,
    /// Why Puppet applied nothing.
    problem: Option<String>,
    first_error: Option<String>,
    warnings: Vec<String>,
    facts: Option<Map<String, Value>>,
    classes: Vec<String>,
}

pub struct Outcome {
    pub report: AppliedHost,
    /// `None` if no catalog was compiled.
    pub facts: Option<Map<String, Value>>,
    /// The classes of `parameters` that are in the catalog.
    pub classes: Vec<String>,
}

impl Outcome {
    pub fn failed(host: &Host, problem: String) -> Self {
        let report = AppliedHost {
            host: host.name.clone(),
            problem: Some(problem),
            resources: Vec::new(),
            warnings: Vec::new(),
        };
        Self { report, facts: None, classes: Vec::new() }
    }
}

pub async fn apply(ssh: &Ssh, host: &Host, bundle: &Bundle, options: &Options) -> Outcome {
    match run(ssh, host, bundle, options).await {
        Ok(passes) => judge(host, passes, options),
        Err(error) => Outcome::failed(host, error.to_string()),
    }
}

/// After a cancel: returns once Puppet has let go of the host, or after a few seconds.
pub async fn await_quiet(ssh: &Ssh, host: &Host) {
    if let Ok(mut command) = ssh.as_root(host, &format!("flock {ROOT}.lock true"), &[]) {
        let _ = tokio::time::timeout(Duration::from_secs(4), tool::run(&mut command)).await;
    }
}

async fn upload(ssh: &Ssh, host: &Host, bundle: &Bundle, options: &Options) -> Result<String> {
    let install = options.install.clone();
    let mut command =
        ssh.as_root(host, RECEIVE, &[ROOT.into(), install.package, install.version, install.repository])?;
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let stdin = child.stdin.take();
    let stdout = child.stdout.take();
    let stderr = child.stderr.take();
    let send = async {
        let mut stdin = stdin.ok_or(std::io::ErrorKind::BrokenPipe)?;
        stdin.write_all(&bundle.hosts[&host.name].entries).await?;
        tokio::io::copy(&mut tokio::fs::File::open(&bundle.common).await?, &mut stdin).await
    };
    let mut folder = None;
    let mut last_words = VecDeque::new();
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

async fn run(ssh: &Ssh, host: &Host, bundle: &Bundle, options: &Options) -> Result<Vec<Pass>> {
    let count = if options.idempotent && options.noop != Some(true) { 2 } else { 1 };
    let incoming = upload(ssh, host, bundle, options).await?;
    let mut arguments = vec![ROOT.into(), incoming, count.to_string(), options.install.package.clone()];
    arguments.extend(["apply", "--detailed-exitcodes", "--color=false"].map(String::from));
    arguments.push(format!("--lastrunreport={ROOT}/report.yaml"));
    arguments.extend(bundle.hosts[&host.name].arguments.clone());
    let mut child = ssh
        .as_root(host, APPLY, &arguments)?
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?;
    // The key goes this way, so that it is on no command line and on no disk. The host takes the end of this stream,
    // however it comes, for a cancel. If sending fails, the other end has stopped, and says why.
    let mut lifeline = child.stdin.take();
    if let Some(lifeline) = &mut lifeline {
        let _ = lifeline.write_all(format!("{}\n", bundle.eyaml_key.expose()).as_bytes()).await;
    }

    let mut passes: Vec<Pass> = Vec::new();
    let mut last_words = Default::default();
    let mut is_marked_line_cut = false;
    let read = tool::each_line(child.stdout.take(), |line| {
        let marked = line.strip_prefix(MARK).and_then(|rest| rest.split_once(' '));
        let is_rest_of_marked = std::mem::replace(&mut is_marked_line_cut, false);
        is_marked_line_cut = (marked.is_some() || is_rest_of_marked) && line.len() as u64 >= tool::MAX_LINE;
        match (marked, passes.last_mut()) {
            // A pass is repeated after a missing package has been installed.
            (Some(("pass", number)), _) => {
                passes.truncate(number.parse::<usize>().unwrap_or(1).saturating_sub(1));
                passes.push(Pass::default());
            }
            (Some((kind, json)), Some(pass)) => pass.note(kind, json),
            _ if line.is_empty() || is_rest_of_marked => {}
            (_, pass) => {
                tell!("{} | {line}", host.name);
                if let (Some(pass), Some(error)) = (pass, line.strip_prefix("Error: ")) {
                    let code = format!("{ROOT}/environments/{}/", bundle.environment);
                    pass.first_error.get_or_insert_with(|| error.replace(&code, "").replace(&format!("{ROOT}/"), ""));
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

impl Pass {
    fn note(&mut self, kind: &str, json: &str) {
        fn read<T: DeserializeOwned>(json: &str) -> Option<T> {
            serde_json::from_str(json).ok()
        }
        match kind {
            "exit" => self.code = read(json),
            "report" => self.resources = Some(Vec::new()),
            "resource" => self.resources.iter_mut().for_each(|resources| resources.extend(read::<Resource>(json))),
            "problem" => self.problem = read(json),
            "warning" => self.warnings.extend(read::<String>(json)),
            "facts" => self.facts = read(json),
            "classes" => self.classes = read(json).unwrap_or_default(),
            _ => {}
        }
    }
}

/// Only the exit codes 0 and 2 pass, and on a second pass only 0.
fn judge(host: &Host, mut passes: Vec<Pass>, options: &Options) -> Outcome {
    let mut problem = None;
    let mut all = Vec::new();
    for (index, pass) in passes.iter_mut().enumerate() {
        let has_report = pass.resources.is_some();
        let mut resources = pass.resources.take().unwrap_or_default();
        if index > 0 {
            resources.retain(|resource| resource.effect != Effect::Pending);
            let changed = resources.iter_mut().filter(|resource| resource.effect == Effect::Changed);
            changed.for_each(|resource| resource.effect = Effect::ChangedAgain);
        }
        let with = |effect| names_with(&resources, effect);
        problem = match pass.code.unwrap_or(-1) {
            2 if index > 0 => {
                Some(format!("not idempotent: a second run changed {}", listed(with(Effect::ChangedAgain))))
            }
            0 | 2 if has_report => None,
            0 | 2 => Some("Puppet made no report".into()),
            _ if pass.problem.is_some() => pass.problem.take(),
            _ if !with(Effect::Failed).is_empty() => Some(format!("{} failed", listed(with(Effect::Failed)))),
            code => Some(pass.first_error.take().unwrap_or_else(|| format!("Puppet exited with code {code}"))),
        };
        all.extend(resources);
    }
    all.sort_by_key(|resource| resource.effect);

    let Pass { mut warnings, facts, classes, .. } = passes.into_iter().next().unwrap_or_default();
    let pending = names_with(&all, Effect::Pending);
    if options.noop != Some(true) && !pending.is_empty() {
        warnings.push(format!("the code sets `noop`, so Puppet did not change {}", listed(pending)));
    }
    let problem = problem.map(|problem| cut(&problem, 1000));
    Outcome { report: AppliedHost { host: host.name.clone(), problem, resources: all, warnings }, facts, classes }
}

fn names_with(resources: &[Resource], effect: Effect) -> Vec<&String> {
    resources.iter().filter(|resource| resource.effect == effect).map(|resource| &resource.name).collect()
}
