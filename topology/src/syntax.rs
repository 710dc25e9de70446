//! The lines of graph and instance files, as blocks. After a faulty line it goes on with the next.

use std::sync::Arc;

use crate::findings::{Findings, Source, Word};

const MAX_DEPTH: usize = 50;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Component,
    Facet,
    Instance,
}

#[derive(Debug)]
pub struct Block {
    pub kind: Kind,
    /// For an instance, its component.
    pub name: Word,
    /// The comment right above it.
    pub description: String,
    pub properties: Vec<(Word, Word)>,
    pub children: Vec<Block>,
    /// One of its lines could not be read, so what it seems to lack may be there.
    pub is_damaged: bool,
}

#[derive(Default)]
pub struct Parsed {
    pub imports: Vec<Word>,
    pub blocks: Vec<Block>,
}

/// What follows the keyword, in whatever case, and the white space after it.
pub fn after<'a>(line: &'a str, keyword: &str) -> Option<&'a str> {
    let (head, rest) = line.split_at_checked(keyword.len())?;
    let is_whole = rest.chars().next().is_none_or(char::is_whitespace);
    (head.eq_ignore_ascii_case(keyword) && is_whole).then(|| rest.trim_start())
}

/// The places of a character, but for those within a pair of double quotes.
pub fn unquoted(text: &str, wanted: char) -> impl Iterator<Item = usize> {
    let last_quote = text.rfind('"');
    let mut is_quoted = false;
    text.char_indices().filter_map(move |(at, c)| {
        is_quoted ^= c == '"' && (is_quoted || Some(at) != last_quote);
        (c == wanted && !is_quoted).then_some(at)
    })
}

pub fn without_quotes(text: &str) -> Option<&str> {
    text.trim().strip_prefix('"')?.strip_suffix('"')
}

/// A letter or `_`, then those, digits, `-` and whatever `also` has.
pub fn is_identifier(text: &str, also: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c) || also.contains(c))
        && text.len() <= 255
}

struct Parser<'a> {
    source: &'a Arc<Source>,
    findings: &'a mut Findings,
    parsed: Parsed,
    open: Vec<Block>,
    comment: Vec<&'a str>,
}

pub fn parse(source: &Arc<Source>, findings: &mut Findings) -> Parsed {
    let mut parser = Parser { source, findings, parsed: Parsed::default(), open: Vec::new(), comment: Vec::new() };
    for raw in source.text.lines() {
        let line = raw[..unquoted(raw, '#').next().unwrap_or(raw.len())].trim();
        if let Some(comment) = raw.trim().strip_prefix('#') {
            parser.comment.push(comment.trim_start_matches('#').trim());
            continue;
        } else if parser.open.len() > MAX_DEPTH {
            parser.fault("limit", line, format!("instances nest at most {MAX_DEPTH} deep"), "add the missing `}`");
            return Parsed::default();
        } else if !line.is_empty() {
            parser.line(line);
        }
        parser.comment.clear();
    }
    parser.close_all();
    parser.parsed
}

