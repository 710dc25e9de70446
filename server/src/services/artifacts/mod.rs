//! Takes artifacts in and hands them out, as streams.

pub mod files;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use pipeline_core::ids::{Digest, Digester, RunName};
use pipeline_core::reports::junit_stage;
use pipeline_core::run::{Artifact, RunRecord};
use pipeline_core::text::wording::{shortened, suggest};
use pipeline_store::{Holder, Store};

use super::access::Actor;
use super::context::Context;
use super::{blob_deletion, runs};
use crate::adapters::blobs;
use crate::clock::now;
use crate::config::Config;
use crate::error::{Error, Result};

pub fn check_size(config: &Config, size: u64) -> Result<()> {
    let limit = config.limits.artifact_size;
    if size > limit.0 {
        return Err(Error::TooLarge(format!(
            "the artifact is larger than the limit of {limit} (limits.artifact_size)"
        )));
    }
    Ok(())
}

/// Takes a declared artifact, or the stage's JUnit files.
pub async fn receive(
    context: &Context,
    holder: Holder,
    name: String,
    digest: Digest,
    body: impl Stream<Item = Result<Bytes>> + Unpin,
) -> Result<()> {
    {
        let mut db = context.store.read().await?;
        let attempt = db.held(holder).await?;
        let plan = db.run_by_id(attempt.run).await?.plan;
        let stage = plan.stage(attempt.stage);
        if !stage.artifacts.contains_key(&name) && junit_stage(&name) != Some(&stage.name) {
            return Err(Error::Forbidden(format!("this stage declares no artifact `{}`", shortened(&name))));
        }
    }
    let size = store(context, holder, digest, body).await?;
    let mut tx = context.store.write().await?;
    tx.hold(holder, now() + context.config.lease.0).await?;
    tx.record_upload(holder.attempt, &Artifact { name, digest, size }).await?;
    Ok(tx.commit().await?)
}

/// Stores the bytes if they have the digest that the runner gave, and returns their size.
pub async fn store(
    context: &Context,
    holder: Holder,
    digest: Digest,
    body: impl Stream<Item = Result<Bytes>> + Unpin,
) -> Result<u64> {
    blob_deletion::reserve_upload(&context.store, holder, digest).await?;
    store_at(context, &blobs::artifact(digest), digest, body).await
}

pub async fn store_at(
    context: &Context,
    path: &object_store::path::Path,
    digest: Digest,
    body: impl Stream<Item = Result<Bytes>> + Unpin,
) -> Result<u64> {
    let mut digester = Digester::default();
    // The end comes as an item too, so that a wrong digest is an error of the stream.
    let checked = body.map(Some).chain(futures_util::stream::iter([None])).map(|item| match item.transpose()? {
        Some(bytes) => {
            digester.update(&bytes);
            check_size(&context.config, digester.size()).map(|()| bytes)
        }
        None if digester.digest() == digest => Ok(Bytes::new()),
        None => Err(Error::Invalid(format!("the upload has the digest {}, not {digest}", digester.digest()))),
    });
    context.blobs.write(path, checked).await
}

/// The receiver checks the digest, which also covers the way there.
pub async fn open(context: &Context, artifact: &Artifact) -> Result<BoxStream<'static, object_store::Result<Bytes>>> {
    let found = context.blobs.read(&blobs::artifact(artifact.digest)).await?.filter(|(size, _)| *size == artifact.size);
    found.map(|(_, bytes)| bytes).ok_or_else(|| Error::Damaged(format!("artifact `{}`", artifact.name)))
}

/// For reading its bytes.
pub async fn find(store: &Store, actor: &Actor, run: &RunName, name: &str, attempt: Option<u32>) -> Result<Artifact> {
    runs::find_run(&mut store.read().await?, actor, run).await?.check_not_expired()?;
    recorded(store, actor, run, name, attempt).await
}

/// An artifact of the run, or the JUnit files of one attempt. Its bytes may be gone.
pub async fn recorded(
    store: &Store,
    actor: &Actor,
    run: &RunName,
    name: &str,
    attempt: Option<u32>,
) -> Result<Artifact> {
    let mut db = store.read().await?;
    let record = runs::find_run(&mut db, actor, run).await?;
    let artifact = match junit_stage(name) {
        None => record.state.artifact(name).or(record.handed_down(name)).cloned(),
        Some(stage) => {
            let attempt = runs::find_attempt(&mut db, actor, run, stage, attempt).await?;
            db.uploads(attempt.id).await?.into_iter().find(|upload| upload.name == name)
        }
    };
    artifact.ok_or_else(|| not_built(&record, name))
}

fn not_built(run: &RunRecord, name: &str) -> Error {
    let stages = &run.plan.definition.stages;
    let help = match stages.iter().position(|stage| stage.artifacts.contains_key(name)) {
        Some(builder) => {
            format!("`{}` builds it, and its status is {}", stages[builder].name, run.state.stages[builder].status)
        }
        None => suggest(name, "artifacts", stages.iter().flat_map(|stage| stage.artifacts.keys().map(String::as_str))),
    };
    Error::NotFound(format!("{} has no artifact `{}`; {help}", run.identity.name, shortened(name)))
}
