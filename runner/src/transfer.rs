//! Moves archives between the network and the threads that read or write files, with no copy on disk.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio_util::task::TaskTracker;

use crate::archive::{self, Archive, Staged, Unpacking};
use crate::content::Content;
use crate::http::{CallError, Download};

/// How many chunks may wait between the two.
const IN_FLIGHT: usize = 8;

struct Sender(mpsc::Sender<io::Result<Bytes>>);

impl Write for Sender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.blocking_send(Ok(Bytes::copy_from_slice(bytes))).map_err(|_| ErrorKind::BrokenPipe)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Receiver {
    chunks: mpsc::Receiver<Bytes>,
    current: Bytes,
}

impl Read for Receiver {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.current.is_empty() {
            let Some(chunk) = self.chunks.blocking_recv() else { return Ok(0) };
            self.current = chunk;
        }
        (&mut self.current).reader().read(into)
    }
}

/// The archive is written anew for each try to send it. `size` is what inspecting it has shown.
pub(crate) fn content_of(archive: Archive, size: u64) -> Content {
    let archive = Arc::new(archive);
    Content::stream(size, move || {
        let (sender, mut receiver) = mpsc::channel(IN_FLIGHT);
        let archive = archive.clone();
        tokio::task::spawn_blocking(move || {
            if let Err(error) = archive.write(Sender(sender.clone())) {
                // If nobody listens any more, that is what went wrong.
                let _ = sender.blocking_send(Err(io::Error::other(error)));
            }
        });
        stream::poll_fn(move |context| receiver.poll_recv(context)).boxed()
    })
}

/// Unpacks the archive as it arrives. Returns it only if the whole download has its digest.
pub async fn unpack(download: &mut Download, options: Unpacking, tasks: &TaskTracker) -> Result<Staged, CallError> {
    let (sender, chunks) = mpsc::channel(IN_FLIGHT);
    let unpacker = tasks.spawn_blocking(move || {
        let mut receiver = Receiver { chunks, current: Bytes::new() };
        let staged = archive::unpack(&mut receiver, &options);
        // The digest needs the rest too. It also tells a damaged archive from a failing disk.
        if !staged
            .as_ref()
            .is_err_and(|error| matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
        {
            io::copy(&mut receiver, &mut io::sink())?;
        }
        staged
    });
    let received = async move {
        while let Some(chunk) = download.chunk().await? {
            if sender.send(chunk).await.is_err() {
                break;
            }
        }
        Ok::<_, CallError>(())
    };
    let received = received.await;
    let staged = unpacker.await.map_err(io::Error::other)?;
    received.and_then(|()| Ok(staged?))
}
