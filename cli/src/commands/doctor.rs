//! `doctor`: whether this machine can reach its server, and has what a pipeline needs.

use std::path::{Path, PathBuf};
use std::time::Duration;

use console::style;
use futures_util::future::join_all;
use pipeline_core::access::Role;
use pipeline_core::api::{Ready, Runners, Whoami};
use pipeline_core::built_in::{BuiltIn, Kind};
use pipeline_core::definition::{Definition, Stage};
use pipeline_core::time::rounded;
use pipeline_core::wording::counted;
use pipeline_runner::containers::engine_version;
use pipeline_runner::http::CallError;
use pipeline_steps::tool::{self, Tool};
use reqwest::{Method, StatusCode};
use serde::Serialize;
use serde_json::json;

use super::pipelines::PipelineFile;
use crate::arguments::Doctor;
use crate::client::Client;
use crate::failure::{Failure, NOT_PASSED, Result};
use crate::saved_login;
use crate::terminal::{now, padded, say_json};

const PATIENCE: Duration = Duration::from_secs(30);
const MAX_SKEW: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Ok,
    /// It is missing or odd, and nothing is known to need it.
    Note,
    Problem,
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    verdict: Verdict,
    detail: String,
}

impl Check {
    fn of(name: &'static str, is_needed: bool, found: Result<String, String>) -> Self {
        match found {
            Ok(detail) => Self { name, verdict: Verdict::Ok, detail },
            Err(detail) => Self { name, verdict: if is_needed { Verdict::Problem } else { Verdict::Note }, detail },
        }
    }
}

async fn in_time<T, E: ToString>(work: impl Future<Output = Result<T, E>>) -> Result<T, String> {
    let done =
        tokio::time::timeout(PATIENCE, work).await.map_err(|_| format!("no answer within {}", rounded(PATIENCE)))?;
    done.map_err(|error| error.to_string())
}

pub async fn run(Doctor { file, format }: Doctor) -> Result {
    let file = file.or(Some(PathBuf::from(pipeline_core::language::DEFAULT_FILE)).filter(|file| file.exists()));
    let (mut checks, mut definition, mut tree) = (Vec::new(), Definition::default(), PathBuf::new());
    if let Some(file) = file.as_deref().map(PipelineFile::read).transpose()? {
        let parsed = file.check()?.map_err(|_| format!("{0} is invalid; `pipeline validate {0}` says why", file.shown));
        checks.push(Check::of(
            "pipeline",
            true,
            parsed.as_ref().map(|_| format!("{} is valid", file.shown)).map_err(String::clone),
        ));
        definition = parsed.unwrap_or_default();
        tree = file.working_tree(&definition);
    }
    let (of_server, of_tools) = tokio::join!(server(), tools(&definition, &tree));
    checks.extend(of_server?.into_iter().chain(of_tools));

    let problems = checks.iter().filter(|check| check.verdict == Verdict::Problem).count();
    if format.json {
        say_json(&json!({ "ok": problems == 0, "checks": checks }))?;
    }
    for Check { name, verdict, detail } in checks.iter().filter(|_| !format.json) {
        let mark = match verdict {
            Verdict::Ok => style("✓").green(),
            Verdict::Note => style("-").dim(),
            Verdict::Problem => style("✗").red().bold(),
        };
        say!("{mark} {} {detail}", padded(name, 12));
    }
    if problems == 0 {
        Ok(())
    } else {
        Err(Failure::Say(NOT_PASSED, format!("found {}", counted(problems, "problem"))))
    }
}

