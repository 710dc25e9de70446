//! `features`: tests a fleet from the outside.
//!
//! The tools exit with 0 when they have run nothing, and Cucumber also when steps are undefined. So
//! the exit code alone never passes: some scenario must be seen to have run.

mod junit;

use std::path::{Path, PathBuf};
use std::process::Stdio;

use pipeline_core::formats::shebang::Interpreter;
use pipeline_core::protocol::step_socket::Request;
use pipeline_core::reports::{Features, StepReport};
use pipeline_core::text::wording::counted;
use serde::Deserialize;
use tokio::process::Command;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::{hosts, tool};

/// Names the folder in which a `command` leaves JUnit XML.
const JUNIT_VARIABLE: &str = "PIPELINE_JUNIT";
const MAX_REPORTED: usize = 500;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Options {
    pub fleet: Option<String>,
    pub path: Option<PathBuf>,
    /// `cucumber` or `behave`. By default behave, if the steps are in Python.
    pub tool: Option<String>,
    pub arguments: Vec<String>,
    /// A script to run in place of either.
    pub command: Option<String>,
    /// Where to leave the JUnit XML. In a stage the server keeps it.
    #[serde(skip)]
    pub junit: Option<PathBuf>,
}

/// What a tool's own summary says, such as `2 scenarios (1 undefined, 1 passed)`.
#[derive(Default)]
struct Summary {
    passed: Option<usize>,
    has_failed: bool,
    has_undefined: bool,
}

impl Summary {
    fn read(&mut self, line: &str) {
        let line = anstream::adapter::strip_str(line).to_string();
        let words: Vec<&str> =
            line.split(|c: char| c.is_whitespace() || "(),".contains(c)).filter(|word| !word.is_empty()).collect();
        let [total, subject, rest @ ..] = &words[..] else { return };
        let (Ok(total), subject @ ("scenario" | "step")) = (total.parse(), subject.trim_end_matches('s')) else {
            return;
        };
        let count = |what: &str| {
            rest.windows(2).find(|pair| pair[1] == what).and_then(|pair| pair[0].parse().ok()).unwrap_or(0)
        };
        self.has_undefined |= count("undefined") > 0;
        self.has_failed |= ["failed", "error", "ambiguous", "pending"].into_iter().any(|what| count(what) > 0);
        if subject == "scenario" {
            // behave writes `2 scenarios passed, 0 failed`.
            *self.passed.get_or_insert(0) += if rest.first() == Some(&"passed") { total } else { count("passed") };
        }
    }
}

pub async fn run(context: &Context, options: &Options) -> Result {
    let scratch = context.scratch()?;
    let results = scratch.path();
    let script_folder = context.scratch()?;
    let mut command = command(options, script_folder.path(), results)?;
    if let Some(name) = &options.fleet {
        let fleet = hosts::ready(context, name).await?.fleet;
        let addresses: Vec<&str> = fleet.hosts.iter().map(|host| host.address.as_str()).collect();
        command
            .envs(fleet.variables())
            .env("FLEET_HOSTS", addresses.join(" "))
            .env("SKEWER_HOST", addresses.first().unwrap_or(&""));
    }
    let mut summary = Summary::default();
    let run = async {
        let mut child = command
            .env(JUNIT_VARIABLE, results)
            .stdout(Stdio::piped())
            .spawn()
            .map_err(Error::cannot("run the features"))?;
        let output = child.stdout.take();
        let echo = tool::each_line(output, |line| {
            tell!("{line}");
            summary.read(line);
        });
        // A process that the features leave behind may hold the pipe open for ever.
        let mut echo = std::pin::pin!(echo);
        tokio::select! {
            () = &mut echo => {}
            _ = child.wait() => drop(tokio::time::timeout(std::time::Duration::from_secs(2), echo).await),
        }
        Ok(child.wait().await?)
    };
    let status = context.unless_stopped(run).await?;

    let files = junit::files(results);
    let mut report = Features::default();
    let read = files.iter().try_for_each(|file| junit::add(file, &mut report));
    let verdict = read.and_then(|()| verdict(status, &report, &summary, !files.is_empty()));
    for (folder, file) in options.junit.iter().flat_map(|folder| files.iter().map(move |file| (folder, file))) {
        std::fs::create_dir_all(folder)?;
        std::fs::copy(file, folder.join(file.file_name().unwrap_or_default()))?;
    }
    if !files.is_empty() {
        report.failures.truncate(MAX_REPORTED);
        let request = Request::Report { report: StepReport::Features(report), junit: Some(results.into()) };
        if context.ask(request).await? == Some(true) && !summary.has_undefined && status.code() == Some(1) {
            tell!("Only quarantined scenarios failed, so the stage goes on");
            return Ok(());
        }
    }
    verdict
}

