//! Checks an archive against its digest while it is written to the blob store.

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use object_store::path::Path;
use pipeline_core::formats::seekable_zstd::{Decompressor, FRAME_SIZE};
use pipeline_core::ids::{Digest, Digester};
use pipeline_core::protocol::{Trailer, Upload};

use super::check_size;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::services::context::Context;

pub struct Received {
    pub digest: Digest,
    /// Of the content.
    pub size: u64,
    pub stored_size: u64,
    pub mentions_path: bool,
}

struct Checker<'a> {
    config: &'a Config,
    digester: Digester,
    decompressor: Option<Decompressor>,
    received: u64,
    promised: Option<Digest>,
    mentions_path: bool,
}

impl Checker<'_> {
    fn take(&mut self, mut bytes: &[u8]) -> Result<()> {
        let Some(decompressor) = &mut self.decompressor else {
            self.digester.update(bytes);
            return check_size(self.config, self.digester.size());
        };
        self.received += bytes.len() as u64;
        let damaged = |cause| Error::Invalid(format!("the upload is damaged: {cause}"));
        while let content @ [_, ..] = decompressor.read(&mut bytes).map_err(|error| damaged(error.to_string()))? {
            self.digester.update(content);
            check_size(self.config, self.digester.size())?;
        }
        // The limit is on the content, so frames without content must not be free.
        let full_frames = self.digester.size() / FRAME_SIZE as u64;
        if decompressor.table().frame_count() as u64 > full_frames + 8
            || self.received > (full_frames + 2) * 2 * FRAME_SIZE as u64
        {
            return Err(damaged("its frames hold too little".into()));
        }
        Ok(())
    }

    /// Returns what ends the blob.
    fn finish(&mut self) -> Result<Bytes> {
        let mut promises = Vec::from_iter(self.promised);
        if let Some(decompressor) = &self.decompressor {
            let trailer: Option<Trailer> = decompressor.note().and_then(|note| serde_json::from_slice(note).ok());
            promises.extend(trailer.map(|trailer| trailer.digest));
            self.mentions_path = trailer.ok_or_else(|| Error::Invalid("the upload ends early".into()))?.mentions_path;
        }
        let digest = self.digester.digest();
        match promises.iter().find(|promised| **promised != digest) {
            Some(promised) => Err(Error::Invalid(format!("the upload has the digest {digest}, not {promised}"))),
            None if promises.is_empty() => Err(Error::Invalid("the upload names no digest".into())),
            None => Ok(self.decompressor.as_ref().map(|it| it.table().encode()).unwrap_or_default().into()),
        }
    }
}

/// Nothing appears under the path unless the content has the digest that the runner gives.
pub async fn write(
    context: &Context,
    path: &Path,
    upload: Upload,
    body: impl Stream<Item = Result<Bytes>> + Unpin,
) -> Result<Received> {
    let mut checker = Checker {
        config: &context.config,
        digester: Digester::default(),
        decompressor: upload.compressed.then(Decompressor::new).transpose().map_err(Error::internal)?,
        received: 0,
        promised: upload.digest,
        mentions_path: false,
    };
    // The end comes as an item too, so that a wrong digest is an error of the stream.
    let checked = body.map(Some).chain(stream::iter([None])).map(|item| match item.transpose()? {
        Some(bytes) => checker.take(&bytes).map(|()| bytes),
        None => checker.finish(),
    });
    let stored_size = context.blobs.write(path, checked).await?;
    let Checker { digester, mentions_path, .. } = checker;
    Ok(Received { digest: digester.digest(), size: digester.size(), stored_size, mentions_path })
}
