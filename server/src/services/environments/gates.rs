//! Approving and rejecting, and what an approver is shown.

use pipeline_core::api::{Approve, Review, ReviewedDiff};
use pipeline_core::definition::Approval;
use pipeline_core::definition::built_in::Kind;
use pipeline_core::environments::Rules;
use pipeline_core::ids::RunName;
use pipeline_core::reports::StepReport;
use pipeline_core::run::{Event, RunRecord};
use pipeline_store::{DeploymentRecord, Store};

use super::{authors, migrations, view};
use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::runs::{self, find_run};

pub async fn decide(
    context: &Context,
    actor: &Actor,
    name: &RunName,
    request: Approve,
    is_given: bool,
) -> Result<RunRecord> {
    let run = find_run(&mut context.store.read().await?, actor, name).await?;
    let mut stage = request.stage.map(|stage| run.plan.position(&stage)).transpose()?;
    let mut subject = name.to_string();
    if !run.state.unapproved {
        let gate = *stage.insert(run.state.gate(&run.plan, stage)?);
        check_may_decide(context, actor, &run, gate, is_given).await?;
        subject += &format!(" {}", run.plan.stage(gate).name);
    }
    let approval = Approval {
        is_given,
        by: actor.name.clone(),
        at: now(),
        reason: crate::services::reasons::checked(request.reason)?,
    };
    let subject = super::with_reason(subject, approval.reason.as_deref());
    let mut tx = context.store.write().await?;
    let run = runs::apply(&mut tx, run.id, Event::Approval { stage, approval }, now()).await?.clone();
    actor.commit_audited(tx, if is_given { "run.approve" } else { "run.reject" }, subject).await?;
    Ok(run)
}

/// Beyond the role that the route asks for.
pub async fn check_may_decide(
    context: &Context,
    actor: &Actor,
    run: &RunRecord,
    stage: usize,
    is_given: bool,
) -> Result<()> {
    let Some(name) = &run.plan.stage(stage).environment else { return Ok(()) };
    let rules: Rules =
        context.store.read().await?.environment(name).await?.map(|it| it.environment.rules).unwrap_or_default();
    let refuse = |why: &str| {
        Err(Error::Forbidden(format!(
            "`{name}` is approved {}, and `{}` {why}",
            rules.approvers_in_words(),
            actor.name
        )))
    };
    if !rules.is_approver(&actor.name) {
        return refuse("is not among them");
    }
    if !is_given || !rules.not_author || run.plan.definition.rollback.is_some() {
        return Ok(());
    }
    if run.triggered_by == actor.name {
        return refuse("triggered this run");
    }
    let deployed = replaced(&context.store, run, name).await?.map(|(_, run)| run);
    let commits = authors::commits_going_out(context, run, deployed.as_ref()).await.map_err(|error| match error {
        Error::Source(cause) => {
            Error::Forbidden(format!("`{name}` is approved by no author, and the authors are not all known: {cause}"))
        }
        other => other,
    })?;
    match commits.iter().find(|commit| commit.people().any(|person| person.is_known_as(&actor.name))) {
        Some(own) => refuse(&format!("wrote {}", own.commit.short())),
        None => Ok(()),
    }
}

async fn replaced(store: &Store, run: &RunRecord, environment: &str) -> Result<Option<(DeploymentRecord, RunRecord)>> {
    let mut db = store.read().await?;
    match db.passed_deployment(environment, &run.identity.name.pipeline, 0..=i64::MAX).await? {
        Some(current) => Ok(db.run_by_id(current.run).await.map(|run| Some((current, run)))?),
        None => Ok(None),
    }
}

pub async fn review(context: &Context, run: &RunRecord, stage: usize) -> Result<Review> {
    let declared = run.plan.stage(stage);
    let pin = run.identity.pin.as_ref();
    let together = declared.environment.as_ref().map_or(vec![stage], |name| run.plan.stages_in(name).collect());
    let mut review = Review {
        stage: declared.name.clone(),
        environment: declared.environment.clone(),
        replaces: None,
        commits: pin.map(|pin| pin.changes.clone()).unwrap_or_default(),
        removed_commits: Vec::new(),
        artifacts: view::inputs(run, together.iter().copied()),
        params: run.identity.params.clone(),
        migrations: Vec::new(),
        catalog_diffs: Vec::new(),
        rollback: run.plan.definition.rollback.clone(),
    };
    let mut schemas = Vec::new();
    if let Some(name) = &declared.environment {
        schemas = context.store.read().await?.schemas(name).await?;
        if let Some((current, earlier)) = replaced(&context.store, run, name).await? {
            if let (Some(new), Some(old)) = (pin, &earlier.identity.pin) {
                review.commits = context.mirrors.changes(&new.root, Some(old.root.commit.as_str())).await?;
                review.commits.extend(context.mirrors.further_changes(new, Some(old)).await?);
                review.removed_commits = context.mirrors.changes(&old.root, Some(new.root.commit.as_str())).await?;
                review.removed_commits.extend(context.mirrors.further_changes(old, Some(new)).await?);
            }
            review.replaces = Some(view::deployment(&current, &earlier));
        }
    }
    for stage in together {
        for step in run.plan.stage(stage).built_in_steps(Kind::Migrate) {
            review.migrations.push(migrations::pending(context, run, stage, step, &schemas).await?);
        }
    }
    review.catalog_diffs = catalog_diffs(&context.store, run, &review).await?;
    Ok(review)
}

/// The run's comparisons with what is deployed behind the gate. If it has none, those with a branch.
async fn catalog_diffs(store: &Store, run: &RunRecord, review: &Review) -> Result<Vec<ReviewedDiff>> {
    let deployed_run = review.replaces.as_ref().map(|deployment| deployment.number);
    let mut diffs = Vec::new();
    for (stage, report) in store.read().await?.last_reports(run.id).await? {
        if let StepReport::Diff(diff) = report
            && (diff.deployed_in.is_none() || diff.deployed_in == review.environment)
        {
            let is_outdated = diff.deployed_in.is_some()
                && diff.deployed_run != deployed_run
                && deployed_run != Some(run.identity.name.number);
            diffs.push(ReviewedDiff { stage: run.plan.stage(stage).name.clone(), is_outdated, diff });
        }
    }
    let has_deployment = diffs.iter().any(|it| it.diff.deployed_in.is_some());
    diffs.retain(|it| it.diff.deployed_in.is_some() == has_deployment);
    Ok(diffs)
}
