//! Caches of folders between runs. The runner makes a key of the files, and the server binds it to whose it is.

use bytes::Bytes;
use futures_util::Stream;
use object_store::path::Path;
use pipeline_core::git::ObjectId;
use pipeline_core::ids::Digest;
use pipeline_core::names;
use pipeline_core::protocol::{CacheQuery, FoundCache, Upload};
use pipeline_store::{CacheDetails, CacheRecord, Holder, Store};
use serde_json::json;

use super::artifacts::upload;
use super::context::Context;
use crate::adapters::blobs::{self, ByteStream};
use crate::clock::now;
use crate::error::{Error, Result};
use crate::random::random;

/// How many caches of one family are compared.
const MAX_CANDIDATES: usize = 500;

/// A runner's key or family in each scope that the attempt may read, and the attempt's commit. It writes the last.
///
/// What was fetched with a secret is only for stages that have it too.
async fn scoped(store: &Store, holder: Holder, key: Digest) -> Result<(Vec<Digest>, Option<ObjectId>)> {
    let mut db = store.read().await?;
    let attempt = db.held(holder).await?;
    let run = db.run_by_id(attempt.run).await?;
    let stage = run.plan.stage(attempt.stage);
    if stage.caches.is_empty() {
        return Err(Error::Forbidden("this stage declares no cache".into()));
    }
    let pipeline = db.pipeline(names::owner(&run.identity.name.pipeline)).await?.map(|it| it.id);
    let labels: Vec<_> = stage.runs_on.iter().filter(|label| *label != pipeline_core::definition::UNTRUSTED).collect();
    let mut images = run.image(attempt.stage);
    if stage.step_images().next().is_some() {
        let scope = run.scope(attempt.stage);
        let mut resolver = scope.resolver(&|_| None);
        let of_steps = stage.step_images().map(|image| resolver.image(&image.name).unwrap_or(image.name.clone()));
        images = Some(Vec::from_iter(images.into_iter().chain(of_steps)).join(" "));
    }
    let place =
        (pipeline, &stage.environment, &stage.secrets, images, labels, stage.cell.as_ref().map(|cell| &cell.values));
    let scopes = run.identity.reuse_scopes();
    let keys = scopes.iter().map(|scope| Digest::of(json!([place, scope, key]).to_string())).collect();
    Ok((keys, run.identity.pin.map(|pin| pin.root.commit)))
}

fn blob(cache: &CacheRecord) -> Path {
    cache.details.as_ref().map_or_else(|| blobs::cache(cache.key, cache.digest), |details| details.blob.as_str().into())
}

async fn read(context: &Context, key: Digest) -> Result<Option<(CacheRecord, ByteStream)>> {
    let mut tx = context.store.write().await?;
    let found = tx.use_cache(key, now()).await?;
    tx.commit().await?;
    let Some(cache) = found else { return Ok(None) };
    Ok(context.blobs.read(&blob(&cache)).await?.map(|(size, bytes)| (CacheRecord { size, ..cache }, bytes)))
}

/// The best cache of the family, compressed.
///
/// The most items of the key in common come first, then the attempt's own scope, its own steps and the newest.
pub async fn open(
    context: &Context,
    holder: Holder,
    family: Digest,
    query: &CacheQuery,
) -> Result<(FoundCache, ByteStream)> {
    let mut candidates = Vec::new();
    for (scope, family) in scoped(&context.store, holder, family).await?.0.into_iter().enumerate() {
        for cache in context.store.read().await?.cache_family(family, MAX_CANDIDATES).await? {
            let Some(it) = cache.details else { continue };
            if (query.fallback || it.key == query.key) && (it.path.is_none() || it.path == query.path) {
                let in_common = it.key.split('.').zip(query.key.split('.')).filter(|(a, b)| a == b).count();
                candidates.push(((in_common, scope, it.steps == query.steps, it.saved_at), cache.key));
            }
        }
    }
    candidates.sort_by_key(|(rank, _)| *rank);
    for (_, key) in candidates.into_iter().rev() {
        if let Some((CacheRecord { digest, details: Some(it), .. }, bytes)) = read(context, key).await? {
            let found =
                FoundCache { digest, size: it.content_size, has_same_key: it.key == query.key, commit: it.commit };
            return Ok((found, bytes));
        }
    }
    Err(Error::NotFound("there is no cache under this key".into()))
}

pub async fn receive(
    context: &Context,
    holder: Holder,
    family: Digest,
    query: CacheQuery,
    body: impl Stream<Item = Result<Bytes>> + Unpin,
) -> Result<()> {
    let (mut families, commit) = scoped(&context.store, holder, family).await?;
    let family = families.pop();
    let blob = blobs::compressed(&format!("caches/{}", hex::encode(random::<16>())).into());
    let received = upload::write(context, &blob, Upload { digest: None, compressed: true }, body).await?;
    let details = CacheDetails {
        blob: blob.into(),
        content_size: received.size,
        key: query.key,
        steps: query.steps,
        path: query.path.filter(|_| received.mentions_path),
        commit,
        saved_at: now(),
    };
    let key = Digest::of(json!([family, details.key, details.steps, details.path]).to_string());
    let new = CacheRecord { key, digest: received.digest, size: received.stored_size, family, details: Some(details) };
    record(context, holder, new).await
}

/// For a runner of version 0.1.0, whose caches are plain archives under one key.
pub async fn open_plain(context: &Context, holder: Holder, key: Digest) -> Result<(CacheRecord, ByteStream)> {
    for key in scoped(&context.store, holder, key).await?.0.into_iter().rev() {
        if let Some(found) = read(context, key).await? {
            return Ok(found);
        }
    }
    Err(Error::NotFound("there is no cache under this key".into()))
}

pub async fn receive_plain(
    context: &Context,
    holder: Holder,
    key: Digest,
    digest: Digest,
    body: impl Stream<Item = Result<Bytes>> + Unpin,
) -> Result<()> {
    let key = scoped(&context.store, holder, key).await?.0.pop().unwrap_or(key);
    let plain = Upload { digest: Some(digest), compressed: false };
    let size = upload::write(context, &blobs::cache(key, digest), plain, body).await?.size;
    record(context, holder, CacheRecord { key, digest, size, family: None, details: None }).await
}

/// Deletes the blobs of the caches that have to make room.
async fn record(context: &Context, holder: Holder, new: CacheRecord) -> Result<()> {
    let limit = context.config.limits.cache_size.0;
    let mut tx = context.store.write().await?;
    let is_kept = match tx.hold(holder, now() + context.config.lease.0).await {
        Err(pipeline_store::Error::LeaseLost) => false,
        held => held.map(|_| new.size <= limit)?,
    };
    let gone = if is_kept { tx.put_cache(new, limit, now()).await? } else { vec![new] };
    tx.commit().await?;
    for cache in gone {
        let _ = context.blobs.delete(&blob(&cache)).await;
    }
    Ok(())
}
