//! What a git server answers to `GET info/refs`, in the "smart" and the "dumb" protocol.

use crate::git::ObjectId;

/// What `git ls-remote --symref` would print.
#[derive(Debug, Default, PartialEq)]
pub struct Advertisement {
    /// In order. An annotated tag is followed by its commit, under its name with `^{}` added.
    pub refs: Vec<(String, ObjectId)>,
    /// The branch that `HEAD` is on.
    pub head: Option<String>,
}

/// Splits off one pkt-line, which is four hex digits of length and then the text. A flush packet has no text.
fn packet<'a>(rest: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    let digits = str::from_utf8(rest.get(..4)?).ok().filter(|it| it.bytes().all(|byte| byte.is_ascii_hexdigit()))?;
    let length = usize::from_str_radix(digits, 16).ok()?;
    let text = if length == 0 { None } else { Some(rest.get(4..length)?) };
    *rest = &rest[length.max(4)..];
    Some(text.map(|text| text.strip_suffix(b"\n").unwrap_or(text)))
}

impl Advertisement {
    fn add(&mut self, line: &str, separator: char) -> Option<()> {
        let (id, name) = line.split_once(separator)?;
        self.refs.push((name.into(), id.to_owned().try_into().ok()?));
        Some(())
    }

    /// `None` unless the answer is whole, and in version 0 of the protocol.
    pub fn parse_smart(mut rest: &[u8]) -> Option<Self> {
        if packet(&mut rest)?? != b"# service=git-upload-pack" || packet(&mut rest)?.is_some() {
            return None;
        }
        let mut found = Self::default();
        while let Some(line) = packet(&mut rest)? {
            let line = String::from_utf8_lossy(line);
            let (line, capabilities) = line.split_once('\0').unwrap_or((&line, ""));
            let head = capabilities.split(' ').find_map(|capability| capability.strip_prefix("symref=HEAD:"));
            found.head = head.map(String::from).or(found.head);
            if !line.starts_with("shallow ") && !line.ends_with(" capabilities^{}") {
                found.add(line, ' ')?;
            }
        }
        rest.is_empty().then_some(found)
    }

    /// From the files `info/refs` and `HEAD`. `None` if there is no ref, since any web server can send an empty file.
    pub fn parse_dumb(refs: &[u8], head: &[u8]) -> Option<Self> {
        let mut found = Self::default();
        String::from_utf8_lossy(refs.strip_suffix(b"\n")?).split('\n').try_for_each(|line| found.add(line, '\t'))?;
        let head = str::from_utf8(head).ok()?.trim_end();
        let commit = match head.strip_prefix("ref: ") {
            Some(branch) => {
                found.head = Some(branch.into());
                found.refs.iter().find(|(name, _)| name == branch).map(|(_, commit)| commit.clone())
            }
            None => Some(head.to_owned().try_into().ok()?),
        };
        found.refs.extend(commit.map(|commit| ("HEAD".into(), commit)));
        Some(found)
    }

    /// From the output of `git ls-remote --symref`.
    pub fn parse_listing(text: &str) -> Self {
        let mut found = Self::default();
        for line in text.lines() {
            match line.strip_prefix("ref: ").and_then(|line| line.strip_suffix("\tHEAD")) {
                Some(branch) => found.head = Some(branch.into()),
                None => drop(found.add(line, '\t')),
            }
        }
        found
    }
}
