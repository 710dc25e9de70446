//! Hides secrets in a stream of output.
//!
//! Line breaks are ignored when matching, so a secret is found however it was wrapped, and whatever
//! ends its lines. The result does not depend on how the stream was cut into chunks.

use std::ops::Range;

use aho_corasick::{AhoCorasick, BuildError, Input, Match, packed};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD};

use crate::secret::Secret;

const MASK: &[u8] = b"***";

/// Shorter parts of a secret, such as the `{` line of a JSON key, would hide innocent text.
const MIN_FRAGMENT: usize = 8;

/// The same for base64, which looks like little else.
const MIN_ENCODED: usize = 5;

pub struct Masker {
    /// Sorted, and without line breaks.
    patterns: Vec<Vec<u8>>,
    longest: usize,
    finder: AhoCorasick,
    /// Skips to the next secret many times faster. There is none for very many patterns.
    prefilter: Option<packed::Searcher>,
    /// Output that may yet turn out to start a secret.
    held: Vec<u8>,
    /// How many bytes at the start of `held` are part of a secret that began before them.
    covered: usize,
    /// Whether the last thing written was a mask, which a secret that follows at once joins.
    in_mask: bool,
}

impl Masker {
    pub fn new<'a>(secrets: impl IntoIterator<Item = &'a Secret>) -> Result<Self, BuildError> {
        let finder = AhoCorasick::new([""; 0])?;
        let mut masker = Self {
            finder,
            prefilter: None,
            patterns: Vec::new(),
            longest: 0,
            held: Vec::new(),
            covered: 0,
            in_mask: false,
        };
        masker.add(secrets)?;
        Ok(masker)
    }

    /// Hides these too, from here on.
    pub fn add<'a>(&mut self, secrets: impl IntoIterator<Item = &'a Secret>) -> Result<(), BuildError> {
        let known = self.patterns.len();
        let forms = secrets.into_iter().flat_map(|secret| forms(secret.expose()));
        self.patterns.extend(forms.map(|form| Flat::of(form.as_bytes()).bytes).filter(|form| !form.is_empty()));
        self.patterns.sort();
        self.patterns.dedup();
        if self.patterns.len() > known {
            self.longest = self.patterns.iter().map(Vec::len).max().unwrap_or(0);
            self.finder = AhoCorasick::new(&self.patterns)?;
            self.prefilter = packed::Searcher::new(&self.patterns);
        }
        Ok(())
    }

    /// A masker of the same secrets, for another stream.
    pub fn fork(&self) -> Self {
        let patterns = self.patterns.clone();
        let finder = self.finder.clone();
        let prefilter = self.prefilter.clone();
        Self { patterns, finder, prefilter, longest: self.longest, held: Vec::new(), covered: 0, in_mask: false }
    }

    /// Writes all that can be decided, and holds back only what could still become a secret.
    pub fn push(&mut self, bytes: &[u8], out: &mut Vec<u8>) {
        self.held.extend_from_slice(bytes);
        let flat = Flat::of(&self.held);
        let undecided = (flat.bytes.len().saturating_sub(self.longest)..flat.bytes.len())
            .find(|&at| self.could_start(&flat.bytes[at..]));
        // Nothing wraps a secret with endless empty lines, and they must not fill the memory.
        let cut = undecided.map(|at| flat.raw(at)).filter(|cut| self.held.len() - cut <= 4 * self.longest + 4096);
        self.write_until(cut.unwrap_or(self.held.len()), &flat, out);
    }

    /// Writes what is held back, because no more is coming.
    pub fn flush(&mut self, out: &mut Vec<u8>) {
        self.write_until(self.held.len(), &Flat::of(&self.held), out);
        self.in_mask = false;
    }

    /// Masks text that stands alone, and leaves the stream as it is.
    pub fn text(&self, text: &str) -> String {
        let mut masked = Vec::new();
        let mut done = 0;
        for range in self.secrets_in(&Flat::of(text.as_bytes()), 0) {
            masked.extend([&text.as_bytes()[done..range.start], MASK].concat());
            done = range.end;
        }
        masked.extend(&text.as_bytes()[done..]);
        String::from_utf8_lossy(&masked).into_owned()
    }

    pub fn has_secrets(&self) -> bool {
        !self.patterns.is_empty()
    }

    fn could_start(&self, begun: &[u8]) -> bool {
        let next = self.patterns.partition_point(|pattern| pattern.as_slice() <= begun);
        self.patterns.get(next).is_some_and(|pattern| pattern.starts_with(begun))
    }

    /// All of them, in the order of their ends. The finder reads only a stretch from each that the prefilter finds.
    fn matches<'a>(&'a self, bytes: &'a [u8]) -> impl Iterator<Item = Match> + 'a {
        let mut read = 0;
        let stretches = std::iter::from_fn(move || {
            let from = (read < bytes.len()).then(|| read.saturating_sub(self.longest))?;
            let start = match &self.prefilter {
                Some(prefilter) => from + prefilter.find(&bytes[from..])?.start(),
                None => from,
            };
            let before = read;
            let end = bytes.len().min(start + 8 * self.longest + 256);
            read = end;
            let found = self.finder.find_overlapping_iter(Input::new(bytes).range(start..end));
            Some(found.filter(move |found| found.end() > before))
        });
        stretches.flatten()
    }

    /// Ranges of the raw bytes, in order, with those that touch or overlap joined.
    fn secrets_in(&self, flat: &Flat, covered: usize) -> Vec<Range<usize>> {
        let mut ranges: Vec<Range<usize>> = Vec::from_iter((covered > 0).then_some(0..covered));
        for found in self.matches(&flat.bytes) {
            let mut range = flat.raw(found.start())..flat.raw(found.end() - 1) + 1;
            while let Some(before) = ranges.pop_if(|before| before.end >= range.start) {
                range = before.start.min(range.start)..before.end.max(range.end);
            }
            ranges.push(range);
        }
        ranges
    }

    fn write_until(&mut self, cut: usize, flat: &Flat, out: &mut Vec<u8>) {
        let mut done = 0;
        let covered = std::mem::take(&mut self.covered);
        for range in
            self.secrets_in(flat, covered).into_iter().take_while(|range| range.start < cut || range.start < covered)
        {
            out.extend_from_slice(&self.held[done..range.start]);
            if range.start > 0 || !self.in_mask {
                out.extend_from_slice(MASK);
            }
            done = range.end.min(cut);
            self.covered = range.end.saturating_sub(cut);
            self.in_mask = true;
        }
        out.extend_from_slice(&self.held[done..cut]);
        self.in_mask &= done == cut;
        self.held.drain(..cut);
    }
}

