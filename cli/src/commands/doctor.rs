//! `doctor`: whether this machine can reach its server, and has what a pipeline needs.

use std::path::{Path, PathBuf};
use std::time::Duration;

use console::style;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use pipeline_core::access::Role;
use pipeline_core::api::{self, CheckForge, ForgeCheck, Pipeline, Pipelines, Ready, Runners, Whoami};
use pipeline_core::definition::built_in::{BuiltIn, Kind};
use pipeline_core::definition::{Definition, Stage};
use pipeline_core::fleet::ProviderKind;
use pipeline_core::text::wording::counted;
use pipeline_core::text::wording::root_cause;
use pipeline_core::time::rounded;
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

const PROBE_TIMEOUT: Duration = Duration::from_secs(30);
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
    fn passed(name: &'static str, detail: impl ToString) -> Self {
        Self { name, verdict: Verdict::Ok, detail: detail.to_string() }
    }

    /// It is a problem only if the thing is needed.
    fn failed(name: &'static str, is_needed: bool, detail: impl ToString) -> Self {
        Self { name, verdict: if is_needed { Verdict::Problem } else { Verdict::Note }, detail: detail.to_string() }
    }
}

#[derive(Debug, thiserror::Error)]
enum ProbeError<E> {
    #[error("no answer within {}", rounded(PROBE_TIMEOUT))]
    TimedOut,
    #[error("{0}")]
    Failed(E),
}

async fn in_time<T, E>(work: impl Future<Output = Result<T, E>>) -> Result<T, ProbeError<E>> {
    tokio::time::timeout(PROBE_TIMEOUT, work).await.map_err(|_| ProbeError::TimedOut)?.map_err(ProbeError::Failed)
}

