//! Retries a run whose submodules could not be fetched. It has no stages to go on with, so its commit gets a new run.

use pipeline_core::api::Trigger;
use pipeline_core::git::Pin;
use pipeline_core::run::RunRecord;

use super::launch::{Initiator, Launch, check_not_paused, launch};
use super::schedules;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::{pipelines, secrets};

pub async fn with_submodules(context: &Context, actor: &Actor, run: &RunRecord, flawed: &Pin) -> Result<RunRecord> {
    let name = &run.identity.name;
    let mut db = context.store.read().await?;
    let pipeline = pipelines::find(&mut db, actor, &name.pipeline).await?;
    check_not_paused(&pipeline)?;
    let refuse = |why: String| Err(Error::Conflict(format!("{why}; use `pipeline trigger {}`", name.pipeline)));
    // Older code must not follow newer.
    if let Some(newer) = db.runs_of_ref(&pipeline, run.git_ref(), None, 1).await?.pop().filter(|it| it.id != run.id) {
        return refuse(format!("{} is a newer run of the same ref", newer.identity.name));
    }
    if run.triggered_by == schedules::ACTOR {
        return refuse(format!("{name} does not have its schedule's parameters"));
    }
    drop(db);
    let remote = secrets::remote(context, &pipeline.name, &flawed.root.url).await?;
    let pin =
        Pin { git_ref: flawed.git_ref.clone(), ..context.mirrors.pin(&remote, Some(flawed.head().as_str())).await? };
    let again = Launch {
        actor,
        pipeline: &pipeline,
        request: Trigger {
            git_ref: Some(pin.git_ref.clone().unwrap_or(pin.root.commit.to_string())),
            ..Trigger::default()
        },
        pin: Some(pin),
        upstream: run.identity.upstream.clone(),
        idempotency: None,
        initiator: Initiator::Retry(run.identity.cause.clone()),
    };
    launch(context, again).await
}
