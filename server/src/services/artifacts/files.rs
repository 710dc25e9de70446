//! Looks inside an artifact without fetching all of it.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use bytes::Bytes;
use futures_util::TryStreamExt;
use pipeline_core::api::{ArtifactFile, ArtifactFiles};
use pipeline_core::formats::seekable_zstd::FRAME_SIZE;
use pipeline_core::run::Artifact;
use pipeline_core::text::wording::shortened;

use super::damaged;
use crate::adapters::blobs::{ByteStream, Content};
use crate::error::{Error, Result};
use crate::services::context::Context;

const MAX_LISTED: usize = 2000;
const READ_AHEAD: u64 = FRAME_SIZE as u64;

struct Blob {
    content: Content,
    artifact: Artifact,
    at: u64,
    /// What follows `at`.
    ahead: Bytes,
}

impl Read for Blob {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.ahead.is_empty() && self.at < self.artifact.size {
            let range = self.at..self.artifact.size.min((self.at + 1).next_multiple_of(READ_AHEAD));
            let read = async {
                let pieces = self.content.read(range).await?.ok_or_else(|| damaged(&self.artifact))?;
                pieces.try_collect::<Vec<_>>().await.map_err(Error::unreadable)
            };
            self.ahead = tokio::runtime::Handle::current().block_on(read).map_err(io::Error::other)?.concat().into();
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
    let content = super::content(context, artifact).await?;
    let blob = Blob { content, artifact: artifact.clone(), at: 0, ahead: Bytes::new() };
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
    let scanned = tokio::task::spawn_blocking(scan).await.map_err(Error::internal)?;
    scanned.map_err(|error| {
        error.downcast::<Error>().ok().filter(Error::is_transient).unwrap_or_else(|| damaged(artifact))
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
pub async fn open(context: &Context, artifact: &Artifact, path: &str) -> Result<(u64, ByteStream)> {
    let wanted = path.to_owned();
    let found =
        scan(context, artifact, 1, move |path| path == wanted).await?.pop().filter(|(file, _)| file.link.is_none());
    let (file, range) =
        found.ok_or_else(|| Error::NotFound(format!("`{}` has no file `{}`", artifact.name, shortened(path))))?;
    let bytes = super::content(context, artifact).await?.read(range).await?;
    Ok((file.size, bytes.ok_or_else(|| damaged(artifact))?))
}
