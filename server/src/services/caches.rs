//! Caches of dependency folders. The runner makes a key of the files, and the server binds it to whose it is.

use bytes::Bytes;
use futures_util::Stream;
use futures_util::stream::BoxStream;
use pipeline_core::ids::Digest;
use pipeline_core::names;
use pipeline_store::{CacheRecord, Holder, Store};

use super::artifacts;
use super::context::Context;
use crate::adapters::blobs;
use crate::clock::now;
use crate::error::{Error, Result};

/// Those that the attempt may read. It writes the last.
///
/// What was fetched with a secret is only for stages that have it too.
async fn keys(store: &Store, holder: Holder, key: Digest) -> Result<Vec<Digest>> {
    let mut db = store.read().await?;
    let attempt = db.held(holder).await?;
    let run = db.run_by_id(attempt.run).await?;
    let stage = run.plan.stage(attempt.stage);
    if stage.caches.is_empty() {
        return Err(Error::Forbidden("this stage declares no cache".into()));
    }
    let pipeline = db.pipeline(names::owner(&run.identity.name.pipeline)).await?.map(|it| it.id);
    let labels: Vec<_> = stage.runs_on.iter().filter(|label| *label != pipeline_core::definition::UNTRUSTED).collect();
    let place = (
        pipeline,
        &stage.environment,
        &stage.secrets,
        stage.container.as_ref().map(|it| &it.image.name),
        labels,
        stage.cell.as_ref().map(|cell| &cell.values),
    );
    Ok(run
        .identity
        .reuse_scopes()
        .iter()
        .map(|circle| Digest::of(serde_json::json!([place, circle, key]).to_string()))
        .collect())
}

pub async fn open(
    context: &Context,
    holder: Holder,
    key: Digest,
) -> Result<(CacheRecord, BoxStream<'static, object_store::Result<Bytes>>)> {
    for key in keys(&context.store, holder, key).await?.into_iter().rev() {
        let mut tx = context.store.write().await?;
        let found = tx.use_cache(key, now()).await?;
        tx.commit().await?;
        if let Some(cache) = found
            && let Some((size, bytes)) = context.blobs.read(&blobs::cache(key, cache.digest)).await?
        {
            return Ok((CacheRecord { size, ..cache }, bytes));
        }
    }
    Err(Error::NotFound("there is no cache under this key".into()))
}

pub async fn receive(
    context: &Context,
    holder: Holder,
    key: Digest,
    digest: Digest,
    body: impl Stream<Item = Result<Bytes>> + Unpin,
) -> Result<()> {
    let key = keys(&context.store, holder, key).await?.pop().unwrap_or(key);
    let limit = context.config.limits.cache_size.0;
    let size = artifacts::store_at(context, &blobs::cache(key, digest), digest, body).await?;
    let new = CacheRecord { key, digest, size };
    let mut tx = context.store.write().await?;
    let is_kept = match tx.hold(holder, now() + context.config.lease.0).await {
        Err(pipeline_store::Error::LeaseLost) => false,
        held => held.map(|_| size <= limit)?,
    };
    let gone = if is_kept { tx.put_cache(new, limit, now()).await? } else { vec![new] };
    tx.commit().await?;
    for cache in gone {
        let _ = context.blobs.delete(&blobs::cache(cache.key, cache.digest)).await;
    }
    Ok(())
}
