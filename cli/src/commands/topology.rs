//! `topology`.

use std::io::Read;
use std::path::Path;

use pipeline_core::api;
use pipeline_core::names::name_from;
use pipeline_core::reports::Severity;
use pipeline_core::text::wording::{counted, listed};
use pipeline_steps::topology::{self, Options, Project, Rollout, Subcommand, Target};
use pipeline_topology::api::{InstanceState, RunCommands, Topologies, TopologyState, topology_path};
use pipeline_topology::{MAX_FILE_SIZE, Model, Reading, has_errors};

use super::status::show;
use super::steps::context;
use crate::arguments::{Deployment, Format, Topology};
use crate::client::Client;
use crate::failure::{Failure, NOT_PASSED, Result};
use crate::terminal::{say_json, say_table};

pub async fn run(command: Topology) -> Result {
    match command {
        Topology::Check { path, model_only, recipe, format } => {
            check(&path, Reading { is_recipe: recipe, is_model_only: model_only }, format).await
        }
        Topology::Package { path, out } => {
            let digest = sound(&path, Reading::default()).await?.0.package(&out)?;
            say!("{digest}  {}", out.display());
            Ok(())
        }
        Topology::Doc { path, out } => {
            let model = sound(&path, Reading { is_recipe: true, is_model_only: true }).await?;
            let with_steps = model.0.read(Reading { is_recipe: true, is_model_only: false }).0;
            let page = with_steps.page(&name_from(&pipeline_core::language::default_name(&path.canonicalize()?)));
            match out {
                Some(out) => std::fs::write(&out, page).map_err(Failure::cannot(format!("write {}", out.display())))?,
                None => say!("{}", page.trim_end()),
            }
            Ok(())
        }
        Topology::Plan(given) => plan(&given).await,
        Topology::Show(given) => show_state(&given).await,
        Topology::Apply(given) => here(&given, options(&given)?).await,
        Topology::Undeploy(given) if given.path.is_some() => {
            here(&given, Options { action: Some(Subcommand::Undeploy), ..options(&given)? }).await
        }
        Topology::Undeploy(given) => on_server(&given, RunCommands { undeploy: true, ..RunCommands::default() }).await,
        Topology::Run { commands, deployment } => run_commands(commands, &deployment).await,
    }
}

async fn check(path: &Path, reading: Reading, format: Format) -> Result {
    let (model, findings) = Project::open(&context()?, path).await?.read(reading);
    let summary = topology::summary(&findings);
    if format.json {
        let components = Vec::from_iter(model.graph.components.keys());
        let instances = Vec::from_iter(model.instances.keys());
        say_json(&serde_json::json!({
            "errors": summary.errors, "warnings": summary.warnings, "findings": findings, "components": components, "instances": instances,
        }))?;
    } else {
        findings.iter().for_each(|finding| say!("{}\n", finding.diagnostic.rendered));
        let counts = [
            (model.graph.components.len(), "component"),
            (model.instances.len(), "instance"),
            (summary.errors, "error"),
            (summary.warnings, "warning"),
        ];
        say!("{}", counts.map(|(count, noun)| counted(count, noun)).join(", "));
    }
    if has_errors(&findings) { Err(Failure::Exit(NOT_PASSED)) } else { Ok(()) }
}

