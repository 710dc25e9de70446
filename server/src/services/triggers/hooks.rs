//! Takes webhooks in: checks who sent them, and stores them for the watcher.

use std::time::Duration;

use pipeline_core::api::{Deliveries, Delivery, DeliveryOutcome, Hook, SetHook};
use pipeline_core::formats::webhooks::{Forge, Hint};
use pipeline_core::secret::Secret;
use pipeline_core::text::quoting::in_url;
use pipeline_store::{Db, PipelineRecord, Scope, Store};

use crate::clock::now;
use crate::error::{Error, Result};
use crate::random::random;
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::{pipelines, secrets};

const SECRET: &str = "HOOK";

/// The same for a wrong signature and for a pipeline that does not exist.
pub const REFUSED: Error = Error::Unauthenticated("the signature does not match this pipeline's hook secret");

/// A hook that can be called.
pub struct Receiver {
    pipeline: PipelineRecord,
    repository: String,
    pub secret: Secret,
}

async fn repository_of(db: &mut Db, pipeline: &PipelineRecord) -> Result<String> {
    let source = db.plan(pipeline.definition).await?.definition.source.as_ref().map(|source| source.git.place());
    source.ok_or_else(|| Error::Conflict(format!("`{}` has no source, so no push can concern it", pipeline.name)))
}

pub async fn set(context: &Context, actor: &Actor, name: &str, request: SetHook) -> Result<Hook> {
    let scope = Scope::Source(name.into());
    let (_sealing, mut tx) = context.write_secrets().await?;
    let pipeline = pipelines::find(&mut tx, actor, name).await?;
    repository_of(&mut tx, &pipeline).await?;
    if request.secret.as_ref().is_some_and(|secret| !(16..=1024).contains(&secret.expose().len())) {
        return Err(Error::Invalid("a hook's secret has from 16 to 1024 characters".into()));
    }
    let known = secrets::read(context, &mut tx, &scope, SECRET).await?;
    let secret = request
        .secret
        .or(known.clone().filter(|_| !request.rotate))
        .unwrap_or_else(|| hex::encode(random::<24>()).into());
    secrets::put(context, &mut tx, actor, &scope, SECRET, &secret).await?;
    actor.commit_audited(tx, if known.as_ref() == Some(&secret) { "hook.show" } else { "hook.set" }, name).await?;
    let path = |forge: Forge| (forge.as_str().to_owned(), format!("/hooks/{}/{}", forge.as_str(), in_url(name)));
    Ok(Hook { secret, paths: Forge::ALL.map(path).into() })
}

impl Receiver {
    pub async fn find(context: &Context, name: &str) -> Result<Self> {
        let mut db = context.store.read().await?;
        let pipeline = db.pipeline(name).await?.ok_or(REFUSED)?;
        let secret = secrets::read(context, &mut db, &Scope::Source(name.into()), SECRET).await?.ok_or(REFUSED)?;
        Ok(Self { repository: repository_of(&mut db, &pipeline).await?, pipeline, secret })
    }

    /// `hints` is the reason instead, if the delivery is refused. Returns its id.
    pub async fn store(
        &self,
        store: &Store,
        forge: Forge,
        forge_id: String,
        hints: Result<&[Hint], &Error>,
    ) -> Result<i64> {
        let pipeline = self.pipeline.name.clone();
        let refusal = |reason| {
            vec![DeliveryOutcome { pipeline: pipeline.clone(), git_ref: None, run: None, reason: Some(reason) }]
        };
        let outcomes = hints.err().map(ToString::to_string).map(refusal);
        let delivery = Delivery {
            id: 0,
            received_at: now(),
            pipeline,
            forge,
            forge_id,
            hints: hints.unwrap_or_default().to_vec(),
            outcomes,
        };
        let mut tx = store.write().await?;
        let id = tx.add_delivery(&self.pipeline, &self.repository, &delivery).await?;
        Ok(tx.commit().await.map(|()| id)?)
    }

    /// A wrong secret should show on the page, but a stranger must not be able to fill the database.
    pub async fn note_refusal(&self, store: &Store, forge: Forge) -> Result<()> {
        let last = store.read().await?.deliveries(&self.repository, None, 1).await?.pop();
        if last.is_none_or(|last| !last.hints.is_empty() || now().since(last.received_at) > Duration::from_secs(600)) {
            self.store(store, forge, String::new(), Err(&REFUSED)).await?;
        }
        Ok(())
    }
}

/// The deliveries for the pipeline's repository, with what the actor may see of them.
pub async fn list(store: &Store, actor: &Actor, name: &str, before: Option<i64>, limit: usize) -> Result<Deliveries> {
    let mut db = store.read().await?;
    let pipeline = pipelines::find(&mut db, actor, name).await?;
    let repository = repository_of(&mut db, &pipeline).await?;
    let mut deliveries = db.deliveries(&repository, before, limit).await?;
    for delivery in &mut deliveries {
        delivery.outcomes.iter_mut().for_each(|outcomes| outcomes.retain(|outcome| actor.sees(&outcome.pipeline)));
        if !actor.sees(&delivery.pipeline) {
            delivery.pipeline.clear();
        }
    }
    Ok(Deliveries { next: deliveries.last().map(|oldest| oldest.id).filter(|_| deliveries.len() == limit), deliveries })
}
