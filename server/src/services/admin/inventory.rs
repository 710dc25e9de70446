//! Goes through the blobs that a database names: checks each, and copies it if that is wanted.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;
use object_store::path::Path;
use pipeline_core::formats::seekable_zstd::Decompressor;
use pipeline_core::ids::{AttemptId, Digest, Digester, RunId, RunName};
use pipeline_core::text::wording::root_cause;
use pipeline_store::Store;
use serde::{Deserialize, Serialize};

use crate::adapters::blobs::{self, Blobs};
use crate::error::{Error, Result};

pub const AT_ONCE: usize = 8;
const PAGE: usize = 5000;
const IN_ONE_PIECE: u64 = 5 << 20;

pub const ALTERED: &str = "its bytes are not those that were stored";

#[derive(Debug, Default, Serialize)]
pub struct Checked {
    pub files: usize,
    pub bytes: u64,
    pub flaws: Vec<Flaw>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Flaw {
    pub path: String,
    pub problem: String,
    /// The latest that has it.
    pub run: Option<RunName>,
}

pub struct Found {
    pub content: Digester,
    stored_size: u64,
    /// Only a compressed blob can fail to be.
    pub is_decodable: bool,
}

struct Expected {
    /// Where it may be, in the order to look.
    paths: Vec<Path>,
    size: u64,
    /// A log has none.
    digest: Option<Digest>,
    run: RunId,
}

/// Digests the content, and copies the blob as it is stored. `None` if it is not there.
pub async fn read(from: &Blobs, path: &Path, copy_to: Option<&Blobs>) -> Result<Option<Found>> {
    let Some((size, bytes)) = from.read(path).await? else { return Ok(None) };
    let is_compressed = path.as_ref().ends_with(blobs::COMPRESSED);
    let mut decompressor = is_compressed.then(Decompressor::new).transpose().map_err(Error::internal)?;
    let mut digester = Digester::default();
    let mut is_decodable = true;
    let digest = |bytes: &Bytes| {
        let Some(decompressor) = &mut decompressor else { return digester.update(bytes) };
        let mut rest = &bytes[..];
        while is_decodable
            && let Ok(content @ [_, ..]) = decompressor.read(&mut rest).inspect_err(|_| is_decodable = false)
        {
            digester.update(content);
        }
    };
    let bytes = bytes.map_err(Error::unreadable).inspect_ok(digest).boxed();
    match copy_to {
        None => bytes.try_for_each(async |_| Ok(())).await?,
        Some(to) if size <= IN_ONE_PIECE => {
            let whole = bytes.try_collect::<Vec<_>>().await?.into_iter().collect();
            to.store.put(path, whole).await.map(drop).map_err(Error::storage)?
        }
        Some(to) => to.write(path, bytes).await.map(drop)?,
    }
    if let Some(to) = copy_to
        && to.store.head(path).await.map_err(Error::unreadable)?.size != size
    {
        return Err(Error::Damaged(format!("the copy of {path}")));
    }
    let has_table = !is_compressed || from.compressed_content(path, digester.size()).await?.is_some();
    Ok(Some(Found { content: digester, stored_size: size, is_decodable: is_decodable && has_table }))
}

#[derive(Debug, thiserror::Error)]
enum BlobFlaw {
    #[error("it is missing")]
    Missing,
    #[error("it cannot be read: {0}")]
    Unreadable(String),
    #[error("it has {found} bytes, not {expected}")]
    Size { found: u64, expected: u64 },
    #[error("{ALTERED}")]
    Altered,
}

/// The inner error is a flaw of this one blob. A bucket that is down, or a copy that cannot be written, ends all.
async fn look_at(from: &Blobs, paths: &[Path], copy_to: Option<&Blobs>) -> Result<(Path, Result<Found, BlobFlaw>)> {
    for path in paths {
        match read(from, path, copy_to).await {
            Ok(None) => {}
            Ok(Some(found)) => return Ok((path.clone(), Ok(found))),
            Err(Error::Internal(cause)) => return Ok((path.clone(), Err(BlobFlaw::Unreadable(root_cause(&*cause))))),
            Err(error) => return Err(error),
        }
    }
    Ok((paths[0].clone(), Err(BlobFlaw::Missing)))
}

pub async fn go_through(store: &Store, from: &Blobs, copy_to: Option<&Blobs>) -> Result<Checked> {
    let of_database = |problem| Flaw { path: crate::adapters::data_folder::DATABASE.into(), problem, run: None };
    let flaws = store.read().await?.flaws().await?.into_iter().map(of_database).collect();
    let mut checked = Checked { flaws, ..Checked::default() };
    let mut after = None;
    loop {
        let page = store.read().await?.wanted_artifacts(after, PAGE).await?;
        let Some((last, ..)) = page.last() else { break };
        after = Some(*last);
        let expected = |(digest, size, run)| {
            let path = blobs::artifact(digest);
            Expected { paths: vec![blobs::compressed(&path), path], size, digest: Some(digest), run }
        };
        checked.add(store, from, copy_to, page.into_iter().map(expected)).await?;
    }
    let mut after = (AttemptId(0), 0);
    loop {
        let page = store.read().await?.wanted_chunks(after, PAGE).await?;
        let Some((attempt, chunk, ..)) = page.last() else { return Ok(checked) };
        after = (*attempt, chunk.end);
        let expected = page.into_iter().map(|(attempt, chunk, is_compressed, run)| {
            let path = blobs::log_chunk(attempt, &chunk);
            let path = if is_compressed { blobs::compressed(&path) } else { path };
            Expected { paths: vec![path], size: chunk.end - chunk.start, digest: None, run }
        });
        checked.add(store, from, copy_to, expected).await?;
    }
}

impl Checked {
    async fn add(
        &mut self,
        store: &Store,
        from: &Blobs,
        to: Option<&Blobs>,
        all: impl Iterator<Item = Expected>,
    ) -> Result<()> {
        let reads = stream::iter(all).map(async |it| look_at(from, &it.paths, to).await.map(|found| (it, found)));
        let mut reads = std::pin::pin!(reads.buffered(AT_ONCE));
        let mut flawed = Vec::new();
        while let Some((it, (path, found))) = reads.try_next().await? {
            if let Ok(found) = &found {
                self.files += 1;
                self.bytes += found.stored_size;
            }
            let problem = match found {
                Err(problem) => problem,
                Ok(found) if !found.is_decodable => BlobFlaw::Altered,
                Ok(found) if found.content.size() != it.size => {
                    BlobFlaw::Size { found: found.content.size(), expected: it.size }
                }
                Ok(found) if it.digest.is_some_and(|digest| digest != found.content.digest()) => BlobFlaw::Altered,
                Ok(_) => continue,
            };
            flawed.push((it, path, problem));
        }
        for (it, path, problem) in flawed {
            let run = match store.read().await?.run_by_id(it.run).await {
                Err(error @ (pipeline_store::Error::Unavailable(_) | pipeline_store::Error::Closed)) => {
                    return Err(error.into());
                }
                // The run may have been removed since, or be damaged itself. The flaw is reported all the same.
                run => run.ok().map(|run| run.identity.name),
            };
            self.flaws.push(Flaw { path: path.into(), problem: problem.to_string(), run });
        }
        Ok(())
    }
}
