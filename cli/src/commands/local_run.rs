//! `run`: a server and a runner of its own, in a scratch folder, for the length of one run.

use std::collections::BTreeMap;
use std::path::Path;

use pipeline_core::Variables;
use pipeline_core::api::{self, EnvironmentState, Run, SecretInfo, SetEnvironment, SetSecret};
use pipeline_core::dag::Plan;
use pipeline_core::definition::built_in::Kind;
use pipeline_core::definition::matrix::group_of;
use pipeline_core::definition::{Definition, Preset, Source, Step, TriggerEvent, When};
use pipeline_core::git::GitUrl;
use pipeline_core::run::{RunFacts, RunState, Status};
use pipeline_core::secret::Secret;
use pipeline_core::variables::Scope;
use pipeline_runner::Signals;
use pipeline_runner::http::Connection;
use pipeline_server::Server;
use pipeline_server::config::Config;
use pipeline_steps::{LocalRun, hosts};

use super::pipelines::PipelineFile;
use super::{processes, runs, steps};
use crate::client::Client;
use crate::failure::{Failure, NOT_PASSED, Result};
use crate::signals::Interrupts;
use crate::simulation::{self, Simulated};
use crate::{arguments, local_data, local_settings, logging, progress, snapshot};

pub async fn run(arguments: arguments::Run) -> Result {
    // The server's background work is about breaks of earlier local runs, whose commits are gone.
    logging::start_as_variables_say("error,pipeline=warn,pipeline_server::services::keyed_tasks=error")?;
    let file = PipelineFile::read(&arguments.file)?;
    let definition = file.parse_and_warn()?;
    let interrupts = Interrupts::listen()?;
    let scratch =
        tempfile::Builder::new().prefix("pipeline-run-").tempdir().map_err(Failure::cannot("make a scratch folder"))?;
    let ended = run_in(scratch.path(), &file, definition.clone(), &arguments, interrupts).await;
    let _ = pipeline_runner::remove_tree(scratch.path());
    let destroyed = destroy_fleets(&definition, ended.as_ref().map(|run| run.params.clone()).unwrap_or_default()).await;
    progress::conclude(&ended?, arguments.choices.format.json).and(destroyed)
}

/// No server stays behind to do it later. Each gets the variables of the stage that made it.
async fn destroy_fleets(definition: &Definition, params: Variables) -> Result {
    if definition.stages.iter().all(|stage| stage.fleet_names().next().is_none()) {
        return Ok(());
    }
    let context = steps::context()?;
    let mut ended = Ok(());
    for local in hosts::local_fleets(&context)?.into_iter().filter(|local| local.run == Some(std::process::id())) {
        let makes_it = |step: &&Step| {
            step.built_in().is_some_and(|it| it.kind == Kind::Provision && it.fleet() == Some(&local.access.fleet.name))
        };
        let mut scope = Scope::default();
        scope.add_layer(&definition.env, &definition.expansions);
        scope.set(params.clone());
        if let Some((stage, step)) = definition.stages.iter().find_map(|it| Some((it, it.steps.iter().find(makes_it)?)))
        {
            scope.add_layer(&stage.env, &stage.expansions);
            scope.add_layer(&step.env, &step.options.expansions);
            let renamed = stage.secret_variables.iter().filter(|(_, variable)| !variable.is_file);
            scope.set(renamed.filter_map(|(name, it)| Some((name.clone(), std::env::var(&it.from).ok()?))).collect());
        }
        let variables = scope.resolver(&|name| std::env::var(name).ok()).all().unwrap_or_else(|_| scope.known_values());
        let mut destroy = tokio::process::Command::new("/proc/self/exe");
        destroy.args(["hosts", "destroy", &local.label]).envs(variables);
        if !destroy.status().await?.success() {
            ended = Err(Failure::Say(
                NOT_PASSED,
                format!("a fleet is still there; run `pipeline hosts destroy {}`", local.label),
            ));
        }
    }
    hosts::destroy_abandoned(&context).await?;
    ended
}

