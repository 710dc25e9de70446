//! Takes artifacts in and hands them out, as streams.

pub mod files;
pub mod upload;

use bytes::Bytes;
use futures_util::Stream;
use object_store::ObjectStoreExt;
use pipeline_core::ids::{Digest, RunName};
use pipeline_core::protocol::Upload;
use pipeline_core::reports::junit_stage;
use pipeline_core::run::{Artifact, RunRecord};
use pipeline_core::text::wording::{shortened, suggest};
use pipeline_store::{Holder, Store};

use super::access::Actor;
use super::context::Context;
use super::{blob_deletion, runs, upload_parts};
use crate::adapters::blobs::{self, ByteStream, Content};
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
    upload: Upload,
    body: impl Stream<Item = Result<Bytes>> + Unpin,
) -> Result<()> {
    let keep = {
        let mut db = context.store.read().await?;
        let attempt = db.held(holder).await?;
        let plan = db.run_by_id(attempt.run).await?.plan;
        let stage = plan.stage(attempt.stage);
        if !stage.artifacts.contains_key(&name) && junit_stage(&name) != Some(&stage.name) {
            return Err(Error::Forbidden(format!("this stage declares no artifact `{}`", shortened(&name))));
        }
        stage.options_of(&name).keep
    };
    let (digest, size) = store(context, holder, upload, body).await?;
    let mut tx = context.store.write().await?;
    tx.hold(holder, now() + context.config.lease.0).await?;
    let artifact = Artifact { name, digest, size };
    tx.record_upload(holder.attempt, &artifact).await?;
    if let Some(keep) = keep {
        tx.set_expiry(holder.attempt, &artifact.name, now() + keep).await?;
    }
    Ok(tx.commit().await?)
}

/// Stores the content if it has the digest that the runner gives, and returns its digest and size.
pub async fn store(
    context: &Context,
    holder: Holder,
    upload: Upload,
    body: impl Stream<Item = Result<Bytes>> + Unpin,
) -> Result<(Digest, u64)> {
    let reserve = async |digest| {
        blob_deletion::reserve_upload(&context.store, holder, digest).await?;
        let path = blobs::artifact(digest);
        Ok::<_, Error>(if upload.compressed { blobs::compressed(&path) } else { path })
    };
    if let Some(digest) = upload.digest {
        return Ok((digest, upload::write(context, &reserve(digest).await?, upload, body).await?.size));
    }
    let draft = upload_parts::draft(holder.attempt);
    let received = upload::write(context, &draft, upload, body).await?;
    let moved =
        async { context.blobs.store.rename(&draft, &reserve(received.digest).await?).await.map_err(Error::storage) };
    if let Err(error) = moved.await {
        let _ = context.blobs.delete(&draft).await;
        return Err(error);
    }
    Ok((received.digest, received.size))
}

fn damaged(artifact: &Artifact) -> Error {
    Error::Damaged(format!("artifact `{}`", artifact.name))
}

async fn content(context: &Context, artifact: &Artifact) -> Result<Content> {
    context.blobs.content(&blobs::artifact(artifact.digest), artifact.size).await?.ok_or_else(|| damaged(artifact))
}

pub struct Opened {
    pub bytes: ByteStream,
    pub length: u64,
    pub is_compressed: bool,
}

impl Opened {
    pub fn media_type(&self) -> &'static str {
        if self.is_compressed { pipeline_core::formats::seekable_zstd::MEDIA_TYPE } else { "application/x-tar" }
    }
}

/// The receiver checks the digest, which also covers the way there.
pub async fn open(context: &Context, artifact: &Artifact, accepts_compressed: bool) -> Result<Opened> {
    let content = content(context, artifact).await?;
    let is_compressed = accepts_compressed && content.is_compressed();
    let (bytes, length) = match is_compressed {
        true => (content.as_stored().await?, content.stored_size),
        false => (content.read(0..artifact.size).await?, artifact.size),
    };
    Ok(Opened { bytes: bytes.ok_or_else(|| damaged(artifact))?, length, is_compressed })
}

/// For reading its bytes.
pub async fn find(store: &Store, actor: &Actor, run: &RunName, name: &str, attempt: Option<u32>) -> Result<Artifact> {
    let record = runs::find_run(&mut store.read().await?, actor, run).await?;
    record.check_not_expired()?;
    if attempt.is_none() && record.state.has_expired(name) {
        return Err(Error::Conflict(format!("the artifact `{name}` of {run} has expired: its `keep` is over")));
    }
    recorded(store, actor, run, name, attempt).await
}

/// An artifact of the run, or of one of its attempts. Its bytes may be gone.
pub async fn recorded(
    store: &Store,
    actor: &Actor,
    run: &RunName,
    name: &str,
    attempt: Option<u32>,
) -> Result<Artifact> {
    let mut db = store.read().await?;
    let record = runs::find_run(&mut db, actor, run).await?;
    let builder = record.plan.builder_of(name).map(|builder| record.plan.stage(builder));
    let varies = attempt.is_some() && record.plan.saves_on_failure();
    let artifact = match junit_stage(name).or(builder.filter(|_| varies).map(|stage| stage.name.as_str())) {
        None => {
            record.state.artifact(name).or(record.state.failure_artifact(name)).or(record.handed_down(name)).cloned()
        }
        Some(stage) => {
            let attempt = runs::find_attempt(&mut db, actor, run, stage, attempt).await?;
            db.uploads(attempt.id).await?.into_iter().find(|upload| upload.name == name)
        }
    };
    artifact.ok_or_else(|| not_built(&record, name))
}

fn not_built(run: &RunRecord, name: &str) -> Error {
    let stages = &run.plan.definition.stages;
    let help = match run.plan.builder_of(name) {
        Some(builder) => {
            format!("`{}` builds it, and its status is {}", stages[builder].name, run.state.stages[builder].status)
        }
        None => suggest(name, "artifacts", stages.iter().flat_map(|stage| stage.artifacts.keys().map(String::as_str))),
    };
    Error::NotFound(format!("{} has no artifact `{}`; {help}", run.identity.name, shortened(name)))
}
