//! Whose commits a deployment would bring into an environment.

use std::collections::{BTreeMap, HashSet};

use pipeline_core::git::Pin;
use pipeline_core::ids::RunName;
use pipeline_core::people::Commit;
use pipeline_core::run::RunRecord;
use pipeline_store::Store;

use crate::error::{Error, Result};
use crate::services::context::Context;

/// Those of the run, its submodules and its upstream runs, less those that came with `deployed`.
pub async fn commits_going_out(
    context: &Context,
    run: &RunRecord,
    deployed: Option<&RunRecord>,
) -> Result<Vec<Commit>> {
    let own = Sources::of(&context.store, run).await?;
    if let Some(gone) = own.removed.first() {
        return Err(Error::Source(format!("{gone} fed this run, and has been removed")));
    }
    let earlier =
        if let Some(deployed) = deployed { Sources::of(&context.store, deployed).await? } else { Sources::default() };
    let mut commits = Vec::new();
    for (pipeline, pin) in &own.pins {
        commits.extend(context.mirrors.all_commits(pin, earlier.pins.get(pipeline)).await?);
    }
    Ok(commits)
}

/// Of a run and of all the runs that fed it.
#[derive(Default)]
struct Sources {
    /// By pipeline.
    pins: BTreeMap<String, Pin>,
    removed: Vec<RunName>,
}

impl Sources {
    async fn of(store: &Store, run: &RunRecord) -> Result<Self> {
        let mut db = store.read().await?;
        let mut sources = Self::default();
        let mut seen = HashSet::new();
        let mut unread = vec![run.identity.clone()];
        while let Some(identity) = unread.pop() {
            for name in Vec::from_iter(identity.upstream.taken().filter(|name| seen.insert(name.pipeline.clone()))) {
                match db.run(&name).await? {
                    Some(feeder) => unread.push(feeder.identity),
                    None => sources.removed.push(name),
                }
            }
            sources.pins.extend(identity.pin.map(|pin| (identity.name.pipeline, pin)));
        }
        Ok(sources)
    }
}
