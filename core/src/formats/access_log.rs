//! A web server's access log, in the common or the combined format, summed up by the minute.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufRead, BufReader};

use flate2::bufread::MultiGzDecoder;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::time::Timestamp;

/// A week.
pub const MAX_MINUTES: usize = 7 * 24 * 60;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Traffic {
    pub hits: u64,
    pub users: usize,
    /// Answers of 500 and above.
    pub errors: u64,
    /// Lines in neither format.
    pub unread: u64,
    /// Those with a hit, in order. Of more than a week's worth, the last.
    pub minutes: Vec<Minute>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Minute {
    pub at: Timestamp,
    pub hits: u64,
    pub users: usize,
    pub errors: u64,
}

/// Users are kept as hashes, since only their number is wanted.
#[derive(Default)]
pub struct Tally {
    whole: Traffic,
    users: HashSet<u64>,
    minutes: BTreeMap<i64, (u64, HashSet<u64>, u64)>,
    hasher: RandomState,
}

/// `access.log`, and what logrotate makes of it: `access.log.1`, `access.log.2.gz` and `access.log-20270131.gz`.
pub fn is_log_name(name: &str) -> bool {
    let stem = name.trim_end_matches(".gz").trim_end_matches(|c: char| c.is_ascii_digit() || c == '.' || c == '-');
    stem.ends_with(".log") || stem.ends_with("_log")
}

/// The user, the second, and the status. A user is a login's name, or else an address.
fn hit(line: &str) -> Option<(&str, i64, u16)> {
    let (who, rest) = line.split_once(" [")?;
    let (time, rest) = rest.split_once("] \"")?;
    let (hosts, login) = who
        .split_once(" - ")
        .or_else(|| who.split_once(' ').and_then(|(host, rest)| Some((host, rest.split_once(' ')?.1))))?;
    // A virtual host's name may come before the address, and those of proxies after it.
    let address = hosts.split(',').next()?.rsplit(' ').next()?;
    let at = chrono::DateTime::parse_from_str(time, "%d/%b/%Y:%H:%M:%S %z").ok()?.timestamp();
    let mut is_escaped = false;
    let end = rest.find(|c| !std::mem::replace(&mut is_escaped, c == '\\') && c == '"')?;
    let status = rest[end + 1..].split_whitespace().next()?.parse().ok()?;
    Some((if matches!(login, "-" | "\"\"") { address } else { login }, at, status))
}

impl Tally {
    pub fn add(&mut self, line: &str) {
        let line = line.trim_start_matches('\u{feff}').trim();
        let Some((user, at, status)) = hit(line) else { return self.whole.unread += u64::from(!line.is_empty()) };
        let user = self.hasher.hash_one(user);
        let is_error = u64::from(status >= 500);
        self.whole.hits += 1;
        self.whole.errors += is_error;
        self.users.insert(user);
        let (hits, users, errors) = self.minutes.entry(at.div_euclid(60)).or_default();
        *hits += 1;
        *errors += is_error;
        users.insert(user);
        if self.minutes.len() > MAX_MINUTES {
            self.minutes.pop_first();
        }
    }

    /// Reads a log to its end, also one that logrotate has gzipped.
    pub fn read(&mut self, mut log: impl BufRead) -> io::Result<()> {
        let format = match log.fill_buf()? {
            [0x1f, 0x8b, ..] => return self.read_lines(BufReader::new(MultiGzDecoder::new(log))),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => "bzip2",
            [0xfd, b'7', b'z', b'X', b'Z', ..] => "xz",
            [0x28, 0xb5, 0x2f, 0xfd, ..] => "zstd",
            _ => return self.read_lines(log),
        };
        Err(io::Error::other(format!("it is compressed with {format}; only gzip can be read, so unpack it first")))
    }

    /// A line that is too long to be a hit is never whole in memory.
    fn read_lines(&mut self, mut log: impl BufRead) -> io::Result<()> {
        const MAX_LINE: usize = 64 * 1024;
        let mut line = Vec::new();
        loop {
            let bytes = log.fill_buf()?;
            let end = memchr::memchr2(b'\n', b'\r', bytes);
            let is_last = bytes.is_empty();
            let taken = end.map_or(bytes.len(), |end| end + 1);
            // Without its NULs, UTF-16 reads as ASCII.
            line.extend(
                bytes[..taken].iter().filter(|byte| !matches!(byte, 0 | 0xfe | 0xff)).take(MAX_LINE - line.len()),
            );
            log.consume(taken);
            if end.is_some() || is_last {
                self.add(&String::from_utf8_lossy(&std::mem::take(&mut line)));
            }
            if is_last {
                return Ok(());
            }
        }
    }

    pub fn finish(self) -> Traffic {
        let minute = |(minute, (hits, users, errors)): (i64, (_, HashSet<_>, _))| Minute {
            at: Timestamp(minute * 60_000),
            hits,
            users: users.len(),
            errors,
        };
        Traffic { users: self.users.len(), minutes: self.minutes.into_iter().map(minute).collect(), ..self.whole }
    }
}