async fn run_in(
    scratch: &Path,
    file: &PipelineFile,
    mut definition: Definition,
    arguments: &arguments::Run,
    interrupts: Interrupts,
) -> Result<Run> {
    let tree = file.working_tree(&definition);
    pass_gates(&mut definition, &arguments.approve)?;
    match &mut definition.settings {
        Some(declared) => declared.own = local_settings::own_layer(&tree, declared, arguments.settings.as_deref())?,
        None if arguments.settings.is_some() => {
            return Err(Failure::new("--settings needs `settings` in the pipeline file"));
        }
        None => {}
    }
    let simulated = simulation::of(&arguments.simulation, &definition, &tree)?;
    let secrets = secrets(&definition, &tree, &arguments.choices, &simulated)?;
    // The scratch folder may lie inside the tree that is about to be copied.
    std::fs::write(scratch.join(".gitignore"), "*\n")?;
    let copy = scratch.join("source.git");
    snapshot::take(&tree, &copy)?;
    let is_given = arguments.simulation.git_ref.is_some() || simulated.cause.event == TriggerEvent::PullRequest;
    let git_ref = simulated.git_ref.filter(|_| is_given);
    git_ref.iter().try_for_each(|name| snapshot::name_commit(&copy, name))?;
    definition.simulated_cause = Some(simulated.cause);
    for repository in &mut definition.repositories {
        repository.git = repository.git.starting_from(file.path.parent().unwrap_or(&tree));
    }
    let kept = local_data::open(&tree, &definition);
    let local_run = LocalRun { pipeline: definition.name.clone(), process: std::process::id(), tree };
    definition.env.insert(LocalRun::VARIABLE.into(), serde_json::to_string(&local_run)?);
    definition.source = Some(Source { poll: None, ..Source::new(GitUrl::new(copy.to_string_lossy())) });
    // Nothing starts it but this command. A stage that needs an upstream artifact fails, and says so.
    (definition.schedules, definition.upstream, definition.escalation) = Default::default();
    definition.bisect = pipeline_core::definition::Allowance::Never;

    let data = kept.as_ref().map_or_else(|| scratch.join("data"), |kept| kept.data.clone());
    // The key goes with the scratch folder, so no secret outlasts the run.
    let secret_key_file = Some(scratch.join("secret-key"));
    let server =
        Server::start(Config { data, secret_key_file, listen: "127.0.0.1:0".into(), ..Config::default() }).await?;
    server.add(&definition).await?;
    let client = Client(Connection::new(&server.url(), Some(server.admin_token()), None)?);
    // One that was killed must not go on.
    let earlier: api::Runs = client.get(&format!("{}/runs?limit=1", api::pipeline_path(&definition.name))).await?;
    for run in earlier.runs.iter().filter(|run| !run.status.is_finished()) {
        runs::request_cancel(&client, &run.name(), true).await?;
    }
    let withheld =
        secrets.keys().cloned().chain(definition.stages.iter().flat_map(|stage| stage.secrets.clone())).collect();
    for name in definition.stages.iter().filter_map(|stage| stage.environment.as_deref()) {
        let rules = SetEnvironment { allow: [definition.name.clone()].into(), ..SetEnvironment::default() };
        client.put::<EnvironmentState>(&api::environment_path(name), &rules).await?;
    }
    for (name, value) in secrets {
        let path = format!("{}/secrets/{name}", api::pipeline_path(&definition.name));
        client.put::<SecretInfo>(&path, &SetSecret { value }).await?;
    }
    // This machine is the only one, so it offers whatever the stages ask for.
    let labels = definition.stages.iter().flat_map(|stage| stage.runs_on.clone()).collect();
    let signals = Signals::default();
    let runner =
        processes::built_in_runner(&server, labels, processes::default_local_slots(), withheld, signals.clone());
    let follow = async {
        let ended = follow(&client, &definition.name, git_ref, arguments, interrupts).await;
        signals.drain.cancel();
        signals.abort.cancel();
        Ok(ended)
    };
    let ended = tokio::try_join!(runner, follow);
    server.stop().await;
    ended?.1
}

