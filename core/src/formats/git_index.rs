//! Git's index file, in versions 2 and 3. Only the `stat` data of its entries can be changed.

use sha1::{Digest, Sha1};
use sha2::Sha256;

const HEADER_SIZE: usize = 12;
/// Ten numbers, of which the seventh is the mode and the others are a [`Stat`].
const NUMBERS_SIZE: usize = 40;
const MODE: usize = 6;
const HAS_EXTENDED_FLAGS: u16 = 0x4000;
const SKIP_WORKTREE: u16 = 0x4000;
const GITLINK: u32 = 0o160_000;

#[derive(Debug, thiserror::Error)]
#[error("git's index {0}")]
pub struct BadIndex(&'static str);

/// The low 32 bits of: the seconds and nanoseconds of the change time and of the modification time, the device, the
/// inode, the user, the group and the size.
pub type Stat = [u32; 9];

pub struct Index {
    bytes: Vec<u8>,
    id_size: usize,
    places: Vec<Place>,
}

/// Where an entry is in the file.
struct Place {
    start: usize,
    path: std::ops::Range<usize>,
    is_skipped: bool,
}

pub struct Entry<'a> {
    pub path: &'a [u8],
    pub id: &'a [u8],
    pub mode: u32,
    /// A sparse checkout has left the entry out.
    pub is_skipped: bool,
}

impl Entry<'_> {
    pub fn is_submodule(&self) -> bool {
        self.mode == GITLINK
    }

    pub fn name(&self) -> &[u8] {
        self.path.rsplit(|byte| *byte == b'/').next().unwrap_or_default()
    }
}

fn array_at<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], BadIndex> {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(BadIndex("ends early"))
}

impl Index {
    /// `id_size` is the size of an object's id in bytes: 20 for SHA-1, 32 for SHA-256.
    pub fn parse(bytes: Vec<u8>, id_size: usize) -> Result<Self, BadIndex> {
        let body = &bytes[..bytes.len().saturating_sub(id_size)];
        if !matches!(&array_at(body, 0)?, b"DIRC\0\0\0\x02" | b"DIRC\0\0\0\x03") || !matches!(id_size, 20 | 32) {
            return Err(BadIndex("is not in version 2 or 3"));
        }
        let mut places = Vec::new();
        let mut start = HEADER_SIZE;
        for _ in 0..u32::from_be_bytes(array_at(body, 8)?) {
            let flags_at = start + NUMBERS_SIZE + id_size;
            let is_extended = u16::from_be_bytes(array_at(body, flags_at)?) & HAS_EXTENDED_FLAGS != 0;
            let is_skipped = is_extended && u16::from_be_bytes(array_at(body, flags_at + 2)?) & SKIP_WORKTREE != 0;
            let path_at = flags_at + if is_extended { 4 } else { 2 };
            let length = body[path_at..].iter().position(|byte| *byte == 0).ok_or(BadIndex("ends early"))?;
            let path = path_at..path_at + length;
            if body[path.clone()].split(|byte| *byte == b'/').any(|part| matches!(part, b"" | b"." | b".." | b".git")) {
                return Err(BadIndex("has a path that is not in the working tree"));
            }
            let next = start + (path.end + 1 - start).next_multiple_of(8);
            places.push(Place { start, path, is_skipped });
            start = next;
        }
        Ok(Self { bytes, id_size, places })
    }

    fn number(&self, position: usize, field: usize) -> u32 {
        array_at(&self.bytes, self.places[position].start + 4 * field).map_or(0, u32::from_be_bytes)
    }

    pub fn entry(&self, position: usize) -> Entry<'_> {
        let place = &self.places[position];
        Entry {
            path: &self.bytes[place.path.clone()],
            id: &self.bytes[place.start + NUMBERS_SIZE..][..self.id_size],
            mode: self.number(position, MODE),
            is_skipped: place.is_skipped,
        }
    }

    /// In the order of their paths.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = Entry<'_>> {
        (0..self.places.len()).map(|position| self.entry(position))
    }

    pub fn stat(&self, position: usize) -> Stat {
        std::array::from_fn(|field| self.number(position, field + usize::from(field >= MODE)))
    }

    pub fn set_stat(&mut self, position: usize, stat: Stat) {
        for (field, value) in stat.into_iter().enumerate() {
            let at = self.places[position].start + 4 * (field + usize::from(field >= MODE));
            self.bytes[at..at + 4].copy_from_slice(&value.to_be_bytes());
        }
    }

    /// The file, with its checksum brought up to date.
    pub fn encode(&mut self) -> &[u8] {
        let body_size = self.bytes.len() - self.id_size;
        let (body, checksum) = self.bytes.split_at_mut(body_size);
        match self.id_size {
            20 => checksum.copy_from_slice(&Sha1::digest(body)),
            _ => checksum.copy_from_slice(&Sha256::digest(body)),
        }
        &self.bytes
    }
}
