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
    /// The size of a stream that is compressed on the way is only an estimate.
    Stream {
        size: u64,
        is_exact: bool,
        open: Box<dyn Fn() -> Chunks + Send + Sync>,
    },
}

impl Content {
    pub fn json(value: &impl serde::Serialize) -> io::Result<Self> {
        Ok(Self::Bytes(serde_json::to_vec(value)?.into()))
    }

    pub fn file(path: PathBuf, size: u64) -> Self {
        let open = move || {
            let file = tokio::fs::File::open(path.clone());
            file.map_ok(|file| ReaderStream::with_capacity(file, 1 << 20)).try_flatten_stream().boxed()
        };
        Self::Stream { size, is_exact: true, open: Box::new(open) }
    }

    pub fn exact_size(&self) -> Option<u64> {
        (!matches!(self, Self::Stream { is_exact: false, .. })).then(|| self.size())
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
