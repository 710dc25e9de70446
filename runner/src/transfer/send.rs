//! Packs, digests, compresses and sends an archive, all at once.

use std::io::{self, ErrorKind, Write};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use pipeline_core::formats::seekable_zstd::{Compressor, FRAME_SIZE, note_frame};
use pipeline_core::protocol::Trailer;
use tokio::sync::mpsc;

use super::{IN_FLIGHT, LocalCopies};
use crate::archive::{Archive, PackError, Packed};
use crate::content::Content;
use crate::http::CallError;

/// Cuts what is written into the contents of frames.
struct Frames {
    content: Vec<u8>,
    sender: SyncSender<Vec<u8>>,
}

impl Frames {
    fn send_frame(&mut self) -> io::Result<()> {
        let content = std::mem::replace(&mut self.content, Vec::with_capacity(FRAME_SIZE));
        self.sender.send(content).map_err(|_| ErrorKind::BrokenPipe.into())
    }
}

impl Write for Frames {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.content.len() == FRAME_SIZE {
            self.send_frame()?;
        }
        let amount = bytes.len().min(FRAME_SIZE - self.content.len());
        self.content.extend_from_slice(&bytes[..amount]);
        Ok(amount)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// An archive that is packed anew for each try to send it.
pub struct Sending {
    pub archive: Archive,
    pub limit: u64,
    /// The workspace's path, if the server should be told whether the archive mentions it.
    pub path: Option<Vec<u8>>,
    pub copies: LocalCopies,
}

impl Sending {
    fn pack(&self, sender: mpsc::Sender<io::Result<Bytes>>) -> Result<Packed, PackError> {
        let mut copy = self.copies.draft(self.archive.estimated_size());
        let (contents, to_compress) = sync_channel::<Vec<u8>>(1);
        let mut compressor = Compressor::new()?;
        let compress = || {
            to_compress.into_iter().try_for_each(|content| {
                let frame = compressor.frame(&content)?;
                copy.iter_mut().for_each(|copy| copy.append(&frame));
                sender.blocking_send(Ok(frame.into())).map_err(|_| io::Error::from(ErrorKind::BrokenPipe))
            })
        };
        let packed = std::thread::scope(|scope| {
            let compressing = std::thread::Builder::new().spawn_scoped(scope, compress)?;
            let mut frames = Frames { content: Vec::new(), sender: contents };
            let packed = self.archive.write(&mut frames, self.limit, self.path.as_deref())?;
            frames.send_frame()?;
            drop(frames);
            compressing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            Ok::<_, PackError>(packed)
        })?;
        if let Some(copy) = copy {
            copy.finish(packed.digest, packed.size);
        }
        Ok(packed)
    }

    /// One try. The inner error says that the archive cannot be packed, which another try would not change.
    pub async fn send<F: Future<Output = Result<(), CallError>>>(
        self: &Arc<Self>,
        upload: impl FnOnce(Content) -> F,
    ) -> Result<Result<Packed, PackError>, CallError> {
        let outcome = Arc::new(Mutex::new(None));
        let open = {
            let (sending, outcome) = (self.clone(), outcome.clone());
            move || {
                let (sender, mut receiver) = mpsc::channel(IN_FLIGHT);
                let (sending, outcome) = (sending.clone(), outcome.clone());
                tokio::task::spawn_blocking(move || {
                    let packed = sending.pack(sender.clone());
                    let last = match &packed {
                        Ok(packed) => trailer(packed),
                        Err(error) => Err(io::Error::other(error.to_string())),
                    };
                    // If nobody listens any more, that is what went wrong.
                    if !sender.is_closed() {
                        *outcome.lock().unwrap_or_else(PoisonError::into_inner) = Some(packed);
                        let _ = sender.blocking_send(last);
                    }
                });
                stream::poll_fn(move |context| receiver.poll_recv(context)).boxed()
            }
        };
        let sent =
            upload(Content::Stream { size: self.archive.estimated_size(), is_exact: false, open: Box::new(open) })
                .await;
        let packed = outcome.lock().unwrap_or_else(PoisonError::into_inner).take();
        match packed {
            Some(Err(error)) => Ok(Err(error)),
            Some(Ok(packed)) => sent.map(|()| Ok(packed)),
            None => sent.and(Err(CallError::Unavailable("the server answered before it had the whole archive".into()))),
        }
    }
}

fn trailer(packed: &Packed) -> io::Result<Bytes> {
    Ok(note_frame(&serde_json::to_vec(&Trailer { digest: packed.digest, mentions_path: packed.has_text })?).into())
}
