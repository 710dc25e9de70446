//! Environments: making, changing and freezing them. The rest is in the modules below.

mod authors;
mod controller;
pub mod gates;
pub mod migrations;
pub mod rollback;
pub mod view;

use pipeline_core::access::Role;
use pipeline_core::api::SetEnvironment;
use pipeline_core::environments::{Environment, Freeze};
use pipeline_core::names;
use pipeline_core::text::wording::{shortened, suggest};
use pipeline_store::{Db, EnvironmentRecord, Scope, Tx};

pub use self::controller::run_loop;
use super::access::Actor;
use super::context::Context;
use super::reasons;
use crate::clock::now;
use crate::error::{Error, Result};

impl Actor {
    /// On the server, or on some pipeline that may deploy there.
    pub fn has_in(&self, environment: &Environment, role: Role) -> bool {
        self.rights.has(role) || environment.rules.pipelines.iter().any(|pipeline| self.rights.has_on(pipeline, role))
    }

    pub fn may_freeze(&self, environment: &Environment) -> bool {
        self.has_in(environment, Role::Operator)
    }

    /// Lifting a freeze, or going through one, lets a deployment out.
    pub fn may_thaw(&self, environment: &Environment) -> bool {
        let is_own = environment.frozen.as_ref().is_some_and(|freeze| freeze.by == self.name);
        self.rights.has(Role::Admin)
            || (self.may_freeze(environment) && (is_own || environment.rules.is_approver(&self.name)))
    }
}

/// The environment, or a suggestion from among those that the actor may see.
pub async fn find(db: &mut Db, actor: &Actor, name: &str) -> Result<EnvironmentRecord> {
    let mut known = db.environments().await?;
    known.retain(|record| actor.has_in(&record.environment, Role::Viewer));
    known.iter().find(|record| record.environment.name == name).cloned().ok_or_else(|| {
        let help = suggest(name, "environments", known.iter().map(|record| record.environment.name.as_str()));
        Error::NotFound(format!("there is no environment `{}`; {help}", shortened(name)))
    })
}

/// For the audit log.
fn with_reason(subject: impl std::fmt::Display, reason: Option<&str>) -> String {
    reason.map_or_else(|| subject.to_string(), |reason| format!("{subject}: {reason}"))
}

/// Makes it if it is not there.
pub async fn set(context: &Context, actor: &Actor, name: &str, request: SetEnvironment) -> Result<()> {
    names::check_name("an environment", name)?;
    let mut tx = context.store.write().await?;
    tx.lock_environments().await?;
    let known = tx.environment(name).await?.map(|record| record.environment).unwrap_or_default();
    let environment = Environment { name: name.into(), rules: request.applied_to(known.rules), frozen: known.frozen };
    environment.rules.check()?;
    let rules = serde_json::to_string(&environment.rules).map_err(Error::internal)?;
    store(tx, actor, &environment, "environment.set", format!("{name} {rules}")).await
}

/// A stage that is queued under the old rules is called back in the same transaction.
async fn store(mut tx: Tx, actor: &Actor, environment: &Environment, action: &str, subject: String) -> Result<()> {
    tx.put_environment(environment).await?;
    controller::settle(&mut tx).await?;
    actor.commit_audited(tx, action, subject).await
}

pub async fn freeze(context: &Context, actor: &Actor, name: &str, given: Option<String>) -> Result<()> {
    let reason = reasons::checked(given)?;
    let mut tx = context.store.write().await?;
    tx.lock_environments().await?;
    let environment = find(&mut tx, actor, name).await?.environment;
    if !actor.may_freeze(&environment) {
        return Err(Error::Forbidden(format!("only an operator of a pipeline that deploys to `{name}` may freeze it")));
    }
    if let Some(freeze) = &environment.frozen {
        return Err(Error::Conflict(format!("`{name}` is already {freeze}")));
    }
    let subject = with_reason(name, reason.as_deref());
    let frozen = Some(Freeze { by: actor.name.clone(), at: now(), reason });
    store(tx, actor, &Environment { frozen, ..environment }, "environment.freeze", subject).await
}

pub async fn unfreeze(context: &Context, actor: &Actor, name: &str) -> Result<()> {
    let mut tx = context.store.write().await?;
    tx.lock_environments().await?;
    let environment = find(&mut tx, actor, name).await?.environment;
    check_may_thaw(actor, &environment)?;
    store(tx, actor, &Environment { frozen: None, ..environment }, "environment.unfreeze", name.into()).await
}

fn check_may_thaw(actor: &Actor, environment: &Environment) -> Result<()> {
    actor.may_thaw(environment).then_some(()).ok_or_else(|| {
        Error::Forbidden(format!(
            "the freeze of `{}` is for its approvers, an admin or whoever set it to lift",
            environment.name
        ))
    })
}

/// With its secrets and its history.
pub async fn remove(context: &Context, actor: &Actor, name: &str) -> Result<()> {
    let (_sealing, mut tx) = context.write_secrets().await?;
    tx.lock_environments().await?;
    if let Some(holder) = find(&mut tx, actor, name).await?.holder {
        let holder = tx.run_by_id(holder).await?.identity.name;
        return Err(Error::Conflict(format!("{holder} is deploying to `{name}`; wait for it, or cancel it")));
    }
    if let Some(record) = tx.topologies(name).await?.first() {
        return Err(Error::Conflict(format!(
            "`{name}` has the topology `{}`; `pipeline topology undeploy` it first",
            record.topology.name
        )));
    }
    tx.remove_environment(name).await?;
    tx.remove_secrets(&Scope::Environment(name.into()).to_string()).await?;
    actor.commit_audited(tx, "environment.remove", name).await
}

/// So that a later pipeline of the same name inherits no right to deploy.
pub async fn forget_pipeline(tx: &mut Tx, pipeline: &str) -> Result<()> {
    tx.lock_environments().await?;
    for EnvironmentRecord { mut environment, .. } in tx.environments().await? {
        if environment.rules.pipelines.remove(pipeline) {
            tx.put_environment(&environment).await?;
        }
    }
    Ok(())
}
