//! The body of a request, which can be sent more than once.

use std::io;
use std::path::PathBuf;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryFutureExt};
use reqwest::Body;
use tokio_util::io::ReaderStream;

type Chunks = BoxStream<'static, io::Result<Bytes>>;

pub enum Content {
    Bytes(Bytes),
    Stream { size: u64, open: Box<dyn Fn() -> Chunks + Send + Sync> },
}

impl Content {
    pub fn json(value: &impl serde::Serialize) -> io::Result<Self> {
        Ok(Self::Bytes(serde_json::to_vec(value)?.into()))
    }

    pub fn stream(size: u64, open: impl Fn() -> Chunks + Send + Sync + 'static) -> Self {
        Self::Stream { size, open: Box::new(open) }
    }

    pub fn file(path: PathBuf, size: u64) -> Self {
        Self::stream(size, move || {
            let file = tokio::fs::File::open(path.clone());
            file.map_ok(|file| ReaderStream::with_capacity(file, 1 << 20)).try_flatten_stream().boxed()
        })
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::Stream { size, .. } => *size,
        }
    }

    pub fn chunks(&self) -> Chunks {
        match self {
            Self::Bytes(bytes) => stream::iter([Ok(bytes.clone())]).boxed(),
            Self::Stream { open, .. } => open(),
        }
    }

    pub fn body(&self) -> Body {
        match self {
            Self::Bytes(bytes) => bytes.clone().into(),
            Self::Stream { open, .. } => Body::wrap_stream(open()),
        }
    }
}
