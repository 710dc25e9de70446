//! A pipeline's own retention policy. The server holds it, since a pipeline file cannot grant itself anything.

use std::collections::BTreeMap;

use pipeline_core::api::PipelineRetention;
use pipeline_core::names;
use pipeline_core::retention::{Policy, Stored};
use pipeline_store::{PipelineRecord, StoredRun};

use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::pipelines;

fn view(context: &Context, own: Option<Policy>) -> PipelineRetention {
    PipelineRetention { retention: own.unwrap_or(context.config.retention), is_own: own.is_some() }
}

pub async fn show(context: &Context, actor: &Actor, name: &str) -> Result<PipelineRetention> {
    Ok(view(context, pipelines::find(&mut context.store.read().await?, actor, name).await?.retention))
}

/// Without a policy, the pipeline follows the server's again.
pub async fn set(context: &Context, actor: &Actor, name: &str, policy: Option<Policy>) -> Result<PipelineRetention> {
    policy.iter().try_for_each(|policy| policy.check("")).map_err(Error::invalid)?;
    let mut tx = context.store.write().await?;
    let pipeline = pipelines::find(&mut tx, actor, name).await?;
    tx.set_retention(&pipeline, policy.as_ref()).await?;
    let kept = policy.map_or("as the server's policy says".into(), |policy| policy.to_string());
    actor.commit_audited(tx, "pipeline.retention", format!("{name}: {kept}")).await?;
    Ok(view(context, policy))
}

/// Judges the runs of each pipeline that has a policy, with its trials and clean-ups. Returns those policies.
pub(super) fn apply(
    pipelines: &[PipelineRecord],
    runs: &[StoredRun],
    stored: &mut [Stored],
) -> BTreeMap<String, Policy> {
    let policies = BTreeMap::from_iter(pipelines.iter().filter_map(|it| Some((it.name.clone(), it.retention?))));
    for (name, policy) in &policies {
        let ids = Vec::from_iter(pipelines.iter().filter(|it| names::owner(&it.name) == name).map(|it| it.id));
        let places = Vec::from_iter((0..runs.len()).filter(|&place| ids.contains(&runs[place].pipeline)));
        let verdict = policy.judge(&Vec::from_iter(places.iter().map(|&place| stored[place].clone())), now());
        places.iter().for_each(|&place| stored[place].own_verdict = Some(false));
        verdict.expiring.iter().for_each(|&own_place| stored[places[own_place]].own_verdict = Some(true));
    }
    policies
}
