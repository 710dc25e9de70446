//! Reads any part of a blob's content, whether the blob is compressed or not.

use std::ops::Range;

use bytes::{Buf, Bytes};
use futures_util::{StreamExt, TryStreamExt, future, stream};
use object_store::ObjectStoreExt;
use object_store::path::Path;
use pipeline_core::formats::seekable_zstd::{Decompressor, SeekTable};

use super::{Blobs, ByteStream};
use crate::error::{Error, Result};

/// The first read from the end of a blob. It holds the table of up to 1 GiB of content.
const USUAL_TABLE_SIZE: u64 = 16 * 1024;
const MAX_TABLE_SIZE: u64 = 64 << 20;

pub struct Content {
    blobs: Blobs,
    path: Path,
    /// In the blob store.
    pub stored_size: u64,
    /// `None` if the blob is not compressed.
    table: Option<SeekTable>,
}

impl Blobs {
    async fn size(&self, path: &Path) -> Result<Option<u64>> {
        match self.store.head(path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            about => Ok(Some(about.map_err(Error::unreadable)?.size)),
        }
    }

    /// The compressed form of the blob, or else the blob itself. `None` if neither has content of this size.
    pub async fn content(&self, path: &Path, size: u64) -> Result<Option<Content>> {
        if let Some(compressed) = self.compressed_content(&super::compressed(path), size).await? {
            return Ok(Some(compressed));
        }
        let is_there = self.size(path).await? == Some(size);
        Ok(is_there.then(|| Content { blobs: self.clone(), path: path.clone(), stored_size: size, table: None }))
    }

    pub async fn compressed_content(&self, path: &Path, size: u64) -> Result<Option<Content>> {
        let Some(stored_size) = self.size(path).await?.filter(|size| *size > 0) else { return Ok(None) };
        let read_end =
            async |length: u64| match self.store.get_range(path, stored_size.saturating_sub(length)..stored_size).await
            {
                Err(object_store::Error::NotFound { .. }) => Ok(Bytes::new()),
                read => read.map_err(Error::unreadable),
            };
        let mut end = read_end(USUAL_TABLE_SIZE).await?;
        let Some(table_size @ ..=MAX_TABLE_SIZE) = SeekTable::encoded_size(&end) else { return Ok(None) };
        if table_size > USUAL_TABLE_SIZE {
            end = read_end(table_size).await?;
        }
        let table = SeekTable::parse(&end).filter(|table| table.sizes() == (stored_size - table_size, size));
        Ok(table.map(|table| Content { blobs: self.clone(), path: path.clone(), stored_size, table: Some(table) }))
    }
}

impl Content {
    pub fn is_compressed(&self) -> bool {
        self.table.is_some()
    }

    /// `None` if the blob has been deleted.
    pub async fn as_stored(&self) -> Result<Option<ByteStream>> {
        Ok(self.blobs.read(&self.path).await?.map(|(_, bytes)| bytes))
    }

    /// `None` if the blob has been deleted.
    pub async fn read(&self, part: Range<u64>) -> Result<Option<ByteStream>> {
        if part.is_empty() {
            return Ok(Some(stream::empty().boxed()));
        }
        let (stored, mut at) = self.table.as_ref().map_or((part.clone(), part.start), |table| table.locate(&part));
        let Some((_, bytes)) = self.blobs.read_range(&self.path, Some(stored)).await? else { return Ok(None) };
        let cut = move |piece: Bytes| {
            let within = |offset: u64| offset.saturating_sub(at).min(piece.len() as u64) as usize;
            let wanted = piece.slice(within(part.start)..within(part.end));
            at += piece.len() as u64;
            future::ready(Ok(Some(wanted).filter(|wanted| !wanted.is_empty())))
        };
        Ok(Some(if self.is_compressed() { decompressed(bytes).try_filter_map(cut).boxed() } else { bytes }))
    }
}

fn decompressed(bytes: ByteStream) -> ByteStream {
    let damaged = |error: std::io::Error| object_store::Error::Generic { store: "zstd", source: error.into() };
    let next = move |(mut bytes, mut input, decompressor): (ByteStream, Bytes, Option<Decompressor>)| async move {
        let mut decompressor = decompressor.map_or_else(Decompressor::new, Ok).map_err(damaged)?;
        loop {
            let mut rest = &input[..];
            let piece = Bytes::copy_from_slice(decompressor.read(&mut rest).map_err(damaged)?);
            input.advance(input.len() - rest.len());
            if !piece.is_empty() {
                tokio::task::coop::consume_budget().await;
                return Ok(Some((piece, (bytes, input, Some(decompressor)))));
            }
            let Some(more) = bytes.try_next().await? else { return Ok(None) };
            input = more;
        }
    };
    stream::try_unfold((bytes, Bytes::new(), None), next).boxed()
}
