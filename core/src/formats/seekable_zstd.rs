//! Zstandard in its "seekable" format: independent frames, followed by a table of their sizes.
//!
//! Any zstd decoder reads the whole. With the table, a part can be read without what comes before it.

use std::io;
use std::ops::Range;

use zstd::stream::raw::{CParameter, DParameter, InBuffer, Operation, OutBuffer};

pub const MEDIA_TYPE: &str = "application/zstd";

/// How much content goes into one frame.
pub const FRAME_SIZE: usize = 1 << FRAME_LOG;
const FRAME_LOG: u32 = 19;

const LEVEL: i32 = 1;
const FRAME_MAGIC: u32 = 0xFD2F_B528;
const NOTE_MAGIC: u32 = 0x184D_2A50;
const TABLE_MAGIC: u32 = 0x184D_2A5E;
const FOOTER_MAGIC: u32 = 0x8F92_EAB1;
pub const FOOTER_SIZE: usize = 9;
const MAX_BLOCK: usize = 128 * 1024;

/// A frame is stored as it is unless a sample of it shrinks by a sixteenth.
const SAMPLES: usize = 8;
const SAMPLE_SIZE: usize = 2048;

/// Of a note, with its header.
const MAX_NOTE: usize = 1024;

pub struct Compressor(zstd::bulk::Compressor<'static>);

impl Compressor {
    pub fn new() -> io::Result<Self> {
        let mut compressor = zstd::bulk::Compressor::new(LEVEL)?;
        compressor.set_parameter(CParameter::ChecksumFlag(true))?;
        Ok(Self(compressor))
    }

    /// `content` has at most [`FRAME_SIZE`] bytes.
    pub fn frame(&mut self, content: &[u8]) -> io::Result<Vec<u8>> {
        if content.len() > 4 * SAMPLES * SAMPLE_SIZE {
            let starts = content.chunks_exact(content.len() / SAMPLES);
            let sample = starts.map(|part| &part[..SAMPLE_SIZE]).collect::<Vec<_>>().concat();
            if self.0.compress(&sample)?.len() > sample.len() - sample.len() / 16 {
                return Ok(uncompressed_frame(content));
            }
        }
        let mut frame = self.0.compress(content)?;
        frame.shrink_to_fit();
        Ok(frame)
    }
}

fn uncompressed_frame(content: &[u8]) -> Vec<u8> {
    /// One segment, whose size follows in four bytes.
    const DESCRIPTOR: u8 = 0b1010_0000;
    let mut frame = Vec::with_capacity(content.len() + 32);
    frame.extend(FRAME_MAGIC.to_le_bytes().into_iter().chain([DESCRIPTOR]).chain((content.len() as u32).to_le_bytes()));
    let count = content.len().div_ceil(MAX_BLOCK);
    for (position, block) in content.chunks(MAX_BLOCK).enumerate() {
        let header = (block.len() as u32) << 3 | u32::from(position + 1 == count);
        frame.extend_from_slice(&header.to_le_bytes()[..3]);
        frame.extend_from_slice(block);
    }
    frame
}

fn skippable_frame(magic: u32, payload: &[u8]) -> Vec<u8> {
    [&magic.to_le_bytes(), &(payload.len() as u32).to_le_bytes(), payload].concat()
}

/// A frame that decoders pass over, and that [`Decompressor::note`] returns.
pub fn note_frame(note: &[u8]) -> Vec<u8> {
    skippable_frame(NOTE_MAGIC, note)
}

/// The sizes of the frames.
#[derive(Debug, Default, Clone, PartialEq)]
pub struct SeekTable {
    /// Where each frame ends: in the compressed bytes, and in the content.
    ends: Vec<(u64, u64)>,
}

impl SeekTable {
    pub fn add(&mut self, compressed_size: u64, content_size: u64) {
        let (compressed, content) = self.sizes();
        self.ends.push((compressed + compressed_size, content + content_size));
    }

    /// Of all frames together: compressed, and of their content.
    pub fn sizes(&self) -> (u64, u64) {
        self.ends.last().copied().unwrap_or_default()
    }

    pub fn frame_count(&self) -> usize {
        self.ends.len()
    }

    /// The frame that ends a seekable stream.
    pub fn encode(&self) -> Vec<u8> {
        let starts = [(0, 0)].iter().chain(&self.ends);
        let sizes = starts.zip(&self.ends).flat_map(|(start, end)| [end.0 - start.0, end.1 - start.1]);
        let mut payload = Vec::from_iter(sizes.flat_map(|size| (size as u32).to_le_bytes()));
        payload.extend((self.ends.len() as u32).to_le_bytes().into_iter().chain([0]).chain(FOOTER_MAGIC.to_le_bytes()));
        skippable_frame(TABLE_MAGIC, &payload)
    }

    /// How many bytes the table has that ends with these bytes.
    pub fn encoded_size(end: &[u8]) -> Option<u64> {
        let [a, b, c, d, 0, magic @ ..] = *end.last_chunk::<FOOTER_SIZE>()? else { return None };
        (magic == FOOTER_MAGIC.to_le_bytes())
            .then(|| 8 + 8 * u64::from(u32::from_le_bytes([a, b, c, d])) + FOOTER_SIZE as u64)
    }

    /// From the end of a stream.
    pub fn parse(end: &[u8]) -> Option<Self> {
        let encoded = &end[end.len().checked_sub(usize::try_from(Self::encoded_size(end)?).ok()?)?..];
        let mut table = Self::default();
        for [a, b, c, d, e, f, g, h] in encoded[8..encoded.len() - FOOTER_SIZE].as_chunks().0.iter().copied() {
            table.add(u32::from_le_bytes([a, b, c, d]).into(), u32::from_le_bytes([e, f, g, h]).into());
        }
        (table.encode() == encoded).then_some(table)
    }

    /// The compressed bytes that hold this part of the content, and where in the content they begin.
    pub fn locate(&self, part: &Range<u64>) -> (Range<u64>, u64) {
        let first = self.ends.partition_point(|(_, end)| *end <= part.start);
        let last = self.ends.partition_point(|(_, end)| *end < part.end).max(first);
        let (start, content_start) = first.checked_sub(1).map_or((0, 0), |before| self.ends[before]);
        (start..self.ends.get(last).map_or(self.sizes().0, |(end, _)| *end), content_start)
    }
}

/// Takes a stream in pieces of any size.
pub struct Decompressor {
    decoder: zstd::stream::raw::Decoder<'static>,
    buffer: Vec<u8>,
    table: SeekTable,
    /// Of the frame under way: its compressed size and that of its content so far, and its first bytes.
    frame: (u64, u64),
    head: Vec<u8>,
    note: Option<Vec<u8>>,
}

impl Decompressor {
    pub fn new() -> io::Result<Self> {
        let mut decoder = zstd::stream::raw::Decoder::new()?;
        decoder.set_parameter(DParameter::WindowLogMax(FRAME_LOG))?;
        let buffer = Vec::with_capacity(2 * MAX_BLOCK);
        Ok(Self { decoder, buffer, table: SeekTable::default(), frame: (0, 0), head: Vec::new(), note: None })
    }

    /// Takes some of `input`, and returns a bounded piece of content. The piece is empty only when more input is needed.
    pub fn read(&mut self, input: &mut &[u8]) -> io::Result<&[u8]> {
        self.buffer.clear();
        while self.buffer.is_empty() && (!input.is_empty() || self.frame.0 > 0) {
            let mut from = InBuffer::around(input);
            let is_at_end = self.decoder.run(&mut from, &mut OutBuffer::around(&mut self.buffer))? == 0;
            let (taken, rest) = input.split_at(from.pos());
            *input = rest;
            self.head.extend_from_slice(&taken[..taken.len().min(MAX_NOTE - self.head.len())]);
            self.frame = (self.frame.0 + taken.len() as u64, self.frame.1 + self.buffer.len() as u64);
            if self.frame.1 > FRAME_SIZE as u64 || self.frame.0 > u32::MAX.into() {
                return Err(io::Error::other("a zstd frame is too large"));
            }
            if is_at_end {
                self.end_frame();
            } else if input.is_empty() {
                break;
            }
        }
        Ok(&self.buffer)
    }

    /// What [`Self::read`] returned last.
    pub fn piece(&self) -> &[u8] {
        &self.buffer
    }

    fn end_frame(&mut self) {
        let (compressed_size, content_size) = std::mem::take(&mut self.frame);
        self.table.add(compressed_size, content_size);
        let is_note = self.head.starts_with(&NOTE_MAGIC.to_le_bytes()) && compressed_size == self.head.len() as u64;
        self.note = is_note.then(|| self.head[8..].to_vec());
        self.head.clear();
    }

    /// Of the frames that have ended.
    pub fn table(&self) -> &SeekTable {
        &self.table
    }

    /// The note that the stream has ended with, if any.
    pub fn note(&self) -> Option<&[u8]> {
        self.note.as_deref().filter(|_| self.frame.0 == 0)
    }
}