/// Bytes without their line breaks, and the way back.
struct Flat {
    bytes: Vec<u8>,
    /// For each break that was taken out, how many bytes stand before it.
    breaks: Vec<usize>,
}

impl Flat {
    fn of(raw: &[u8]) -> Self {
        let mut flat = Self { bytes: Vec::with_capacity(raw.len()), breaks: Vec::new() };
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', raw) {
            flat.bytes.extend_from_slice(&raw[start..end]);
            flat.breaks.push(flat.bytes.len());
            start = end + 1;
        }
        flat.bytes.extend_from_slice(&raw[start..]);
        flat
    }

    fn raw(&self, at: usize) -> usize {
        at + self.breaks.partition_point(|&before| before <= at)
    }
}

/// The ways in which a secret commonly shows in output.
fn forms(whole: &str) -> Vec<String> {
    let secret = whole.trim();
    if secret.is_empty() {
        return Vec::new();
    }
    let json = serde_json::Value::from(secret).to_string();
    let json = &json[1..json.len() - 1];
    let escaping = |is_escaped: fn(char) -> bool| -> String {
        let escaped = |c: char| c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect();
        json.chars().map(|c| if is_escaped(c) { escaped(c) } else { c.to_string() }).collect()
    };
    let in_ascii = escaping(|c| !c.is_ascii());
    let safe_in_html = escaping(|c| "<>&".contains(c));
    let in_shell_quotes = secret.replace('\'', r"'\''");
    let mut forms =
        vec![secret.into(), in_shell_quotes, json.into(), in_ascii.replace('/', r"\/"), in_ascii, safe_in_html];
    forms.push(crate::formats::properties::escaped(secret));

    for (double, single) in [("\"", "'"), ("&quot;", "'"), ("&quot;", "&apos;"), ("&quot;", "&#39;")] {
        let in_xml = secret.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        forms.push(in_xml.replace('"', double).replace('\'', single));
    }

    // Encoders differ in what they leave alone, in the case of their digits, and in spaces.
    for kept in ["-_.~", "-_.~/", "-_.*", "-_.", "-_.~!*'()", "-_.~!*'();/?:@&=+$,#"] {
        for (space, is_upper) in [("%20", true), ("%20", false), ("+", true), ("+", false)] {
            let encoded = |byte: u8| match byte {
                b' ' => space.into(),
                _ if byte.is_ascii_alphanumeric() || kept.as_bytes().contains(&byte) => char::from(byte).to_string(),
                _ if is_upper => format!("%{byte:02X}"),
                _ => format!("%{byte:02x}"),
            };
            forms.push(secret.bytes().map(encoded).collect());
        }
    }

    forms.extend(secret.lines().map(str::trim).filter(|line| line.len() >= MIN_FRAGMENT).map(String::from));
    for (padded, bare) in [(STANDARD, STANDARD_NO_PAD), (URL_SAFE, URL_SAFE_NO_PAD)] {
        forms.extend([padded.encode(whole), padded.encode(format!("{whole}\n")), bare.encode(whole)]);
        // Inside longer text, such as `user:password`, it can start at any of three places in a
        // group. These are the characters that its own bits alone decide.
        for before in 0..3 {
            let encoded = bare.encode([&[0; 2][..before], secret.as_bytes()].concat());
            let own = (before * 8usize).div_ceil(6)..(before + secret.len()) * 8 / 6;
            forms.extend(encoded.get(own).filter(|own| own.len() >= MIN_ENCODED).map(String::from));
        }
    }
    forms
}
