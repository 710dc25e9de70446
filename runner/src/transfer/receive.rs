//! Decompresses, digests and unpacks an archive while it arrives.

use std::io::{self, BufRead, ErrorKind, Read};

use bytes::{Buf, Bytes};
use pipeline_core::formats::seekable_zstd::Decompressor;
use pipeline_core::ids::{Digest, Digester};
use tokio::sync::mpsc;
use tokio_util::task::TaskTracker;

use super::IN_FLIGHT;
use super::local_copies::Draft;
use crate::http::{CallError, Download};

/// What the network has brought, for a thread to read.
struct Chunks<'a> {
    receiver: &'a mut mpsc::Receiver<Bytes>,
    current: Bytes,
    copy: Option<&'a mut Draft>,
}

impl BufRead for Chunks<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.current.is_empty()
            && let Some(chunk) = self.receiver.blocking_recv()
        {
            self.copy.iter_mut().for_each(|copy| copy.append(&chunk));
            self.current = chunk;
        }
        Ok(&self.current)
    }

    fn consume(&mut self, amount: usize) {
        self.current.advance(amount);
    }
}

impl Read for Chunks<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(into).inspect(|amount| self.consume(*amount))
    }
}

/// The content of an archive, which is digested as it is read.
pub(super) struct Decoded<R> {
    from: R,
    decompressor: Option<Decompressor>,
    /// How much of the decompressor's last piece has been read.
    taken: usize,
    pub digester: Option<Digester>,
}

impl<R: BufRead> Decoded<R> {
    pub fn new(from: R, is_compressed: bool, digester: Option<Digester>) -> io::Result<Self> {
        Ok(Self { from, decompressor: is_compressed.then(Decompressor::new).transpose()?, taken: 0, digester })
    }
}

impl<R: BufRead> Read for Decoded<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let Some(decompressor) = &mut self.decompressor else {
            return self
                .from
                .read(into)
                .inspect(|amount| self.digester.iter_mut().for_each(|it| it.update(&into[..*amount])));
        };
        while self.taken == decompressor.piece().len() {
            let mut input = self.from.fill_buf()?;
            let available = input.len();
            self.taken = 0;
            let piece = decompressor.read(&mut input)?;
            let used = available - input.len();
            self.from.consume(used);
            self.digester.iter_mut().for_each(|digester| digester.update(piece));
            if piece.is_empty() && available == 0 {
                break;
            }
        }
        (&decompressor.piece()[self.taken..]).read(into).inspect(|amount| self.taken += amount)
    }
}

pub struct Received<T> {
    pub value: T,
    /// Of the content.
    pub digest: Digest,
    pub size: u64,
}

/// Gives the content to `unpack` on a thread of `tasks`. Returns its result only if the content has the promised digest.
pub async fn receive<T: Send + 'static>(
    mut download: Download,
    tasks: &TaskTracker,
    copy: Option<Draft>,
    unpack: impl FnOnce(&mut dyn Read) -> io::Result<T> + Send + 'static,
) -> Result<Received<T>, CallError> {
    let (sender, mut receiver) = mpsc::channel(IN_FLIGHT);
    let is_compressed = download.is_compressed();
    let promised = download.promised;
    let unpacker = tasks.spawn_blocking(move || {
        let mut copy = copy.filter(|_| is_compressed);
        let chunks = Chunks { receiver: &mut receiver, current: Bytes::new(), copy: copy.as_mut() };
        let mut content = Decoded::new(chunks, is_compressed, Some(Digester::default()))?;
        let value = match unpack(&mut content) {
            Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
                return Err(error.into());
            }
            value => value,
        };
        // The digest needs the rest too. It also tells a damaged archive from a failing disk.
        let rest = io::copy(&mut content, &mut io::sink());
        let digester = content.digester.unwrap_or_default();
        let (digest, size) = (digester.digest(), digester.size());
        if let Some(promised) = promised.filter(|promised| *promised != digest) {
            return Err(CallError::Damaged { digest, promised });
        }
        let value = value?;
        if let (Some(copy), Ok(_)) = (copy, rest) {
            copy.finish(digest, size);
        }
        Ok(Received { value, digest, size })
    });
    let forward = async move {
        while let Some(chunk) = download.unchecked_chunk().await? {
            if sender.send(chunk).await.is_err() {
                break;
            }
        }
        Ok::<_, CallError>(())
    };
    let forwarded = forward.await;
    let received = unpacker.await.map_err(io::Error::other)?;
    forwarded.and(received)
}
