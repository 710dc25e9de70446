//! Approving and rejecting, and what an approver is shown.

use pipeline_core::api::{Approve, Review};
use pipeline_core::built_in::Kind;
use pipeline_core::environments::Rules;
use pipeline_core::ids::RunName;
use pipeline_core::run::{Approval, Event};

use super::{authors, migrations, view};
use crate::access::Actor;
use crate::app::App;
use crate::error::{Error, Result};
use crate::now;
use crate::scheduler::find_run;
use crate::store::{DeploymentRecord, RunRecord};

pub async fn decide(app: &App, actor: &Actor, name: &RunName, request: Approve, is_given: bool) -> Result<RunRecord> {
    let run = find_run(&mut app.store.read().await?, actor, name).await?;
    let mut stage = request.stage.map(|stage| run.plan.position(&stage)).transpose()?;
    let mut subject = name.to_string();
    if !run.state.unapproved {
        let gate = *stage.insert(run.state.gate(&run.plan, stage)?);
        check_may_decide(app, actor, &run, gate, is_given).await?;
        subject += &format!(" {}", run.plan.stage(gate).name);
    }
    let approval = Approval { is_given, by: actor.name.clone(), at: now(), reason: super::reason(request.reason)? };
    let subject = super::with_reason(subject, approval.reason.as_deref());
    let mut tx = app.store.write().await?;
    let run = tx.apply(run.id, Event::Approval { stage, approval }, now()).await?.clone();
    tx.commit_as(actor, if is_given { "run.approve" } else { "run.reject" }, subject).await?;
    Ok(run)
}

/// Beyond the role that the route asks for.
pub async fn check_may_decide(app: &App, actor: &Actor, run: &RunRecord, stage: usize, is_given: bool) -> Result<()> {
    let Some(name) = &run.plan.stage(stage).environment else { return Ok(()) };
    let rules: Rules =
        app.store.read().await?.environment(name).await?.map(|it| it.environment.rules).unwrap_or_default();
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
    let deployed = replaced(app, run, name).await?.map(|(_, run)| run);
    let commits = authors::commits_going_out(app, run, deployed.as_ref()).await.map_err(|error| match error {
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

async fn replaced(app: &App, run: &RunRecord, environment: &str) -> Result<Option<(DeploymentRecord, RunRecord)>> {
    let mut db = app.store.read().await?;
    match db.passed_deployment(environment, &run.identity.name.pipeline, 0..=i64::MAX).await? {
        Some(current) => db.run_by_id(current.run).await.map(|run| Some((current, run))),
        None => Ok(None),
    }
}

pub async fn review(app: &App, run: &RunRecord, stage: usize) -> Result<Review> {
    let (declared, pin) = (run.plan.stage(stage), run.identity.pin.as_ref());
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
        rollback: run.plan.definition.rollback.clone(),
    };
    let mut schemas = Vec::new();
    if let Some(name) = &declared.environment {
        schemas = app.store.read().await?.schemas(name).await?;
        if let Some((current, earlier)) = replaced(app, run, name).await? {
            if let (Some(new), Some(old)) = (pin, &earlier.identity.pin) {
                review.commits = app.mirrors.changes(&new.root, Some(old.root.commit.as_str())).await?;
                review.removed_commits = app.mirrors.changes(&old.root, Some(new.root.commit.as_str())).await?;
            }
            review.replaces = Some(view::deployment(&current, &earlier));
        }
    }
    for stage in together {
        for step in run.plan.stage(stage).built_in_steps(Kind::Migrate) {
            review.migrations.push(migrations::pending(app, run, stage, step, &schemas).await?);
        }
    }
    Ok(review)
}