/// Who has named no server may well work without one.
async fn server() -> Result<Vec<Check>> {
    let (client, is_named) = (Client::from_environment()?, saved_login::names_a_server()?);
    let ready: Ready = match in_time(client.0.json(client.0.request(Method::GET, "/readyz"))).await {
        Ok(ready) => ready,
        Err(why) => return Ok(vec![Check::of("server", is_named, Err(why))]),
    };
    let (own, skew) = (env!("CARGO_PKG_VERSION"), now().since(ready.now).max(ready.now.since(now())));
    let mut checks =
        vec![Check::of("server", true, Ok(format!("{} is ready, at version {}", client.0.url(), ready.version)))];
    checks.extend(
        (ready.version != own).then(|| {
            Check::of("version", false, Err(format!("this binary is {own}; a runner should have the server's")))
        }),
    );
    checks.extend(
        (skew > MAX_SKEW).then(|| Check::of("clock", false, Err(format!("it is {} off the server's", rounded(skew))))),
    );

    let who = match in_time(async { Ok::<_, String>(client.get::<Whoami>("/whoami").await) }).await {
        Ok(Ok(who)) => Ok(who),
        // Only a good token is told what it may not do.
        Ok(Err(CallError::Refused { status, body })) if status == StatusCode::FORBIDDEN => {
            checks.push(Check::of("token", true, Ok(format!("it is good, and {}", body.error))));
            return Ok(checks);
        }
        Ok(Err(error)) => Err(format!("{error}; set PIPELINE_TOKEN, or run `pipeline login`")),
        Err(late) => Err(late),
    };
    let sees_runners = who.as_ref().is_ok_and(|who| who.rights.has(Role::Viewer));
    checks.push(Check::of("token", true, who.map(|who| format!("{} ({})", who.name, who.rights))));
    if sees_runners {
        let online =
            in_time(client.get::<Runners>("/runners")).await.map(|it| it.runners.iter().filter(|it| it.online).count());
        let none = || "none is online, so stages would wait; start `pipeline runner`".to_owned();
        checks.push(Check::of(
            "runners",
            false,
            online.and_then(|count| (count > 0).then(|| format!("{count} online")).ok_or_else(none)),
        ));
    }
    Ok(checks)
}

async fn version(tool: Tool) -> Result<String, String> {
    let mut command = tool.command().map_err(|error| error.to_string())?;
    let asking = match tool {
        tool::SSH => "-V",
        tool::R10K => "version",
        _ => "--version",
    };
    let output = in_time(command.arg(asking).output()).await?;
    let said =
        String::from_utf8_lossy(if output.stdout.is_empty() { &output.stderr } else { &output.stdout }).into_owned();
    let line = said.lines().next().unwrap_or_default().trim().to_owned();
    if output.status.success() { Ok(line) } else { Err(format!("it is installed, and fails: {line}")) }
}

async fn tools(definition: &Definition, tree: &Path) -> Vec<Check> {
    let steps = || {
        definition
            .stages
            .iter()
            .flat_map(|stage| stage.steps.iter().filter_map(move |step| Some((stage, step.built_in()?))))
    };
    let needed: Vec<Tool> = steps().flat_map(|(stage, step)| needed_by(stage, step, tree)).chain([tool::GIT]).collect();
    let needs_engine = definition.stages.iter().any(|stage| stage.container.is_some())
        || steps().any(|(_, step)| step.text("provider") == Some("docker"));
    let all = [tool::GIT, tool::SSH, tool::PUPPET, tool::PUPPET_LINT, tool::R10K, tool::CUCUMBER, tool::BEHAVE];
    let checks = join_all(all.map(async |tool| Check::of(tool.name, needed.contains(&tool), version(tool).await)));
    let (checks, engine) = tokio::join!(checks, in_time(engine_version()));
    let engine =
        engine.map(|version| format!("engine {version}")).map_err(|why| format!("no engine answers this user: {why}"));
    checks.into_iter().chain([Check::of("docker", needs_engine, engine)]).collect()
}

fn needed_by(stage: &Stage, step: &BuiltIn, tree: &Path) -> Vec<Tool> {
    match step.kind {
        Kind::PuppetCheck if step.text("lint") == Some("false") => vec![tool::PUPPET],
        Kind::PuppetCheck => vec![tool::PUPPET, tool::PUPPET_LINT],
        Kind::PuppetApply if step.text("puppetfile").is_some() => vec![tool::SSH, tool::R10K],
        Kind::PuppetApply | Kind::Provision => vec![tool::SSH],
        Kind::Topology if step.changes_topology() => vec![tool::SSH],
        Kind::Features if step.text("command").is_none() => {
            let folder = tree.join(stage.path_from_top(step.text("path").unwrap_or("features")));
            vec![pipeline_steps::features::tool_for(step.text("tool"), &folder)]
        }
        _ => Vec::new(),
    }
}
