//! Finds a run or an attempt by the name that a person gives, or says what there is instead.

use pipeline_core::ids::RunName;
use pipeline_core::run::RunRecord;
use pipeline_store::{AttemptRecord, Db};

use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::pipelines;

pub async fn find_run(db: &mut Db, actor: &Actor, name: &RunName) -> Result<RunRecord> {
    if let Some(run) = db.run(name).await? {
        return Ok(run);
    }
    let pipeline = pipelines::find(db, actor, &name.pipeline).await?;
    let help = match db.runs(&pipeline, None, 1).await?.first() {
        Some(last) => format!("the latest is {}", last.identity.name),
        None => format!("start the first with `pipeline trigger {}`", pipeline.name),
    };
    Err(Error::NotFound(format!("there is no run {name}; {help}")))
}

/// The attempt with this number, or the latest.
pub async fn find_attempt(
    db: &mut Db,
    actor: &Actor,
    run: &RunName,
    stage: &str,
    number: Option<u32>,
) -> Result<AttemptRecord> {
    let record = find_run(db, actor, run).await?;
    let position = record.plan.position(stage)?;
    let state = &record.state.stages[position];
    let number = number.unwrap_or(state.attempt);
    db.attempt_of(record.id, position, number).await?.ok_or_else(|| {
        Error::NotFound(match state.attempt {
            0 => {
                let reason = state.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
                format!("`{stage}` of {run} has not run; its status is {}{reason}", state.status)
            }
            latest => format!("`{stage}` of {run} has no attempt {number}; the latest is {latest}"),
        })
    })
}
