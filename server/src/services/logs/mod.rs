//! Takes logs in, chunk by chunk, and hands them out, page by page.

mod append;
pub mod compaction;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, TryStreamExt, stream};
use pipeline_core::formats::log;
use pipeline_core::ids::AttemptId;
use pipeline_store::{LogChunk, Topic};

pub use self::append::{LogWriter, append};
use super::context::Context;
use crate::adapters::blobs;
use crate::error::{Error, Result};

const PAGE_SIZE: u64 = 1024 * 1024;
const CHUNKS_PER_PAGE: usize = 256;

/// Whole records, and where to go on.
pub struct Page {
    pub records: Vec<u8>,
    pub next: u64,
    /// The attempt has ended and nothing follows.
    pub is_last: bool,
}

/// The page at `offset`. At the end of a live log it waits up to `max_wait` for more.
pub async fn page(context: &Context, id: AttemptId, offset: u64, max_wait: Duration) -> Result<Page> {
    let mut news = context.store.subscribe(Topic::Log(id));
    let attempt = loop {
        let attempt =
            context.store.read().await?.attempt(id).await?.ok_or_else(|| Error::NotFound("no such attempt".into()))?;
        let has_news = attempt.log_size > offset || attempt.status.is_finished();
        if has_news || max_wait.is_zero() || !context.wait(&mut news, max_wait).await? {
            break attempt;
        }
    };
    let mut records = read(context, id, offset..attempt.log_size.min(offset.saturating_add(PAGE_SIZE))).await?;
    match log::whole_records(&records) {
        0 => {}
        whole => records.truncate(whole),
    }
    let next = offset + records.len() as u64;
    Ok(Page { records, next, is_last: attempt.status.is_finished() && next >= attempt.log_size })
}

/// Every page from `offset` on. With `max_wait` it follows a live log to its end, and yields an
/// empty page each time that passes without news.
pub fn pages(
    context: Arc<Context>,
    id: AttemptId,
    offset: u64,
    max_wait: Duration,
) -> impl Stream<Item = Result<Page>> {
    stream::try_unfold(Some(offset), move |offset| {
        let context = context.clone();
        async move {
            let Some(offset) = offset else { return Ok(None) };
            let page = page(&context, id, offset, max_wait).await?;
            let ends = page.is_last || (page.records.is_empty() && max_wait.is_zero());
            let next = (!ends).then_some(page.next);
            Ok(Some((page, next)))
        }
    })
}

/// The lines from `offset` on that have the text, in any case and colour, each as its offset and its records.
/// It stops after much work, and then says where to go on.
pub async fn search(
    context: &Context,
    id: AttemptId,
    text: &str,
    mut offset: u64,
) -> Result<(Vec<(u64, Vec<u8>)>, Option<u64>)> {
    const MAX_FOUND: usize = 200;
    const MAX_PAGES: usize = 256;
    let text = text.to_lowercase();
    let mut found = Vec::new();
    let mut line = Vec::new();
    let mut words = Vec::new();
    let has_text = |words: &[u8]| {
        let plain = if words.contains(&0x1b) { &anstream::adapter::strip_bytes(words).into_vec() } else { words };
        String::from_utf8_lossy(plain).to_lowercase().contains(&text)
    };
    for _ in 0..MAX_PAGES {
        let page = page(context, id, offset + line.len() as u64, Duration::ZERO).await?;
        for (record, raw) in log::records(&page.records).zip(page.records.split_inclusive(|byte| *byte == b'\n')) {
            if found.len() == MAX_FOUND {
                return Ok((found, Some(offset)));
            }
            line.extend_from_slice(raw);
            words.extend_from_slice(record.text);
            if record.kind != log::Kind::Part || line.len() > log::MAX_RECORD {
                found.extend(has_text(&words).then(|| (offset, line.clone())));
                offset += line.len() as u64;
                [&mut line, &mut words].into_iter().for_each(Vec::clear);
            }
        }
        if page.is_last || log::whole_records(&page.records) == 0 {
            found.extend(has_text(&words).then_some((offset, line)));
            return Ok((found, None));
        }
    }
    Ok((found, Some(offset)))
}

/// The offset of the first record within the last `length` bytes of a log.
pub async fn tail_offset(context: &Context, id: AttemptId, size: u64, length: u64) -> Result<u64> {
    let Some(before) = size.checked_sub(length.saturating_add(1)) else { return Ok(0) };
    let bytes = read(context, id, before..size.min(before + log::MAX_RECORD as u64)).await?;
    Ok(before + bytes.iter().position(|&byte| byte == b'\n').map_or(1, |end| end as u64 + 1))
}

/// May stop short of the range's end, but only between chunks.
async fn read(context: &Context, id: AttemptId, range: Range<u64>) -> Result<Vec<u8>> {
    if range.is_empty() {
        return Ok(Vec::new());
    }
    // Chunks can be merged between the look at the index and the read, once live and once at the end.
    for _ in 0..3 {
        let chunks = context.store.read().await?.log_chunks(id, range.start, CHUNKS_PER_PAGE).await?;
        if let Some(bytes) = read_chunks(context, id, &chunks, &range).await? {
            return Ok(bytes);
        }
    }
    Err(Error::Damaged("part of this log".into()))
}

async fn read_chunks(
    context: &Context,
    id: AttemptId,
    chunks: &[LogChunk],
    wanted: &Range<u64>,
) -> Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    for LogChunk { range, text, compressed_size } in chunks.iter().take_while(|chunk| chunk.range.start < wanted.end) {
        let within = wanted.start.max(range.start) - range.start..wanted.end.min(range.end) - range.start;
        let part = match (text, compressed_size) {
            (Some(text), _) => Ok(text.bytes().take(within.end as usize).skip(within.start as usize).collect()),
            (None, Some(_)) => {
                Ok(read_compressed(context, id, range, within.clone()).await?.unwrap_or_default().into())
            }
            (None, None) => {
                context.blobs.read_part(blobs::log_chunk(id, range), range.end - range.start, within.clone()).await
            }
        };
        match part {
            Ok(part) if part.len() as u64 == within.end - within.start => bytes.extend_from_slice(&part),
            Ok(_) | Err(object_store::Error::NotFound { .. }) => return Ok(None),
            Err(error) => return Err(Error::unreadable(error)),
        }
    }
    Ok(Some(bytes).filter(|bytes| !bytes.is_empty()))
}

/// `None` if the blob is gone or damaged.
async fn read_compressed(
    context: &Context,
    id: AttemptId,
    chunk: &Range<u64>,
    part: Range<u64>,
) -> Result<Option<Vec<u8>>> {
    let path = blobs::compressed(&blobs::log_chunk(id, chunk));
    let Some(content) = context.blobs.compressed_content(&path, chunk.end - chunk.start).await? else {
        return Ok(None);
    };
    let Some(pieces) = content.read(part).await? else { return Ok(None) };
    match pieces.try_collect::<Vec<_>>().await.map_err(Error::unreadable) {
        Err(error) if error.is_transient() => Err(error),
        read => Ok(read.ok().map(|pieces| pieces.concat())),
    }
}
