//! Starts the run that carries out commands on a topology, or undeploys it.
//!
//! It has one stage, made from the one that applied the model, so it waits for the environment's lock
//! and gate. It belongs to a pipeline of its own, `NAME~commands`, and is not counted as a deployment.

use pipeline_core::definition::built_in::Kind;
use pipeline_core::definition::{Definition, Stage};
use pipeline_core::ids::Digest;
use pipeline_core::names;
use pipeline_core::run::RunRecord;
use pipeline_core::text::wording::{shortened, suggest};
use pipeline_store::{Idempotency, NewRun, Store};
use pipeline_topology::api::RunCommands;
use serde_json::json;

use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::{pipelines, runs};

const MAX_TYPED: usize = 16 << 10;

pub struct CommandsRequest<'a> {
    pub pipeline: &'a str,
    pub environment: &'a str,
    pub name: Option<&'a str>,
    pub request: RunCommands,
    /// All that have the same make one run.
    pub key: Option<Digest>,
}

pub async fn start(
    store: &Store,
    actor: &Actor,
    CommandsRequest { pipeline, environment, name, request, key }: CommandsRequest<'_>,
) -> Result<RunRecord> {
    let mut tx = store.write().await?;
    let record = super::find(&mut tx, actor, pipeline, environment, name).await?;
    let topology = &record.topology;
    let origin = tx.run_by_id(record.origin.run).await?;
    let maker = origin.plan.stage(record.origin.stage);
    let applied = maker
        .steps
        .iter()
        .find_map(|step| Some((step, step.built_in().filter(|it| Some(it.digest()) == topology.step)?)));
    let (step, applied) = applied.filter(|(_, it)| it.kind == Kind::Topology).ok_or_else(|| {
        Error::Conflict(format!("`{}` was not deployed by a `topology` step; deploy it with one first", topology.name))
    })?;
    let mut again = applied.clone();
    again.arguments["action"] = json!(null);
    again.arguments["commands"] = json!(null);
    again.arguments["package"] = json!(topology.package);
    again.arguments["name"] = json!(topology.name);
    again.arguments["path"] = json!(topology.name);
    let words = match (request.commands, request.text.filter(|text| !text.trim().is_empty()), request.undeploy) {
        (Some(name), None, false) => {
            let name = name.trim_end_matches(".commands");
            if !topology.commands.iter().any(|known| known == name) {
                let help = suggest(name, "commands files", topology.commands.iter().map(String::as_str));
                return Err(Error::NotFound(format!(
                    "`{}` has no commands file `{}`; {help}",
                    topology.name,
                    shortened(name)
                )));
            }
            again.arguments["commands"] = json!(pipeline_core::text::placeholders::escaped(name));
            format!("execute {name}")
        }
        (None, Some(text), false) if text.len() <= MAX_TYPED && !text.contains('\0') => {
            again.arguments["typed"] = json!(["commands", text.as_bytes()]);
            text
        }
        (None, None, true) => {
            again.arguments["action"] = json!("undeploy");
            "undeploy everything".into()
        }
        _ => {
            return Err(Error::Invalid(format!(
                "give one of `commands`, `undeploy`, and `text` of at most {} KiB",
                MAX_TYPED >> 10
            )));
        }
    };
    let stage = Stage {
        name: "commands".into(),
        steps: vec![step.with_built_in(again)],
        environment: Some(environment.into()),
        needs_approval: maker.needs_approval,
        timeout: maker.timeout,
        ..origin.stand_in(record.origin.stage)
    };
    let definition = Definition { name: names::commands_of(pipeline), stages: vec![stage], ..Definition::default() };
    let own = pipelines::save(&mut tx, &definition, None, now()).await?;
    if let Some(key) = key
        && let Some((run, _)) = tx.run_with_key(&own, key).await?
    {
        return Ok(tx.run_by_id(run).await?);
    }
    let new = NewRun {
        number: tx.next_run_number(&own).await?,
        definition: own.definition,
        pin: origin.identity.pin.map(|pin| pipeline_core::git::Pin { changes: Vec::new(), ..pin }),
        params: [("TOPOLOGY".into(), topology.name.clone()), ("COMMANDS".into(), words)].into(),
        triggered_by: actor.name.clone(),
        idempotency: key.map(|key| Idempotency { key, request: key }),
        ..NewRun::default()
    };
    let run = runs::create(&mut tx, &own, new, now()).await?;
    tx.copy_shared_files(origin.id, run.id).await?;
    actor
        .commit_audited(tx, "topology.commands", format!("{} in {environment} as {}", topology.name, run.identity.name))
        .await?;
    Ok(run)
}
