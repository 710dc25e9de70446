//! Traces an artifact, and vouches for its making.

use std::collections::BTreeSet;

use pipeline_core::api::RunRepository;
use pipeline_core::ids::RunName;
use pipeline_core::provenance::{Envelope, Signer, StageUse, Trace};
use pipeline_core::run::{Artifact, RunRecord, Status};
use pipeline_store::{AttemptRecord, Db, Scope, Store};

use super::access::Actor;
use super::context::Context;
use super::runs::find_run;
use super::{artifacts, secrets};
use crate::error::{Error, Result};
use crate::random::random;

const SIGNING_KEY: &str = "SIGNING_KEY";

/// The run and the attempt that did the work.
async fn maker(db: &mut Db, actor: &Actor, name: &RunName, artifact: &str) -> Result<(RunRecord, AttemptRecord)> {
    let mut name = name.clone();
    // A rollback leads to its run, and that may lead to the one that it has reused.
    for _ in 0..3 {
        let run = find_run(db, actor, &name).await?;
        let stage = run.plan.builder_of(artifact);
        if run.state.is_from_failure(artifact) {
            return Err(Error::NotFound(format!("`{artifact}` comes from a failed attempt, so it has no provenance")));
        }
        let mut passes = db.attempts(run.id).await?;
        passes.retain(|it| Some(it.stage) == stage && it.status == Status::Passed);
        // An earlier pass may have built from the artifacts of a failed attempt.
        let uploads = if passes.len() > 1 { db.uploads_of_run(run.id).await? } else { Vec::new() };
        let made_it = |(_, upload): &&(_, Artifact)| Some(upload) == run.state.artifact(artifact);
        let made_by = uploads.iter().filter(made_it).map(|(attempt, _)| *attempt).min_by_key(|attempt| attempt.0);
        let first_pass = passes.into_iter().find(|it| made_by.is_none_or(|attempt| attempt == it.id));
        name = match (first_pass, &run.plan.definition.rollback) {
            (Some(AttemptRecord { reused_from: Some(origin), .. }), _) => origin,
            (Some(attempt), _) => return Ok((run, attempt)),
            (None, Some(rollback)) => RunName { number: rollback.to, ..name },
            (None, None) => break,
        };
    }
    Err(Error::NotFound(format!("no stage of {name} has made `{artifact}` as one of its `artifacts`")))
}

async fn passages(db: &mut Db, actor: &Actor, maker: &RunRecord, artifact: &Artifact) -> Result<Vec<StageUse>> {
    let own = &maker.identity.name.pipeline;
    let mut ids: BTreeSet<_> =
        db.runs_with_upload(maker, artifact.digest).await?.into_iter().chain([maker.id]).collect();
    for pipeline in db.pipelines().await?.into_iter().filter(|it| actor.sees(&it.name)) {
        if pipeline.name == *own || db.plan(pipeline.definition).await?.definition.upstream.contains(own) {
            ids.extend(db.runs_handed(&pipeline, maker, artifact.digest).await?);
        }
    }
    let names = [artifact.name.clone(), format!("{own}/{}", artifact.name)];
    let mut passages = Vec::new();
    for id in ids {
        let run = db.run_by_id(id).await?;
        for &position in run.plan.order() {
            let stage = run.plan.stage(position);
            let state = &run.state.stages[position];
            let is_it = |input: &Artifact| input.digest == artifact.digest && names.contains(&input.name);
            if state.attempt == 0 || !run.state.inputs(&run.plan, &run.identity, position).iter().any(is_it) {
                continue;
            }
            let mut deployed = false;
            if let Some(name) = stage.environment.as_ref().filter(|_| state.status == Status::Passed) {
                deployed = db
                    .passed_deployment(name, &run.identity.name.pipeline, 0..=i64::MAX)
                    .await?
                    .is_some_and(|it| it.run == id);
            }
            let run = run.identity.name.clone();
            let environment = stage.environment.clone();
            let allowed_failure = state.details.is_allowed_failure;
            let stage = stage.name.clone();
            passages.push(StageUse { run, stage, status: state.status, allowed_failure, environment, deployed });
        }
    }
    Ok(passages)
}

pub async fn trace(store: &Store, actor: &Actor, name: &RunName, artifact: &str) -> Result<Trace> {
    let artifact = artifacts::recorded(store, actor, name, artifact, None).await?;
    let mut db = store.read().await?;
    let (run, attempt) = maker(&mut db, actor, name, &artifact.name).await?;
    let stage = run.plan.stage(attempt.stage);
    let pin = run.identity.pin.as_ref();
    Ok(Trace {
        stages: passages(&mut db, actor, &run, &artifact).await?,
        run: run.identity.name.clone(),
        stage: stage.name.clone(),
        attempt: attempt.number,
        runner: attempt.runner_name,
        image: run.image(attempt.stage),
        repositories: RunRepository::all_of(pin),
        started_at: attempt.started_at,
        finished_at: attempt.finished_at,
        source: pin.map(|pin| pin.root.url.to_string()),
        commit: pin.map(|pin| pin.root.commit.clone()),
        git_ref: pin.and_then(|pin| pin.git_ref.clone()),
        untrusted: pin.is_some_and(|pin| pin.is_untrusted),
        definition: run.definition,
        params: run.identity.params.clone(),
        inputs: run.state.inputs(&run.plan, &run.identity, attempt.stage),
        artifact,
    })
}

pub async fn statement(context: &Context, actor: &Actor, name: &RunName, artifact: &str) -> Result<Envelope> {
    let trace = trace(&context.store, actor, name, artifact).await?;
    if trace.untrusted {
        return Err(Error::Conflict(
            "it was built from a fork, on a runner that its code could tamper with; the server does not vouch for that"
                .into(),
        ));
    }
    Ok(signer(context).await?.sign(&trace.statement(&context.url)))
}

/// The key is made when it is first needed, and kept as a secret of the server's own.
pub async fn signer(context: &Context) -> Result<Signer> {
    let (_sealing, mut tx) = context.write_secrets().await?;
    if tx.secrets(&Scope::Server.to_string()).await?.iter().all(|it| it.info.name != SIGNING_KEY) {
        let seed = hex::encode(random::<32>()).into();
        secrets::put(context, &mut tx, &Actor::server(), &Scope::Server, SIGNING_KEY, &seed).await?;
    }
    let seed = secrets::read(context, &mut tx, &Scope::Server, SIGNING_KEY).await?;
    tx.commit().await?;
    let lost = || Error::Conflict("the server's secret key does not open its signing key; restore the key file".into());
    seed.and_then(|seed| Signer::from_seed(&hex::decode(seed.expose()).ok()?)).ok_or_else(lost)
}
