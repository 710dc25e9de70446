//! The format of a stored log.
//!
//! A log is a series of records, one to a line: 13 digits of milliseconds since 1970, one byte for
//! the kind, then the bytes themselves. No record holds a line feed or is longer than
//! [`MAX_RECORD`], so a reader can start anywhere and never needs a whole line of output in memory.

use crate::time::Timestamp;

const TIME_DIGITS: usize = 13;
const MAX_TEXT: usize = 16 * 1024;
pub const MAX_RECORD: usize = TIME_DIGITS + 1 + MAX_TEXT + 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// Output that ended with a line feed.
    Line = b' ',
    /// Output that did not.
    Part = b'+',
    /// The title of a step that starts here.
    Step = b'$',
    /// A word from the runner.
    Note = b'#',
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Record<'a> {
    pub at: Timestamp,
    pub kind: Kind,
    pub text: &'a [u8],
}

fn digits(at: Timestamp) -> String {
    format!("{:013}", at.0.clamp(0, 9_999_999_999_999))
}

/// Writes `text`, which holds no line feed, as records of which the last has the given kind.
fn write(out: &mut Vec<u8>, time: &str, kind: Kind, mut text: &[u8]) {
    loop {
        let fits = text.len() <= MAX_TEXT;
        let (head, rest) = text.split_at(if fits { text.len() } else { whole_characters(&text[..MAX_TEXT]) });
        out.extend_from_slice(time.as_bytes());
        out.push(if fits || kind != Kind::Line { kind } else { Kind::Part } as u8);
        out.extend_from_slice(head);
        out.push(b'\n');
        if fits {
            return;
        }
        text = rest;
    }
}

/// The length of `bytes` without a UTF-8 character that has only begun at its end.
fn whole_characters(bytes: &[u8]) -> usize {
    let begun = |&start: &usize| {
        str::from_utf8(&bytes[start..]).is_err_and(|e| e.valid_up_to() == 0 && e.error_len().is_none())
    };
    (bytes.len().saturating_sub(3)..bytes.len()).find(begun).unwrap_or(bytes.len())
}

/// Turns a process's output into records, never splitting a character between two.
#[derive(Default)]
pub struct Recorder {
    begun_character: Vec<u8>,
}

impl Recorder {
    pub fn output(&mut self, at: Timestamp, bytes: &[u8], out: &mut Vec<u8>) {
        let time = digits(at);
        let mut joined = std::mem::take(&mut self.begun_character);
        let bytes = if joined.is_empty() {
            bytes
        } else {
            joined.extend_from_slice(bytes);
            &joined
        };
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', bytes) {
            write(out, &time, Kind::Line, &bytes[start..end]);
            start = end + 1;
        }
        let (part, begun) = bytes[start..].split_at(whole_characters(&bytes[start..]));
        if !part.is_empty() {
            write(out, &time, Kind::Part, part);
        }
        self.begun_character = begun.to_vec();
    }

    /// A whole log that has only this note.
    pub fn note_only(at: Timestamp, text: &str) -> String {
        let mut log = Vec::new();
        Self::default().remark(at, Kind::Note, text, &mut log);
        String::from_utf8_lossy(&log).into_owned()
    }

    /// Writes a [`Kind::Step`] or a [`Kind::Note`], after any output that was held back.
    pub fn remark(&mut self, at: Timestamp, kind: Kind, text: &str, out: &mut Vec<u8>) {
        let time = digits(at);
        if !self.begun_character.is_empty() {
            write(out, &time, Kind::Part, &std::mem::take(&mut self.begun_character));
        }
        text.lines().for_each(|line| write(out, &time, kind, line.as_bytes()));
    }
}

/// The length of the whole records at the start of `bytes`.
pub fn whole_records(bytes: &[u8]) -> usize {
    memchr::memrchr(b'\n', bytes).map_or(0, |end| end + 1)
}

/// The records in `bytes`, which start at a record. An unfinished last one is left out.
pub fn records(bytes: &[u8]) -> impl Iterator<Item = Record<'_>> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', bytes).map(move |end| record(&bytes[std::mem::replace(&mut start, end + 1)..end]))
}

/// A line that is no record is shown as it is, since damage should not hide a log.
fn record(line: &[u8]) -> Record<'_> {
    let parse = || {
        let (time, rest) = line.split_at_checked(TIME_DIGITS)?;
        let (kind, text) = rest.split_first()?;
        let kind = [Kind::Line, Kind::Part, Kind::Step, Kind::Note].into_iter().find(|known| *known as u8 == *kind)?;
        Some(Record { at: Timestamp(str::from_utf8(time).ok()?.parse().ok()?), kind, text })
    };
    parse().unwrap_or(Record { at: Timestamp(0), kind: Kind::Line, text: line })
}

/// Turns records back into plain text. Output comes out byte for byte.
#[derive(Default)]
pub struct Printer {
    timestamps: bool,
    mid_line: bool,
}

impl Printer {
    pub fn new(timestamps: bool) -> Self {
        Self { timestamps, mid_line: false }
    }

    pub fn print(&mut self, bytes: &[u8], out: &mut Vec<u8>) {
        for record in records(bytes) {
            let prefix: &[u8] = match record.kind {
                Kind::Line | Kind::Part => b"",
                Kind::Step => b"$ ",
                Kind::Note => b"# ",
            };
            if self.mid_line && !prefix.is_empty() {
                out.push(b'\n');
                self.mid_line = false;
            }
            if self.timestamps && !self.mid_line {
                out.extend_from_slice(format!("{} ", record.at).as_bytes());
            }
            out.extend_from_slice(prefix);
            out.extend_from_slice(record.text);
            self.mid_line = record.kind == Kind::Part;
            if !self.mid_line {
                out.push(b'\n');
            }
        }
    }
}
