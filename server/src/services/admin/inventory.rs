//! Goes through the blobs that a database names: checks each, and copies it if that is wanted.

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;
use object_store::path::Path;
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

struct Expected {
    path: Path,
    size: u64,
    /// A log has none.
    digest: Option<Digest>,
    run: RunId,
}

/// `None` if it is not there.
pub async fn read(from: &Blobs, path: &Path, copy_to: Option<&Blobs>) -> Result<Option<Digester>> {
    let Some((size, bytes)) = from.read(path).await? else { return Ok(None) };
    let mut digester = Digester::default();
    let bytes = bytes.map_err(Error::unreadable).inspect_ok(|bytes| digester.update(bytes)).boxed();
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
    Ok(Some(digester))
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
async fn look_at(from: &Blobs, path: &Path, copy_to: Option<&Blobs>) -> Result<Result<Digester, BlobFlaw>> {
    match read(from, path, copy_to).await {
        Ok(found) => Ok(found.ok_or(BlobFlaw::Missing)),
        Err(Error::Internal(cause)) => Ok(Err(BlobFlaw::Unreadable(root_cause(&*cause)))),
        Err(error) => Err(error),
    }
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
        let expected =
            |(digest, size, run)| Expected { path: blobs::artifact(digest), size, digest: Some(digest), run };
        checked.add(store, from, copy_to, page.into_iter().map(expected)).await?;
    }
    let mut after = (AttemptId(0), 0);
    loop {
        let page = store.read().await?.wanted_chunks(after, PAGE).await?;
        let Some((attempt, chunk, _)) = page.last() else { return Ok(checked) };
        after = (*attempt, chunk.end);
        let expected = page.into_iter().map(|(attempt, chunk, run)| Expected {
            path: blobs::log_chunk(attempt, &chunk),
            size: chunk.end - chunk.start,
            digest: None,
            run,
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
        let reads = stream::iter(all).map(async |it| look_at(from, &it.path, to).await.map(|found| (it, found)));
        let mut reads = std::pin::pin!(reads.buffered(AT_ONCE));
        let mut flawed = Vec::new();
        while let Some((it, found)) = reads.try_next().await? {
            if let Ok(found) = &found {
                self.files += 1;
                self.bytes += found.size();
            }
            let problem = match found {
                Err(problem) => problem,
                Ok(found) if found.size() != it.size => BlobFlaw::Size { found: found.size(), expected: it.size },
                Ok(found) if it.digest.is_some_and(|digest| digest != found.digest()) => BlobFlaw::Altered,
                Ok(_) => continue,
            };
            flawed.push((it, problem));
        }
        for (it, problem) in flawed {
            let run = match store.read().await?.run_by_id(it.run).await {
                Err(error @ (pipeline_store::Error::Unavailable(_) | pipeline_store::Error::Closed)) => {
                    return Err(error.into());
                }
                // The run may have been removed since, or be damaged itself. The flaw is reported all the same.
                run => run.ok().map(|run| run.identity.name),
            };
            self.flaws.push(Flaw { path: it.path.into(), problem: problem.to_string(), run });
        }
        Ok(())
    }
}
