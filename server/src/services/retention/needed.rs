//! The runs that never expire, whatever the policy says.

use std::collections::BTreeSet;

use pipeline_core::ids::{RunId, RunName};
use pipeline_store::{Db, PipelineRecord, Store};

use crate::error::{Error, Result};
use crate::services::context::Context;
use crate::services::triggers::upstream;

/// So many plain rollbacks, one after the other, are always possible.
const ROLLBACKS: usize = 3;

#[derive(Default)]
struct Needed {
    ids: BTreeSet<RunId>,
    names: Vec<RunName>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// The runs that keep everything.
    Runs,
    /// The runs whose artifacts may still be handed to a stage, and so outlast their `keep`.
    Artifacts,
}

/// `held` are those that are open or pinned.
pub async fn runs(
    context: &Context,
    pipelines: &[PipelineRecord],
    held: &[RunId],
    purpose: Purpose,
) -> Result<BTreeSet<RunId>> {
    let mut needed = Needed { ids: held.iter().copied().collect(), names: Vec::new() };
    for pipeline in pipelines {
        if purpose == Purpose::Runs {
            needed.add_latest(&context.store, pipeline).await?;
        }
        needed.add_next_upstream(&context.store, pipeline).await?;
    }
    let mut db = context.store.read().await?;
    needed.add_deployed(&mut db).await?;
    for it in db.open_breaks().await?.iter().filter(|_| purpose == Purpose::Runs) {
        needed.names.extend([&it.first, &it.latest].into_iter().chain(&it.last_good).map(|seen| it.run(seen)));
    }
    needed.ids.extend(db.fleets().await?.iter().flat_map(|fleet| [fleet.origin.run, fleet.holder.run]));
    needed.look_up(&mut db).await?;

    // What those were handed.
    for id in needed.ids.clone() {
        let run = db.run_by_id(id).await?;
        needed.names.extend(run.identity.upstream.taken());
        needed
            .names
            .extend(run.plan.definition.rollback.as_ref().map(|it| RunName { number: it.to, ..run.identity.name }));
    }
    needed.look_up(&mut db).await?;
    Ok(needed.ids)
}

impl Needed {
    async fn look_up(&mut self, db: &mut Db) -> Result<()> {
        for name in std::mem::take(&mut self.names) {
            self.ids.extend(db.run(&name).await?.map(|run| run.id));
        }
        Ok(())
    }

    /// Its last run, and the last that passed on its main branch.
    async fn add_latest(&mut self, store: &Store, pipeline: &PipelineRecord) -> Result<()> {
        let mut db = store.read().await?;
        self.ids.extend(db.runs(pipeline, None, 1).await?.iter().map(|run| run.id));
        self.ids.extend(db.feeding_runs(&pipeline.name, 0, 1).await?.iter().map(|run| run.id));
        Ok(())
    }

    /// The runs that its next run would take.
    async fn add_next_upstream(&mut self, store: &Store, pipeline: &PipelineRecord) -> Result<()> {
        let plan = store.read().await?.plan(pipeline.definition).await?;
        match upstream::latest(store, &plan.definition, &Default::default()).await {
            Ok(next) => self.names.extend(next.taken()),
            Err(Error::Conflict(_)) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    async fn add_deployed(&mut self, db: &mut Db) -> Result<()> {
        for record in db.environments().await? {
            let environment = &record.environment.name;
            self.ids.extend(db.topologies(environment).await?.iter().map(|topology| topology.origin.run));
            // One that did not pass may have left parts of itself, and a rollback starts from it.
            for mut deployment in
                [db.current_deployments(environment).await?, db.last_deployments(environment, false).await?].concat()
            {
                self.ids.insert(deployment.run);
                for _ in 0..ROLLBACKS {
                    let origins = 0..=deployment.origin() - 1;
                    let Some(earlier) = db.passed_deployment(environment, &deployment.pipeline, origins).await? else {
                        break;
                    };
                    self.names.push(RunName { pipeline: earlier.pipeline.clone(), number: earlier.origin() });
                    deployment = earlier;
                }
            }
        }
        Ok(())
    }
}
