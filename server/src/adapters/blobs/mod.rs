//! Where the bytes of logs and artifacts lie: a folder, or a bucket. A write returns once it is durable.

mod content;
mod rights;

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientConfigKey, GetOptions, GetResultPayload, ObjectStore, ObjectStoreExt, RetryConfig};
use parking_lot::Mutex;
use pipeline_core::ids::{AttemptId, Digest};
use tokio::sync::OnceCell;

pub use self::content::Content;
use crate::error::{Error, Result};

/// S3 takes parts from 5 MiB, and 10,000 of them.
const PART_SIZE: usize = 6 << 20;
const PART_SIZE_IN_FOLDER: usize = 1 << 20;
const READ_SIZE: u64 = 512 << 10;

pub type ByteStream = BoxStream<'static, object_store::Result<Bytes>>;

/// So many of the small blobs that were last read from a bucket are kept, for all who follow one log.
const RECENT: usize = 64;
const SMALL: u64 = 64 << 10;

type Recent = VecDeque<(Path, Arc<OnceCell<Bytes>>)>;

#[derive(Clone)]
pub struct Blobs {
    pub store: Arc<dyn ObjectStore>,
    folder: Option<std::path::PathBuf>,
    recent: Option<Arc<Mutex<Recent>>>,
}

impl Blobs {
    pub fn in_folder(folder: &std::path::Path) -> io::Result<Self> {
        std::fs::create_dir_all(folder)?;
        Ok(Self {
            store: Arc::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true)),
            folder: Some(folder.into()),
            recent: None,
        })
    }

    /// `s3://BUCKET/PREFIX`, reached as the `AWS_` variables say; or a folder.
    pub fn at(place: &str) -> io::Result<Self> {
        let (bucket, prefix) = match place.split_once("://") {
            None => return Self::in_folder(place.as_ref()),
            Some(("s3", rest)) => rest.split_once('/').unwrap_or((rest, "")),
            Some(_) => return Err(io::Error::other("it is neither a folder nor s3://BUCKET/PREFIX")),
        };
        super::http_client::choose_tls_provider();
        let builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
        let endpoints =
            [AmazonS3ConfigKey::Endpoint, AmazonS3ConfigKey::S3Endpoint].map(|key| builder.get_config_value(&key));
        // Whoever has called repeats the call, so a long outage is not sat out here.
        let retry = RetryConfig { max_retries: 3, retry_timeout: Duration::from_secs(20), ..RetryConfig::default() };
        let store = builder
            .with_allow_http(endpoints.iter().flatten().any(|endpoint| endpoint.starts_with("http://")))
            .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), "24h")
            .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::ReadTimeout), "2m")
            .with_retry(retry)
            .build()?;
        Ok(Self { store: Arc::new(PrefixStore::new(store, prefix)), folder: None, recent: Some(Arc::default()) })
    }

    /// Nothing appears under the path unless `body` ends without an error. Returns the size.
    pub async fn write(&self, path: &Path, mut body: impl Stream<Item = Result<Bytes>> + Unpin) -> Result<u64> {
        let mut upload = self.store.put_multipart(path).await.map_err(Error::storage)?;
        let part_size = if self.can_rename() { PART_SIZE_IN_FOLDER } else { PART_SIZE };
        let copy = async {
            let mut part = Vec::new();
            let mut size = 0;
            let mut sent = 0;
            let mut writing = None;
            loop {
                let next = body.next().await.transpose()?;
                let is_last = next.is_none();
                let mut bytes = next.unwrap_or_default();
                loop {
                    // Cloudflare R2 wants all parts but the last to have exactly one size.
                    let piece = bytes.split_to(bytes.len().min(sent + part_size - size));
                    size += piece.len();
                    part.push(piece);
                    // One part is written while the next arrives.
                    if size - sent == part_size || (is_last && size > sent) {
                        finished(writing.take()).await?;
                        sent = size;
                        writing = Some(tokio::spawn(upload.put_part(part.drain(..).collect())));
                    }
                    if bytes.is_empty() {
                        break;
                    }
                }
                if is_last {
                    return finished(writing).await.map(|()| size as u64);
                }
            }
        };
        match copy.await {
            Ok(size) => upload.complete().await.map(|_| size).map_err(Error::storage),
            Err(error) => {
                let _ = upload.abort().await;
                if matches!(error, Error::Storage { .. }) {
                    // A sender whose connection is closed under it would never hear that the disk is full.
                    while let Some(Ok(_)) = body.next().await {}
                }
                Err(error)
            }
        }
    }

    /// A bucket would have to copy the blob.
    pub fn can_rename(&self) -> bool {
        self.folder.is_some()
    }

    /// A read would only say that a blob is not there.
    pub async fn check_folder(&self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        tokio::fs::read_dir(folder)
            .await
            .map(drop)
            .map_err(|error| Error::BlobStore(format!("{}: {error}", folder.display()).into()))
    }

    /// It need not be there.
    pub async fn delete(&self, path: &Path) -> Result<()> {
        match self.store.delete(path).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(Error::storage(error)),
        }
    }

    /// Its size and its bytes, or `None` if it is not there.
    pub async fn read(&self, path: &Path) -> Result<Option<(u64, ByteStream)>> {
        self.read_range(path, None).await
    }

    /// The size is that of the whole blob.
    async fn read_range(&self, path: &Path, range: Option<Range<u64>>) -> Result<Option<(u64, ByteStream)>> {
        let blob = match self.store.get_opts(path, GetOptions::default().with_range(range)).await {
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            blob => blob.map_err(Error::unreadable)?,
        };
        let size = blob.meta.size;
        let Range { start, end } = blob.range;
        let GetResultPayload::File(file, _) = blob.payload else { return Ok(Some((size, blob.into_stream()))) };
        // The store's own stream would go to another thread for every 8 KiB.
        let file = Arc::new(file);
        let piece = move |start: u64| {
            let file = file.clone();
            tokio::task::spawn_blocking(move || {
                let mut bytes = vec![0; READ_SIZE.min(end - start) as usize];
                std::os::unix::fs::FileExt::read_exact_at(&*file, &mut bytes, start).map(|()| Bytes::from(bytes))
            })
        };
        let pieces =
            stream::iter((start..end).step_by(READ_SIZE as usize)).map(piece).buffered(2).map(|joined| joined?);
        Ok(Some((
            size,
            pieces.map_err(|error| object_store::Error::Generic { store: "folder", source: error.into() }).boxed(),
        )))
    }

    /// A part of a blob that never changes.
    pub async fn read_part(&self, path: Path, size: u64, part: Range<u64>) -> object_store::Result<Bytes> {
        let Some(recent) = self.recent.as_ref().filter(|_| size <= SMALL) else {
            return self.store.get_range(&path, part).await;
        };
        let cell = {
            let mut recent = recent.lock();
            recent.iter().find(|(known, _)| *known == path).map(|(_, cell)| cell.clone()).unwrap_or_else(|| {
                recent.truncate(RECENT - 1);
                recent.push_front((path.clone(), Arc::default()));
                recent[0].1.clone()
            })
        };
        let whole = cell.get_or_try_init(|| self.store.get_range(&path, 0..size)).await?;
        Ok(whole.slice((part.start as usize).min(whole.len())..(part.end as usize).min(whole.len())))
    }
}

async fn finished(writing: Option<tokio::task::JoinHandle<object_store::Result<()>>>) -> Result<()> {
    let Some(writing) = writing else { return Ok(()) };
    writing.await.map_err(Error::internal)?.map_err(Error::storage)
}

pub fn artifact(digest: Digest) -> Path {
    let digest = digest.to_string();
    format!("artifacts/{}/{digest}", &digest[..2]).into()
}

/// The name holds both ends, so two writes under one name always hold the same bytes.
pub fn log_chunk(attempt: AttemptId, chunk: &Range<u64>) -> Path {
    format!("logs/{}/{attempt}-{}-{}", attempt.0 / 1000, chunk.start, chunk.end).into()
}

/// For a runner of version 0.1.0.
pub fn cache(key: Digest, digest: Digest) -> Path {
    format!("caches/{key}-{digest}").into()
}

/// Where the compressed form of a blob lies.
pub fn compressed(path: &Path) -> Path {
    format!("{path}{COMPRESSED}").into()
}

pub const COMPRESSED: &str = ".zst";