pub async fn run(Doctor { file, format }: Doctor) -> Result {
    let file = file.or(Some(PathBuf::from(pipeline_core::language::DEFAULT_FILE)).filter(|file| file.exists()));
    let mut checks = Vec::new();
    let mut definition = Definition::default();
    let mut tree = PathBuf::new();
    if let Some(file) = file.as_deref().map(PipelineFile::read).transpose()? {
        match file.check()? {
            Ok((parsed, _)) => {
                checks.push(Check::passed("pipeline", format!("{} is valid", file.shown)));
                definition = parsed;
            }
            Err(_) => {
                let detail = format!("{0} is invalid; `pipeline validate {0}` says why", file.shown);
                checks.push(Check::failed("pipeline", true, detail));
            }
        }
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

/// A missing server is a problem only if the user has named one.
async fn server() -> Result<Vec<Check>> {
    let client = Client::from_environment()?;
    let is_named = saved_login::names_a_server()?;
    let ready: Ready = match in_time(client.0.json(client.0.request(Method::GET, "/readyz"))).await {
        Ok(ready) => ready,
        Err(why) => return Ok(vec![Check::failed("server", is_named, why)]),
    };
    let own = env!("CARGO_PKG_VERSION");
    let skew = now().since(ready.now).max(ready.now.since(now()));
    let mut checks =
        vec![Check::passed("server", format!("{} is ready, at version {}", client.0.url(), ready.version))];
    if ready.version != own {
        checks.push(Check::failed(
            "version",
            false,
            format!("this binary is {own}; a runner should have the server's"),
        ));
    }
    if skew > MAX_SKEW {
        checks.push(Check::failed("clock", false, format!("it is {} off the server's", rounded(skew))));
    }

    let who = in_time(client.get::<Whoami>("/whoami")).await;
    checks.push(match &who {
        Ok(who) => Check::passed("token", format!("{} ({})", who.name, who.rights)),
        // Only a good token is told what it may not do.
        Err(ProbeError::Failed(CallError::Refused { status: StatusCode::FORBIDDEN, body })) => {
            Check::passed("token", format!("it is good, and {}", body.error))
        }
        Err(ProbeError::Failed(error)) => {
            Check::failed("token", true, format!("{error}; set PIPELINE_TOKEN, or run `pipeline login`"))
        }
        Err(late) => Check::failed("token", true, late),
    });
    if let Ok(who) = &who {
        checks.extend(forges(&client, who.rights.has(Role::Admin)).await);
    }
    if who.is_ok_and(|who| who.rights.has(Role::Viewer)) {
        let runners = in_time(client.get::<Runners>("/runners")).await;
        checks.push(match runners.map(|it| it.runners.iter().filter(|it| it.online).count()) {
            Ok(0) => Check::failed("runners", false, "none is online, so stages would wait; start `pipeline runner`"),
            Ok(count) => Check::passed("runners", format!("{count} online")),
            Err(error) => Check::failed("runners", false, error),
        });
    }
    Ok(checks)
}

/// For an admin the server asks each forge. Others see what the forge said last.
async fn forges(client: &Client, is_admin: bool) -> Vec<Check> {
    let Ok(Pipelines { pipelines, .. }) = in_time(client.get("/pipelines")).await else { return Vec::new() };
    let check = async |Pipeline { name, forge, trouble, .. }: Pipeline| {
        let source = trouble.map(|trouble| Check::failed("source", false, format!("{name}: {trouble}")));
        let Some(forge) = forge else { return [source, None] };
        let mut is_refused = forge.token_problem.is_some();
        let mut problem = forge.token_problem.clone();
        let path = format!("{}/forge/check", api::pipeline_path(&name));
        if is_admin && let Ok(asked) = in_time(client.post::<ForgeCheck>(&path, &CheckForge::default())).await {
            is_refused = asked.is_refused;
            problem = asked.status_problem;
        }
        let help = format!("; replace the credentials with `pipeline forge {name} {}`", forge.options_to_replace());
        let forge = match problem {
            Some(problem) if is_refused => Check::failed("forge", true, format!("{name}: {problem}{help}")),
            Some(problem) => Check::failed("forge", false, format!("{name}: {problem}")),
            None => Check::passed("forge", format!("{name} reports on {}", forge.repository)),
        };
        [source, Some(forge)]
    };
    let checks: Vec<_> = stream::iter(pipelines).map(check).buffered(8).collect().await;
    checks.into_iter().flatten().flatten().collect()
}

async fn check_tool(tool: Tool, is_needed: bool) -> Check {
    let mut command = match tool.command() {
        Ok(command) => command,
        Err(error) => return Check::failed(tool.name, is_needed, error),
    };
    let asking = match tool {
        tool::SSH => "-V",
        tool::R10K => "version",
        _ => "--version",
    };
    let output = match in_time(command.arg(asking).output()).await {
        Ok(output) => output,
        Err(error) => return Check::failed(tool.name, is_needed, error),
    };
    let said =
        String::from_utf8_lossy(if output.stdout.is_empty() { &output.stderr } else { &output.stdout }).into_owned();
    let line = said.lines().next().unwrap_or_default().trim().to_owned();
    if output.status.success() {
        Check::passed(tool.name, line)
    } else {
        Check::failed(tool.name, is_needed, format!("it is installed, and fails: {line}"))
    }
}

async fn tools(definition: &Definition, tree: &Path) -> Vec<Check> {
    let steps = || {
        definition
            .stages
            .iter()
            .flat_map(|stage| stage.steps.iter().filter_map(move |step| Some((stage, step.built_in()?))))
    };
    let needed: Vec<Tool> = steps().flat_map(|(stage, step)| needed_by(stage, step, tree)).chain([tool::GIT]).collect();
    let needs_engine =
        definition.stages.iter().any(|stage| stage.container.is_some() || stage.step_images().next().is_some())
            || steps()
                .any(|(_, step)| step.text("provider").and_then(ProviderKind::named) == Some(ProviderKind::Docker));
    let all = [tool::GIT, tool::SSH, tool::PUPPET, tool::PUPPET_LINT, tool::R10K, tool::CUCUMBER, tool::BEHAVE];
    let checks = join_all(all.map(|tool| check_tool(tool, needed.contains(&tool))));
    let (checks, engine) = tokio::join!(checks, in_time(engine_version()));
    let engine = match engine {
        Ok(version) => Check::passed("docker", format!("engine {version}")),
        Err(ProbeError::Failed(error)) => {
            Check::failed("docker", needs_engine, format!("no engine answers this user: {}", root_cause(&error)))
        }
        Err(late) => Check::failed("docker", needs_engine, format!("no engine answers this user: {late}")),
    };
    checks.into_iter().chain([engine]).collect()
}

fn needed_by(stage: &Stage, step: &BuiltIn, tree: &Path) -> Vec<Tool> {
    let folder = tree.join(stage.path_from_top(step.text("path").unwrap_or(".")));
    let has_usual_puppetfile =
        folder.join("Puppetfile").exists() && (step.text("path").is_some() || step.fleet().is_none());
    let r10k = (step.text("puppetfile").is_some() || has_usual_puppetfile).then_some(tool::R10K);
    match step.kind {
        Kind::PuppetCheck if step.text("lint") == Some("false") => vec![tool::PUPPET],
        Kind::PuppetCheck => vec![tool::PUPPET, tool::PUPPET_LINT],
        Kind::PuppetCompile | Kind::PuppetDiff => [tool::PUPPET].into_iter().chain(r10k).collect(),
        Kind::PuppetApply => [tool::SSH].into_iter().chain(r10k).collect(),
        Kind::Provision => vec![tool::SSH],
        Kind::Topology if step.changes_topology() => vec![tool::SSH],
        Kind::Features if step.text("command").is_none() => {
            let folder = tree.join(stage.path_from_top(step.text("path").unwrap_or("features")));
            vec![pipeline_steps::features::tool_for(step.text("tool"), &folder)]
        }
        _ => Vec::new(),
    }
}