async fn sound(path: &Path, reading: Reading) -> Result<(Project, Model)> {
    let project = Project::open(&context()?, path).await?;
    let (model, findings) = project.read(reading);
    findings.iter().filter(|it| it.severity == Severity::Error).for_each(|it| tell!("{}\n", it.diagnostic.rendered));
    topology::verdict(&findings)?;
    Ok((project, model))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let is_input = path == "-";
    let source: std::io::Result<Box<dyn Read>> =
        if is_input { Ok(Box::new(std::io::stdin())) } else { std::fs::File::open(path).map(|it| Box::new(it) as _) };
    let read = source.and_then(|source| source.take(MAX_FILE_SIZE as u64 + 1).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(Failure::cannot(format!("read {}", path.display())))
}

fn options(given: &Deployment) -> Result<Options> {
    let targets =
        given.targets.as_ref().map(|file| Ok::<_, Failure>(Target::read(&file.to_string_lossy(), &read(file)?)?));
    Ok(Options {
        path: given.path.clone().unwrap_or_default(),
        name: given.name.clone(),
        environment: given.environment.clone(),
        targets: targets.transpose()?.unwrap_or_default(),
        variables: given.variables.iter().cloned().collect(),
        forbidden_ports: given.forbidden_ports.iter().copied().collect(),
        prune: given.prune,
        state: given.state.clone(),
        ..Options::default()
    })
}

async fn plan(given: &Deployment) -> Result {
    let context = context()?;
    let options = options(given)?;
    let rollout = Rollout::of(&context, &options).await?;
    let found = match &given.pipeline {
        Some(pipeline) => {
            let path = topology_path(pipeline, &rollout.environment, &rollout.name);
            Client::from_environment()?.get(&format!("{path}/state")).await?
        }
        None => rollout.look().await?,
    };
    show(rollout.plan(found)?, given.format, |plan| say!("{plan}"))
}

async fn here(given: &Deployment, options: Options) -> Result {
    if given.pipeline.is_some() {
        return Err(Failure::new("only its pipeline deploys a model on the server; leave out --pipeline, or DIR"));
    }
    let context = context()?;
    let rollout = Rollout::of(&context, &options).await?;
    show(TopologyState::of(&rollout.environment, &rollout.carry_out().await?), given.format, say_state)
}

async fn run_commands(commands: String, given: &Deployment) -> Result {
    let typed = (commands == "-" || commands.contains('/')).then(|| read(Path::new(&commands))).transpose()?;
    match (typed, given.path.is_some()) {
        (None, true) => here(given, Options { commands: Some(commands), ..options(given)? }).await,
        (Some(bytes), true) => here(given, Options { typed: Some((commands, bytes)), ..options(given)? }).await,
        (None, false) => on_server(given, RunCommands { commands: Some(commands), ..RunCommands::default() }).await,
        (Some(bytes), false) => {
            let text = Some(pipeline_core::language::decode(&commands, &bytes)?);
            on_server(given, RunCommands { text, ..RunCommands::default() }).await
        }
    }
}

async fn deployed(client: &Client, given: &Deployment) -> Result<Vec<TopologyState>> {
    let path = api::environment_path(given.environment.as_deref().unwrap_or_default());
    let Topologies { mut topologies } = client.get(&format!("{path}/topologies")).await?;
    topologies.retain(|it| {
        given.name.as_ref().is_none_or(|name| *name == it.name)
            && (given.pipeline.is_none() || given.pipeline == it.pipeline)
    });
    Ok(topologies)
}

async fn on_server(given: &Deployment, request: RunCommands) -> Result {
    let client = Client::from_environment()?;
    let environment = given.environment.as_deref().unwrap_or_default();
    let path = match &deployed(&client, given).await?[..] {
        [only] => only.path(),
        [] => {
            return Err(Failure::new(format!(
                "`{environment}` has no such topology; `pipeline topology show` lists them"
            )));
        }
        all => {
            let names = listed(all.iter().map(|it| &it.name));
            return Err(Failure::new(format!("`{environment}` has {names}; choose with --name or --pipeline")));
        }
    };
    super::runs::announce(
        &client,
        client.post(&format!("{path}/commands"), &request).await?,
        given.wait,
        false,
        given.format,
    )
    .await
}

async fn show_state(given: &Deployment) -> Result {
    let mut topologies = Vec::new();
    if given.path.is_some() {
        let context = context()?;
        let options = options(given)?;
        let rollout = Rollout::of(&context, &options).await?;
        topologies.push(TopologyState::of(&rollout.environment, &rollout.look().await?.topology));
        topologies.retain(|it| !it.instances.is_empty());
    } else {
        topologies = deployed(&Client::from_environment()?, given).await?;
    }
    show(Topologies { topologies }, given.format, |Topologies { topologies }| {
        if topologies.is_empty() {
            say!("Nothing is deployed.");
        }
        topologies.into_iter().for_each(say_state);
    })
}

fn say_state(state: TopologyState) {
    if state.instances.is_empty() {
        return;
    }
    let origin = state.pipeline.zip(state.run).map(|(pipeline, run)| format!(", from {pipeline}/{run}"));
    say!("{} {} in {}{}\n", state.name, state.version, state.environment, origin.unwrap_or_default());
    let row = |it: &InstanceState| {
        let address = it.address.clone().filter(|_| it.path == it.host);
        let imports = Vec::from_iter(it.imports.values().flatten().cloned());
        [it.path.clone(), it.component.clone(), it.state.to_string(), address.unwrap_or_default(), imports.join(", ")]
    };
    say_table(["INSTANCE", "COMPONENT", "STATE", "ADDRESS", "IMPORTS"], state.instances.iter().map(row));
    state.instances.iter().for_each(|it| it.problem.iter().for_each(|problem| say!("{}: {problem}", it.path)));
}
