//! The loop that lets stages into their environments, and takes and gives back the locks.
//!
//! It works from the stored state alone, so a restart or a lost hint changes nothing but the time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use pipeline_core::environments::{Candidate, Change, decide};
use pipeline_core::ids::RunId;
use pipeline_core::run::{Event, RunRecord};
use pipeline_store::{Db, Topic, Tx};

use crate::clock::now;
use crate::error::Result;
use crate::services::context::Context;
use crate::services::line_stops::LineStops;
use crate::services::{runs, secrets};

const LONGEST_SLEEP: Duration = Duration::from_secs(30);
const AFTER_FAILURE: Duration = Duration::from_secs(2);

pub async fn run_loop(context: Arc<Context>) {
    let mut news = context.store.subscribe(Topic::Environments);
    loop {
        let pass = async {
            if !changes(&mut context.store.read().await?).await?.is_empty() {
                let mut tx = context.store.write().await?;
                tx.lock_environments().await?;
                settle(&mut tx).await?;
                tx.commit().await?;
            }
            Result::<()>::Ok(())
        };
        let passed = pass.await.inspect_err(|error| tracing::warn!("cannot keep the environments: {}", error.detail()));
        if context.wait(&mut news, if passed.is_ok() { LONGEST_SLEEP } else { AFTER_FAILURE }).await.is_err() {
            return;
        }
    }
}

/// Makes the next changes. The environments must be locked.
pub async fn settle(tx: &mut Tx) -> Result<()> {
    let concerned: BTreeSet<RunId> = changes(tx).await?.into_iter().map(|(run, _)| run).collect();
    for &run in &concerned {
        tx.lock_run(run).await?;
    }
    // They may have moved before they were locked. If that concerns another run, the next pass will see to it.
    let changes = changes(tx).await?;
    for (run, change) in changes.iter().filter(|_| changes.iter().all(|(run, _)| concerned.contains(run))) {
        match change.clone() {
            Change::Release { environment, .. } => tx.set_holder(&environment, None).await?,
            Change::Lock { environment, .. } => tx.set_holder(&environment, Some(*run)).await?,
            Change::Answer { stage, answer, .. } => {
                runs::apply(tx, *run, Event::Answered { stage, answer }, now()).await.map(|_| ())?
            }
        }
    }
    Ok(())
}

async fn changes(db: &mut Db) -> Result<Vec<(RunId, Change)>> {
    let records = db.environments().await?;
    let ids =
        db.runs_awaiting_admission(None).await?.into_iter().chain(records.iter().filter_map(|record| record.holder));
    let mut runs = BTreeMap::new();
    for id in ids.collect::<BTreeSet<_>>() {
        runs.insert(id, db.run_by_id(id).await?);
    }
    let open = if runs.is_empty() { Vec::new() } else { db.open_breaks().await? };
    let stops = LineStops::among(db, &open).await?;
    let mut candidates = Vec::new();
    for run in runs.values() {
        let (stopped, broken) = stops.verdict(&open, run);
        candidates.push(Candidate { stopped, broken, ..candidate(db, run).await? });
    }
    let locks = records
        .iter()
        .filter_map(|it| Some((it.environment.name.clone(), runs[&it.holder?].identity.name.clone())))
        .collect();
    let environments =
        records.into_iter().map(|record| (record.environment.name.clone(), record.environment)).collect();
    let with_id = |change: Change| {
        let (Change::Release { run, .. } | Change::Lock { run, .. } | Change::Answer { run, .. }) = &change;
        Some((runs.values().find(|record| record.identity.name == *run)?.id, change))
    };
    Ok(decide(&environments, &locks, &candidates).into_iter().filter_map(with_id).collect())
}

async fn candidate<'a>(db: &mut Db, run: &'a RunRecord) -> Result<Candidate<'a>> {
    let mut candidate = Candidate {
        plan: &run.plan,
        identity: &run.identity,
        state: &run.state,
        overtaken_by: Default::default(),
        lacks: Default::default(),
        stopped: Default::default(),
        broken: Default::default(),
    };
    for name in run.plan.environments() {
        if run.state.stages_in(&run.plan, name).any(|stage| stage.gate.awaits_admission) {
            candidate.overtaken_by.extend(db.overtaker(name, run).await?.map(|newer| (name.into(), newer)));
            let open =
                run.plan.stages_in(name).map(|stage| run.plan.stage(stage)).filter(|stage| stage.preset.is_none());
            let wanted: Vec<String> = open.flat_map(|stage| stage.secrets.clone()).collect();
            let found = secrets::find_named(db, &run.identity.name.pipeline, Some(name), &wanted).await?;
            candidate.lacks.extend(found.err().map(|lack| (name.into(), lack.to_string())));
        }
    }
    Ok(candidate)
}
