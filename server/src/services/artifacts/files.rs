//! Looks inside an artifact without fetching all of it.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt};
use pipeline_core::api::{ArtifactFile, ArtifactFiles};
use pipeline_core::run::Artifact;
use pipeline_core::text::wording::shortened;

use crate::adapters::blobs;
use crate::error::{Error, Result};
use crate::services::artifacts;
use crate::services::context::Context;

const MAX_LISTED: usize = 2000;
const READ_AHEAD: u64 = 256 * 1024;

struct Blob {
    store: Arc<dyn ObjectStore>,
    artifact: Artifact,
    at: u64,
    /// What follows `at`.
    ahead: Bytes,
}

impl Read for Blob {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.ahead.is_empty() && self.at < self.artifact.size {
            let path = blobs::artifact(self.artifact.digest);
            let range = self.at..self.artifact.size.min(self.at + READ_AHEAD);
            let read = tokio::runtime::Handle::current().block_on(self.store.get_range(&path, range));
            self.ahead = read.map_err(io::Error::other)?;
        }
        let part = self.ahead.split_to(into.len().min(self.ahead.len()));
        into[..part.len()].copy_from_slice(&part);
        self.at += part.len() as u64;
        Ok(part.len())
    }
}

impl Seek for Blob {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let SeekFrom::Current(skipped @ 0..) = to else { return Err(io::ErrorKind::Unsupported.into()) };
        self.ahead = self.ahead.slice(self.ahead.len().min(skipped as usize)..);
        self.at += skipped as u64;
        Ok(self.at)
    }
}

/// The first `limit` files and links that are wanted, each with where its bytes lie.
async fn scan(
    context: &Context,
    artifact: &Artifact,
    limit: usize,
    is_wanted: impl Fn(&str) -> bool + Send + 'static,
) -> Result<Vec<(ArtifactFile, Range<u64>)>> {
    // A blob that is cut short would otherwise read as a store that fails.
    drop(artifacts::open(context, artifact).await?);
    let blob = Blob { store: context.blobs.store.clone(), artifact: artifact.clone(), at: 0, ahead: Bytes::new() };
    let scan = move || {
        let mut archive = tar::Archive::new(blob);
        let mut found = Vec::new();
        for entry in archive.entries_with_seek()? {
            let entry = entry?;
            let path = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
            let size = entry.size();
            let start = entry.raw_file_position();
            if !entry.header().entry_type().is_dir() && is_wanted(&path) {
                let link = entry.link_name_bytes().map(|target| String::from_utf8_lossy(&target).into());
                found.push((ArtifactFile { path, size, link }, start..start + size));
            }
            if found.len() == limit {
                break;
            }
        }
        io::Result::Ok(found)
    };
    tokio::task::spawn_blocking(scan).await.map_err(Error::internal)?.map_err(|error| {
        match error.downcast::<object_store::Error>() {
            Ok(object_store::Error::NotFound { .. }) | Err(_) => {
                Error::Damaged(format!("artifact `{}`", artifact.name))
            }
            Ok(error) => Error::unreadable(error),
        }
    })
}

pub async fn list(context: &Context, artifact: &Artifact, search: &str) -> Result<ArtifactFiles> {
    let search = search.to_lowercase();
    let found = scan(context, artifact, MAX_LISTED + 1, move |path| path.to_lowercase().contains(&search)).await?;
    Ok(ArtifactFiles {
        is_cut: found.len() > MAX_LISTED,
        files: found.into_iter().take(MAX_LISTED).map(|(file, _)| file).collect(),
    })
}

/// Its size and bytes.
pub async fn open(
    context: &Context,
    artifact: &Artifact,
    path: &str,
) -> Result<(u64, BoxStream<'static, object_store::Result<Bytes>>)> {
    let wanted = path.to_owned();
    let found =
        scan(context, artifact, 1, move |path| path == wanted).await?.pop().filter(|(file, _)| file.link.is_none());
    let (file, range) =
        found.ok_or_else(|| Error::NotFound(format!("`{}` has no file `{}`", artifact.name, shortened(path))))?;
    if range.is_empty() {
        return Ok((0, Box::pin(futures_util::stream::empty())));
    }
    let options = GetOptions { range: Some(range.into()), ..GetOptions::default() };
    Ok((
        file.size,
        context
            .blobs
            .store
            .get_opts(&blobs::artifact(artifact.digest), options)
            .await
            .map_err(Error::unreadable)?
            .into_stream(),
    ))
}