/// Nobody else is there to approve, so a stage with a gate runs only if the command line names it.
fn pass_gates(definition: &mut Definition, approved: &[String]) -> Result {
    approved.iter().try_for_each(|name| definition.clone().aim_at(name).map(drop)).map_err(Failure::new)?;
    for stage in &mut definition.stages {
        if std::mem::take(&mut stage.needs_approval)
            && !approved.iter().any(|name| *name == stage.name || name == group_of(&stage.name))
        {
            stage.preset =
                Some(Preset::Skipped(format!("it needs an approval; give that with --approve {}", stage.name)));
        }
    }
    Ok(())
}

/// With no server to hold them, secrets come from variables of the same names.
fn secrets(
    definition: &Definition,
    tree: &Path,
    choices: &arguments::RunOptions,
    simulated: &Simulated,
) -> Result<BTreeMap<String, Secret>> {
    let mut settled = definition.clone();
    let mut params = definition.params.clone();
    params.extend(choices.params.iter().cloned());
    let facts =
        RunFacts { cause: &simulated.cause, git_ref: simulated.git_ref.as_deref(), commit: None, params: &params };
    settled.apply_conditions(facts, &Default::default());
    let target = choices.to.as_ref().map(|name| settled.aim_at(name)).transpose().map_err(Failure::new)?;
    let plan = Plan::new(settled).map_err(Failure::new)?;
    let forecast = RunState::forecast(&plan, target);
    let wanted = target.map(|target| pipeline_core::run::wanted(&plan, target));

    let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.trim().is_empty()).map(Secret::from);
    let mut secrets = BTreeMap::new();
    for (repository, name) in definition.repositories.iter().filter_map(|it| Some((&it.name, it.token.as_ref()?))) {
        let missing = || {
            Failure::new(format!("repository `{repository}` needs the secret `{name}`; set a variable of that name"))
        };
        secrets.insert(name.clone(), variable(name).ok_or_else(missing)?);
    }
    for (position, stage) in plan.definition.stages.iter().enumerate() {
        if stage.preset.is_some() || wanted.as_ref().is_some_and(|wanted| !wanted.contains(&position)) {
            continue;
        }
        let mut names = stage.secrets.clone();
        if forecast.stages[position].status != Status::Passed && stage.when != When::Failed {
            // An output may still let it run.
            secrets.extend(names.into_iter().filter_map(|name| variable(&name).map(|value| (name, value))));
            continue;
        }
        if let (Some(declared), Some(_)) = (&definition.settings, &stage.environment) {
            let settings = local_settings::settings(tree, declared, definition.subject(stage))?;
            names.extend(settings.with_params(&choices.params.iter().cloned().collect()).secrets());
        }
        for name in &names {
            let missing = || {
                Failure::new(format!(
                    "`{}` needs the secret `{name}`; set a variable of that name, or stop earlier with --to",
                    stage.name
                ))
            };
            secrets.insert(name.clone(), variable(name).ok_or_else(missing)?);
        }
    }
    Ok(secrets)
}

async fn follow(
    client: &Client,
    pipeline: &str,
    git_ref: Option<String>,
    arguments: &arguments::Run,
    mut interrupts: Interrupts,
) -> Result<Run> {
    let run = runs::start(client, pipeline, git_ref, None, &arguments.choices).await?;
    let name = run.name();
    // The first Ctrl-C lets `when: always` stages clean up. The second does not.
    let cancel = async {
        for force in [false, true] {
            interrupts.next().await;
            let _ = runs::request_cancel(client, &name, force).await;
        }
        std::future::pending().await
    };
    let run = tokio::select! {
        ended = progress::follow(client, run, arguments.choices.verbose) => ended?,
        never = cancel => never,
    };
    if let Some(out) = &arguments.out {
        let after_failures = run.stages.iter().filter_map(|stage| stage.attempts.last()).flat_map(|it| &it.artifacts);
        for artifact in run.artifacts().chain(after_failures) {
            client.fetch_artifact(&name, &artifact.name, None, &out.join(&artifact.name)).await?;
        }
    }
    Ok(run)
}
