//! What a step may learn of the other runs of its pipeline.

use pipeline_core::ids::{Digest, RunName};
use pipeline_core::names;
use pipeline_core::protocol::{Baseline, EarlierRun, SharedBy};
use pipeline_core::run::{Artifact, RunRecord};
use pipeline_store::Store;

use crate::error::Result;

/// How far back a search goes.
const MAX_RUNS: usize = 50;

fn is_from_fork(run: &RunRecord) -> bool {
    run.identity.pin.as_ref().is_some_and(|pin| pin.is_untrusted)
}

/// A run of a commit from a fork neither reads the files of other runs nor gives them its own.
pub async fn shared_file(store: &Store, asker: &RunRecord, key: Digest, of: SharedBy) -> Result<Option<Artifact>> {
    let mut db = store.read().await?;
    let pipeline = names::owner(&asker.identity.name.pipeline);
    let candidates = match of.run {
        None if !of.latest => return Ok(db.shared_file(asker.id, key).await?),
        _ if is_from_fork(asker) => return Ok(None),
        Some(number) => vec![number],
        None => db.runs_sharing(pipeline, key, MAX_RUNS).await?,
    };
    for number in candidates {
        if let Some(run) = db.run(&RunName { pipeline: pipeline.into(), number }).await?
            && !is_from_fork(&run)
        {
            return Ok(db.shared_file(run.id, key).await?);
        }
    }
    Ok(None)
}

pub async fn baseline(store: &Store, run: &RunRecord, environment: Option<&str>) -> Result<Baseline> {
    let mut db = store.read().await?;
    let name = names::owner(&run.identity.name.pipeline);
    if let Some(environment) = environment
        && db.environment(environment).await?.is_some()
    {
        let deployed = match db.passed_deployment(environment, name, 0..=i64::MAX).await? {
            Some(deployment) => Some(described(&db.run_by_id(deployment.run).await?)),
            None => None,
        };
        return Ok(Baseline::Deployment { run: deployed });
    }
    let own = described(run);
    let pipeline = db.pipeline(name).await?;
    let mut before = None;
    if let Some(pipeline) =
        pipeline.as_ref().filter(|it| it.main_ref == own.git_ref && name == run.identity.name.pipeline)
    {
        let earlier = db.runs_of_ref(pipeline, own.git_ref.as_deref(), Some(own.number), MAX_RUNS).await?;
        before = earlier.iter().map(described).find(|it| it.commit != own.commit);
    }
    Ok(Baseline::Branch { main_ref: pipeline.and_then(|it| it.main_ref), before })
}

fn described(run: &RunRecord) -> EarlierRun {
    let pin = run.identity.pin.as_ref();
    EarlierRun {
        number: run.identity.name.number,
        commit: pin.map(|pin| pin.root.commit.clone()),
        git_ref: pin.and_then(|pin| pin.git_ref.clone()),
    }
}
