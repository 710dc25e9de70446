//! Starts the run that deploys an earlier one again.

use pipeline_core::access::Role;
use pipeline_core::api::AskRollback;
use pipeline_core::definition::{Approval, Rollback};
use pipeline_core::run::{RunRecord, Status};
use pipeline_core::text::wording::listed;
use pipeline_store::{Db, DeploymentRecord, NewRun, Store};

use super::view::schemas_of;
use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::{pipelines, runs};

/// Returns the run, and the scripts by which the schema is ahead of it.
pub async fn start(store: &Store, actor: &Actor, name: &str, request: AskRollback) -> Result<(RunRecord, Vec<String>)> {
    let reason = crate::services::reasons::checked(request.reason.clone())?;
    let mut tx = store.write().await?;
    let environment = super::find(&mut tx, actor, name).await?.environment;
    let last = last_deployment(&mut tx, actor, name, request.pipeline.as_deref()).await?;
    if !actor.rights.has_on(&last.pipeline, Role::Operator) {
        return Err(Error::Forbidden(format!("a rollback needs the operator role on `{}`", last.pipeline)));
    }
    match &environment.frozen {
        Some(freeze) if !request.force => {
            return Err(Error::Conflict(format!("`{name}` is {freeze}; use --force to roll back all the same")));
        }
        Some(_) => super::check_may_thaw(actor, &environment)?,
        None => {}
    }
    let earlier = target(&mut tx, actor, &last, request.to).await?;
    let had = schemas_of(&mut tx, earlier.id).await?;
    let mut ahead = Vec::new();
    for (_, schema) in tx.schemas(name).await?.iter().filter(|(pipeline, _)| *pipeline == last.pipeline) {
        let scripts = schema.ahead_of(had.get(&schema.path));
        if request.undo_migrations && !scripts.is_empty() && !had.contains_key(&schema.path) {
            return Err(Error::Conflict(format!(
                "{} has no `migrate` step for {}, so it cannot undo those scripts; use `pipeline db rollback`",
                earlier.identity.name, schema.path
            )));
        }
        ahead.extend(scripts);
    }

    let approval = Approval { is_given: true, by: actor.name.clone(), at: now(), reason: reason.clone() };
    let rollback = Rollback {
        environment: name.into(),
        to: earlier.identity.name.number,
        undoes_migrations: request.undo_migrations,
        schema_ahead: ahead.clone(),
        reason: reason.clone(),
        approval: environment.rules.is_approver(&actor.name).then_some(approval),
        despite: environment.frozen.map(|freeze| freeze.at),
    };
    let (definition, upstream) = rollback.of(&earlier, &tx.deployed_products(name, earlier.id).await?);
    let pipeline = pipelines::find(&mut tx, actor, &last.pipeline).await?;
    let number = tx.next_run_number(&pipeline).await?;
    runs::keep_from_expiring(&mut tx, vec![earlier.identity.name.clone()]).await?;
    let state = &tx.lock_run(earlier.id).await?.state;
    if let Some(input) = definition.stages.iter().flat_map(|stage| &stage.inputs).find(|it| state.has_expired(it)) {
        let run = &earlier.identity.name;
        return Err(Error::Conflict(format!(
            "the artifact `{input}` of {run} has expired, so it cannot be deployed again"
        )));
    }
    let new = NewRun {
        number,
        definition: tx.put_definition(&definition).await?,
        pin: earlier.identity.pin.map(|pin| pipeline_core::git::Pin { changes: Vec::new(), ..pin }),
        params: earlier.identity.params,
        triggered_by: actor.name.clone(),
        upstream,
        cause: earlier.identity.cause,
        ..NewRun::default()
    };
    let run = runs::create(&mut tx, &pipeline, new, now()).await?;
    tx.copy_shared_files(earlier.id, run.id).await?;
    let subject = format!("{name} to {} as {}", earlier.identity.name, run.identity.name);
    actor.commit_audited(tx, "environment.rollback", super::with_reason(subject, reason.as_deref())).await?;
    Ok((run, ahead))
}

async fn last_deployment(db: &mut Db, actor: &Actor, name: &str, pipeline: Option<&str>) -> Result<DeploymentRecord> {
    let mut all = db.last_deployments(name, true).await?;
    all.retain(|last| actor.sees(&last.pipeline) && pipeline.is_none_or(|wanted| wanted == last.pipeline));
    if all.len() > 1 {
        let pipelines = listed(all.iter().map(|last| &last.pipeline));
        return Err(Error::Invalid(format!("{pipelines} deploy to `{name}`; name one with --pipeline")));
    }
    let whose = pipeline.map(|it| format!(" of `{}`", pipeline_core::text::wording::shortened(it))).unwrap_or_default();
    all.pop().ok_or_else(|| Error::Conflict(format!("nothing{whose} has been deployed to `{name}`")))
}

/// After a deployment that did not pass, going back means the last that did.
async fn target(db: &mut Db, actor: &Actor, last: &DeploymentRecord, asked: Option<i64>) -> Result<RunRecord> {
    let name = &last.environment;
    let run = |number| pipeline_core::ids::RunName { pipeline: last.pipeline.clone(), number };
    let origins = match asked {
        Some(number) => {
            let asked = runs::find_run(db, actor, &run(number)).await?;
            let origin = asked.plan.definition.rollback.as_ref().map_or(number, |rollback| rollback.to);
            origin..=origin
        }
        None if last.status == Status::Passed => 0..=last.origin() - 1,
        None => 0..=last.origin(),
    };
    let found = db.passed_deployment(name, &last.pipeline, origins).await?.ok_or_else(|| {
        Error::Conflict(match asked {
            Some(number) => format!(
                "{} was never deployed whole to `{name}`; `pipeline env show {name}` lists those that were",
                run(number)
            ),
            None => format!("`{name}` has no deployment before {} to go back to", run(last.origin())),
        })
    })?;
    runs::find_run(db, actor, &run(found.origin())).await
}
