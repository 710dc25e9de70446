//! What is where.

use std::collections::{BTreeMap, HashMap};

use parking_lot::Mutex;
use pipeline_core::access::Role;
use pipeline_core::api::{Deployment, EnvironmentState, SchemaState, Waiting};
use pipeline_core::ids::RunId;
use pipeline_core::migrations::{Schema, ScriptState};
use pipeline_core::reports::StepReport;
use pipeline_core::run::{Artifact, RunRecord, Status};
use pipeline_store::{Db, DeploymentRecord, EnvironmentRecord, Store};

use crate::error::Result;
use crate::services::access::Actor;

pub async fn list(store: &Store, cache: &Cache, actor: &Actor) -> Result<Vec<EnvironmentState>> {
    let mut db = store.read().await?;
    let mut states = Vec::new();
    for record in db.environments().await?.into_iter().filter(|it| actor.has_in(&it.environment, Role::Viewer)) {
        states.push(state(cache, &mut db, actor, record).await?);
    }
    Ok(states)
}

pub async fn show(
    store: &Store,
    cache: &Cache,
    actor: &Actor,
    name: &str,
    before: Option<i64>,
    limit: usize,
) -> Result<EnvironmentState> {
    let mut db = store.read().await?;
    let record = super::find(&mut db, actor, name).await?;
    let page = db.deployments(name, before, limit).await?;
    let next = page.last().map(|oldest| oldest.id).filter(|_| page.len() == limit);
    Ok(EnvironmentState {
        history: deployments(cache, &mut db, actor, &page).await?,
        next,
        ..state(cache, &mut db, actor, record).await?
    })
}

async fn state(cache: &Cache, db: &mut Db, actor: &Actor, record: EnvironmentRecord) -> Result<EnvironmentState> {
    let name = record.environment.name.as_str();
    let current = db.current_deployments(name).await?;
    let mut failed = db.last_deployments(name, false).await?;
    failed.retain(|last| last.status.is_finished());
    let mut schemas = Vec::new();
    for (pipeline, schema) in db.schemas(name).await?.into_iter().filter(|(pipeline, _)| actor.sees(pipeline)) {
        let mut ahead = Vec::new();
        // A deployment that is under way has a right to be ahead.
        if let Some(current) =
            current.iter().find(|it| it.pipeline == pipeline && record.holder.is_none_or(|run| run == it.run))
        {
            ahead = schema.ahead_of(schemas_of(db, current.run).await?.get(&schema.path));
        }
        let half_applied =
            schema.scripts.iter().find(|it| it.state == ScriptState::HalfApplied).map(|it| it.name.clone());
        schemas.push(SchemaState {
            pipeline,
            at: schema.latest().map(|it| it.name.clone()),
            path: schema.path,
            ahead,
            half_applied,
        });
    }
    let mut locked_by = None;
    if let Some(holder) = record.holder {
        let run = db.run_by_id(holder).await?;
        // The lock goes back a moment after the last stage has ended.
        let is_done = run.state.deployment(&run.plan, name).is_finished();
        locked_by = Some(run.identity.name).filter(|_| !is_done);
    }
    Ok(EnvironmentState {
        current: deployments(cache, db, actor, &current).await?,
        failed_since: deployments(cache, db, actor, &failed).await?,
        waiting: waiting(db, actor, name).await?,
        environment: record.environment,
        history: Vec::new(),
        next: None,
        locked_by,
        schemas,
    })
}

async fn waiting(db: &mut Db, actor: &Actor, name: &str) -> Result<Vec<Waiting>> {
    let mut waiting = Vec::new();
    for id in db.runs_awaiting_admission(Some(name)).await? {
        let run = db.run_by_id(id).await?;
        let stage = run.plan.stages_in(name).find(|&stage| run.state.stages[stage].gate.awaits_admission);
        waiting.extend(stage.filter(|_| actor.sees(&run.identity.name.pipeline)).map(|stage| Waiting {
            run: run.identity.name.clone(),
            stage: run.plan.stage(stage).name.clone(),
            status: run.state.stages[stage].status,
            reason: run.state.waits_for(&run.plan, stage),
            awaits_approval: run.state.stages[stage].gate.awaits_approval,
        }));
    }
    Ok(waiting)
}

/// Those that have passed, by their ids. Each would take a whole run to make again.
#[derive(Default)]
pub struct Cache(Mutex<HashMap<i64, Deployment>>);

async fn deployments(
    cache: &Cache,
    db: &mut Db,
    actor: &Actor,
    records: &[DeploymentRecord],
) -> Result<Vec<Deployment>> {
    const MAX_CACHED: usize = 10_000;
    let mut views = Vec::new();
    for record in records.iter().filter(|record| actor.sees(&record.pipeline)) {
        let known = cache
            .0
            .lock()
            .get(&record.id)
            .filter(|it| (it.status, it.finished_at) == (record.status, record.finished_at))
            .cloned();
        if let Some(view) = known {
            views.push(view);
            continue;
        }
        let view = deployment(record, &db.run_by_id(record.run).await?);
        let mut cache = cache.0.lock();
        if cache.len() == MAX_CACHED {
            cache.clear();
        }
        cache.extend((view.status == Status::Passed).then(|| (view.id, view.clone())));
        views.push(view);
    }
    Ok(views)
}

pub fn deployment(record: &DeploymentRecord, run: &RunRecord) -> Deployment {
    let pin = run.identity.pin.as_ref();
    let name = &record.environment;

    Deployment {
        id: record.id,
        environment: name.clone(),
        pipeline: record.pipeline.clone(),
        number: record.number,
        status: record.status,
        rollback_to: record.rollback_to,
        commit: pin.map(|pin| pin.root.commit.clone()),
        subject: pin.map(|pin| pin.subject.clone()),
        author: pin.map(|pin| pin.author.clone()),
        artifacts: inputs(run, run.plan.stages_in(name)),
        triggered_by: run.triggered_by.clone(),
        approval: record.approval.clone(),
        started_at: record.started_at,
        finished_at: record.finished_at,
    }
}

/// Of all the stages together, by name.
pub fn inputs(run: &RunRecord, stages: impl Iterator<Item = usize>) -> Vec<Artifact> {
    let all = stages.flat_map(|stage| run.state.inputs(&run.plan, &run.identity, stage));
    all.map(|input| (input.name.clone(), input)).collect::<BTreeMap<_, _>>().into_values().collect()
}

/// The last that the run's `migrate` steps have told of each folder.
pub async fn schemas_of(db: &mut Db, run: RunId) -> Result<BTreeMap<String, Schema>> {
    let schema =
        |report| if let StepReport::Migrate(schema) = report { Some((schema.path.clone(), schema)) } else { None };
    Ok(db.reports_of_run(run).await?.into_iter().filter_map(schema).collect())
}
