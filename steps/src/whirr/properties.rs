//! A `.properties` file as Commons Configuration reads it: a comma makes a list, a repeated key
//! adds to it, and `${…}` refers to a variable, a system property or another key.

use std::collections::BTreeMap;

use pipeline_core::Variables;
use pipeline_core::diagnostic::{Problem, Span};

/// References inside references stop here, which also ends a circle.
const MAX_DEPTH: usize = 16;
const MAX_VALUE: usize = 1 << 20;

#[derive(Default)]
struct Entry {
    /// Trimmed, and with references still in them.
    items: Vec<String>,
    span: Span,
}

pub struct Properties {
    entries: BTreeMap<String, Entry>,
}

impl Properties {
    /// `overrides` win over the file, and also serve as system properties.
    pub fn parse(text: &str, overrides: &Variables, problems: &mut Vec<Problem>) -> Self {
        let mut entries: BTreeMap<String, Entry> = BTreeMap::new();
        for (span, line) in logical_lines(text) {
            let (key, value) = split(&line);
            match (items(key, false), items(value, true)) {
                (Some(key), Some(value)) => {
                    entries.entry(key.concat()).or_insert(Entry { items: Vec::new(), span }).items.extend(value)
                }
                _ => problems.push(Problem {
                    span,
                    message: "a `\\u` escape needs four hex digits".into(),
                    help: "write `\\\\` for a backslash".into(),
                }),
            }
        }
        for (key, value) in overrides {
            entries.entry(key.clone()).or_default().items = items(value, true).unwrap_or_else(|| vec![value.clone()]);
        }
        Self { entries }
    }

    /// The keys that start with `prefix`, each with the rest of it.
    pub fn under<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.entries.keys().filter_map(move |key| Some((key.as_str(), key.strip_prefix(prefix)?)))
    }

    pub fn span(&self, key: &str) -> Span {
        self.entries.get(key).map_or(0..0, |entry| entry.span.clone())
    }

    pub fn list(&self, key: &str) -> Vec<String> {
        let items = self.entries.get(key).into_iter().flat_map(|entry| &entry.items);
        items.map(|item| self.expand(item, 0, &mut 0)).filter(|item| !item.is_empty()).collect()
    }

    /// The first item, which is what Whirr takes where it wants one.
    pub fn text(&self, key: &str) -> Option<String> {
        self.list(key).into_iter().next()
    }

    /// A reference that cannot be resolved stays as it is written.
    fn expand(&self, mut text: &str, depth: usize, spent: &mut usize) -> String {
        let mut expanded = String::new();
        while let Some((before, (name, rest))) =
            text.split_once("${").and_then(|(before, after)| Some((before, after.split_once('}')?)))
        {
            let value = self.look_up(name, depth, spent).unwrap_or_else(|| format!("${{{name}}}"));
            *spent += value.len() + 1;
            expanded.extend([before, &value]);
            text = rest;
        }
        expanded + text
    }

    fn look_up(&self, name: &str, depth: usize, spent: &mut usize) -> Option<String> {
        if let Some(variable) = name.strip_prefix("env:") {
            return std::env::var(variable).ok();
        }
        let name = name.strip_prefix("sys:").unwrap_or(name);
        if let Some(entry) = self.entries.get(name) {
            return entry
                .items
                .first()
                .filter(|_| depth < MAX_DEPTH && *spent < MAX_VALUE)
                .map(|item| self.expand(item, depth + 1, spent));
        }
        match name {
            "user.home" => std::env::home_dir().map(|home| home.display().to_string()),
            "user.dir" => std::env::current_dir().ok().map(|folder| folder.display().to_string()),
            "user.name" => ["USER", "LOGNAME"].iter().find_map(|name| std::env::var(name).ok()).or_else(own_name),
            _ => None,
        }
    }
}

fn own_name() -> Option<String> {
    let id = std::os::unix::fs::MetadataExt::uid(&std::fs::metadata("/proc/self").ok()?).to_string();
    let users = std::fs::read_to_string("/etc/passwd").ok()?;
    Some(users.lines().find(|user| user.split(':').nth(2) == Some(&id))?.split(':').next()?.into())
}

/// Without comments, and with continued lines joined. The span is of the first line.
fn logical_lines(text: &str) -> Vec<(Span, String)> {
    let (mut lines, mut start, mut goes_on): (Vec<(Span, String)>, _, _) = (Vec::new(), 0, false);
    for raw in text.split_inclusive('\n') {
        let (line, span) = (raw.trim(), start..start + raw.trim_end().len());
        start += raw.len();
        if line.is_empty() || line.starts_with(['#', '!']) {
            continue;
        }
        let is_continued = (line.len() - line.trim_end_matches('\\').len()) % 2 == 1;
        let line = &line[..line.len() - usize::from(is_continued)];
        match lines.last_mut().filter(|_| goes_on) {
            Some((_, begun)) => *begun += line,
            None => lines.push((span, line.into())),
        }
        goes_on = is_continued;
    }
    lines
}

/// A key ends at the first `=`, `:` or space that is not escaped.
fn split(line: &str) -> (&str, &str) {
    let mut is_escaped = false;
    let end = line.find(|c: char| {
        let ends = !is_escaped && (c == '=' || c == ':' || c.is_whitespace());
        is_escaped = !is_escaped && c == '\\';
        ends
    });
    let (key, rest) = line.split_at(end.unwrap_or(line.len()));
    let rest = rest.trim_start();
    (key, rest.strip_prefix(['=', ':']).unwrap_or(rest))
}

/// Resolves escapes, and splits at the commas that are not escaped.
fn items(text: &str, at_commas: bool) -> Option<Vec<String>> {
    let (mut items, mut characters): (Vec<Vec<u16>>, _) = (vec![Vec::new()], text.chars());
    while let Some(c) = characters.next() {
        let c = match c {
            ',' if at_commas => {
                items.push(Vec::new());
                continue;
            }
            '\\' => match characters.next().unwrap_or('\\') {
                'u' => {
                    let digits: String = characters.by_ref().take(4).collect();
                    items.last_mut()?.push(u16::from_str_radix(&digits, 16).ok().filter(|_| digits.len() == 4)?);
                    continue;
                }
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                'f' => '\u{c}',
                other => other,
            },
            other => other,
        };
        items.last_mut()?.extend_from_slice(c.encode_utf16(&mut [0; 2]));
    }
    Some(items.iter().map(|units| String::from_utf16_lossy(units).trim().to_owned()).collect())
}