impl Parser<'_> {
    fn fault(&mut self, check: &'static str, part: &str, message: impl Into<String>, help: &str) {
        self.findings.error(check, &self.source.word(part), message, help);
        self.open.last_mut().into_iter().for_each(|block| block.is_damaged = true);
    }

    fn line(&mut self, line: &str) {
        let is_header = line.ends_with('{') && !line.contains(':');
        match (self.open.last().map(|block| block.kind), line.strip_prefix('}').map(str::trim)) {
            (None, Some(_)) => self.fault("unopened-block", line, "this `}` closes nothing", "remove it"),
            (Some(_), Some(rest)) => {
                self.close();
                if !rest.is_empty() {
                    self.fault("text-after-closing", rest, "only a comment may follow `}`", "start a new line");
                }
                if rest.ends_with('{') {
                    self.header(rest);
                }
            }
            (None, None) => match after(line, "import").filter(|_| !is_header) {
                Some(rest) => self.import(rest),
                None => self.header(line),
            },
            (Some(Kind::Instance), None) if after(line, "instance of").is_some() => self.header(line),
            (Some(kind), None) if is_header && kind != Kind::Instance => {
                self.close_all();
                self.header(line);
            }
            (Some(kind), None) => self.property(line, kind),
        }
    }

    /// The text before its `;`.
    fn statement<'t>(&mut self, text: &'t str) -> &'t str {
        let Some(end) = unquoted(text, ';').next() else {
            self.fault("missing-semicolon", &text[text.len()..], "this line does not end with `;`", "add it");
            return text;
        };
        if end + 1 < text.len() {
            let help = "write one thing on each line, and put a value with `;` in double quotes";
            self.fault("text-after-semicolon", text[end + 1..].trim(), "only a comment may follow `;`", help);
        }
        &text[..end]
    }

    fn import(&mut self, rest: &str) {
        let path = self.statement(rest).trim();
        self.parsed.imports.push(self.source.word(path));
    }

    fn header(&mut self, line: &str) {
        let (head, rest) = line.split_once('{').map_or((line, None), |(head, rest)| (head.trim(), Some(rest.trim())));
        if rest.is_none() && line.contains([':', ';']) {
            return self.fault("stray-property", line, "this stands outside any block", "move it between `{` and `}`");
        }
        let (kind, name) = match (after(head, "instance of"), after(head, "facet")) {
            (Some(name), _) => (Kind::Instance, name),
            (_, Some(name)) => (Kind::Facet, name),
            _ => (Kind::Component, head),
        };
        let description = self.comment.join("\n").trim().into();
        let name = self.source.word(name);
        self.open.push(Block {
            kind,
            name,
            description,
            properties: Default::default(),
            children: Default::default(),
            is_damaged: Default::default(),
        });
        match rest {
            None => self.fault("missing-opening", line, "`{` is missing", "end this line with `{`"),
            Some("") => {}
            Some(rest) => {
                self.fault("text-after-opening", rest, "only a comment may follow `{`", "start a new line");
                if rest.ends_with('}') {
                    self.close();
                }
            }
        }
    }

    fn property(&mut self, line: &str, within: Kind) {
        let pair = line.split_once(':').map(|(key, rest)| (key.trim(), rest.trim_start()));
        let Some((key, rest)) = pair.filter(|(key, _)| !key.is_empty() && !key.contains(char::is_whitespace)) else {
            let (message, help) = match within {
                Kind::Instance => {
                    ("this is neither a property nor an instance", "write `key: value;` or `instance of X {`")
                }
                _ => ("this is not a property", "write it like `installer: script;`"),
            };
            return self.fault("bad-property", line, message, help);
        };
        let value = self.statement(rest);
        if value.trim().is_empty() {
            return self.fault("empty-value", key, format!("`{key}` has no value"), "give one, or remove the line");
        }
        let key = self.source.word(key);
        let value = self.source.word(value);
        let Some(block) = self.open.last_mut() else { return };
        let adds_up = within != Kind::Instance && matches!(key.text.as_str(), "exports" | "imports");
        match block.properties.iter().find(|(other, _)| !adds_up && other.text == key.text) {
            Some((first, _)) => {
                let help = format!("remove this, or the one at {}", first.place());
                self.findings.error("duplicate-property", &key, format!("{} is given twice", key.quoted()), help);
            }
            None => block.properties.push((key, value)),
        }
    }

    fn close(&mut self) {
        let closed = self.open.pop();
        self.open.last_mut().map_or(&mut self.parsed.blocks, |parent| &mut parent.children).extend(closed);
    }

    fn close_all(&mut self) {
        while let Some(block) = self.open.last_mut() {
            block.is_damaged = true;
            self.findings.error("missing-closing", &block.name, "this block is never closed", "add a line with `}`");
            self.close();
        }
    }
}
