//! The bodies of runners' requests that come ahead in parts, because a proxy refuses large requests.
//!
//! Parts lie in the blob store until their request arrives, since that may reach another server.

use std::collections::HashSet;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;
use object_store::path::Path;
use pipeline_core::ids::AttemptId;
use pipeline_store::Holder;

use super::context::Context;
use crate::adapters::blobs::Blobs;
use crate::error::{Error, Result};

const FOLDER: &str = "parts";

/// A place for an upload whose digest is not known yet. Like a part, it is removed if it is abandoned.
pub fn draft(attempt: AttemptId) -> Path {
    format!("{FOLDER}/{attempt}-{}", hex::encode(crate::random::random::<8>())).into()
}

/// One body. The runner chooses its number.
#[derive(Clone, Copy)]
pub struct Upload {
    pub holder: Holder,
    pub number: u64,
}

impl Upload {
    fn path(self, index: u32) -> Path {
        format!("{FOLDER}/{}-{}-{index}", self.holder.attempt, self.number).into()
    }

    pub async fn put(self, context: &Context, index: u32, bytes: Bytes) -> Result<()> {
        context.store.read().await?.held(self.holder).await?;
        context.blobs.store.put(&self.path(index), bytes.into()).await.map(drop).map_err(Error::storage)
    }

    /// The whole body. Each part is deleted once it has been read, so the body is not on the disk twice.
    pub async fn take(self, context: &Context, count: u32) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
        context.store.read().await?.held(self.holder).await?;
        let blobs = context.blobs.clone();
        Ok(stream::iter(0..count).map(move |index| take_part(blobs.clone(), self.path(index))).buffered(4))
    }
}

async fn take_part(blobs: Blobs, path: Path) -> Result<Bytes> {
    let bytes = match async { blobs.store.get(&path).await?.bytes().await }.await {
        Err(object_store::Error::NotFound { .. }) => {
            return Err(Error::Invalid("a part of the body is missing".into()));
        }
        bytes => bytes.map_err(Error::unreadable)?,
    };
    blobs.delete(&path).await.map(|()| bytes)
}

/// Those of attempts that have ended.
pub async fn remove_abandoned(context: &Context) -> Result<()> {
    // Listed first, so that a part of an attempt that starts meanwhile is not among them.
    let listing = context.blobs.store.list(Some(&FOLDER.into())).map_ok(|part| part.location);
    let parts: Vec<Path> = listing.try_collect().await.map_err(Error::unreadable)?;
    let running = context.store.read().await?.running_attempts().await?;
    let running: HashSet<AttemptId> = running.iter().map(|attempt| attempt.id).collect();
    let attempt_of = |part: &Path| part.filename()?.split_once('-')?.0.parse().ok().map(AttemptId);
    for part in parts.iter().filter(|part| attempt_of(part).is_some_and(|attempt| !running.contains(&attempt))) {
        context.blobs.delete(part).await?;
    }
    Ok(())
}