/// The folder whose step definitions serve the features in `folder`: the nearest that has any, up to `features`.
fn steps_folder(folder: &Path) -> &Path {
    let has_steps =
        |above: &&Path| ["step_definitions", "support", "steps"].iter().any(|name| above.join(name).is_dir());
    // Cucumber loads all Ruby under `features`, wherever in it the features lie.
    let top = folder.ancestors().find(|above| above.ends_with("features"));
    let has_ruby = |above: &&Path| {
        let mut files = walkdir::WalkDir::new(above).into_iter().flatten();
        files.any(|file| file.path().extension().is_some_and(|end| end == "rb"))
    };
    let below_top =
        folder.ancestors().take_while(|above| top.map_or(above.file_name().is_some(), |top| above.starts_with(top)));
    let has_shared_ruby = |top: &&Path| top.join("step_definitions").is_dir() || top.join("support").is_dir();
    let nearest = || below_top.into_iter().find(|above| has_steps(above) || (top.is_some() && has_ruby(above)));
    top.filter(has_shared_ruby).or_else(nearest).unwrap_or(folder)
}

/// The one that is named, or else the one in whose language the folder's steps are.
pub fn tool_for(named: Option<&str>, folder: &Path) -> tool::Tool {
    let has_python = |folder: &Path| {
        let mut steps = folder.join("steps").read_dir().into_iter().flatten().flatten();
        steps.any(|file| file.path().extension().is_some_and(|end| end == "py"))
    };
    let is_python = has_python(folder) || has_python(steps_folder(folder));
    if named.map_or(is_python, |tool| tool == "behave") { tool::BEHAVE } else { tool::CUCUMBER }
}

fn command(options: &Options, script_folder: &Path, results: &Path) -> Result<Command> {
    if let Some(script) = &options.command {
        let mut shell = tool::command(Path::new("/bin/sh"));
        match Interpreter::of(script) {
            Some(interpreter) => {
                let file = script_folder.join("command");
                std::fs::write(&file, script.trim_start())?;
                shell.args(interpreter.arguments_for_sh(file.to_string_lossy().into()))
            }
            None => shell.args(["-e", "-c", script]),
        };
        shell.current_dir(options.path.as_deref().unwrap_or(Path::new(".")));
        return Ok(shell);
    }
    let path = Path::new(".").join(options.path.as_deref().unwrap_or(Path::new("features")));
    if !path.exists() {
        return Err(Error::Refused(format!("there are no features at {}", path.display())));
    }
    let folder = if path.is_dir() { &path } else { path.parent().unwrap_or(&path) };
    let tool = tool_for(options.tool.as_deref(), folder);
    let mut command = tool.command()?;
    if tool == tool::BEHAVE {
        command.args(["--no-color", "--format", "pretty", "--junit", "--junit-directory"]).arg(results);
    } else {
        command
            .args(["--strict", "--no-color", "--format", "pretty", "--format", "junit", "--out"])
            .arg(results)
            .arg("--require")
            .arg(steps_folder(folder));
    }
    command.args(&options.arguments).arg(path);
    Ok(command)
}

fn verdict(status: std::process::ExitStatus, report: &Features, summary: &Summary, has_junit: bool) -> Result {
    let fail = |reason: String| Err(Error::Failed(reason));
    let ran = if has_junit { Some(report.passed) } else { summary.passed };
    match (&report.failures[..], ran) {
        _ if summary.has_undefined => fail("a step is undefined".into()),
        ([only], _) => fail(format!("the scenario `{}` failed", only.name)),
        ([first, others @ ..], _) => {
            fail(format!("the scenario `{}` and {} failed", first.name, counted(others.len(), "other")))
        }
        _ if summary.has_failed => fail("a scenario failed".into()),
        _ if !status.success() => fail(format!("the features did not pass ({status})")),
        (_, Some(0)) => fail("no scenario was run".into()),
        // Cucumber writes an undefined step into JUnit as a skipped case.
        _ if report.skipped > 0 && summary.passed.is_none() => fail(
            "a scenario was skipped, which may mean an undefined step; have the command print its summary too".into(),
        ),
        (_, None) => {
            fail(format!("no scenario was seen to run; have the command write JUnit XML into ${JUNIT_VARIABLE}"))
        }
        (_, Some(_)) => Ok(()),
    }
}
