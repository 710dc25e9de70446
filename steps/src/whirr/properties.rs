//! A `.properties` file as Commons Configuration reads it: a comma makes a list, a repeated key
//! adds to it, and `${…}` refers to a variable, a system property or another key.

use std::collections::BTreeMap;

use pipeline_core::Variables;
use pipeline_core::diagnostic::{Problem, Span};
use pipeline_core::formats::properties::{bad_escape, split, unescaped, without_continuation};

/// References inside references stop here, which also ends a circle.
const MAX_DEPTH: usize = 16;
const MAX_VALUE: usize = 1 << 20;

#[derive(Default)]
struct Entry {
    /// Trimmed, and with references still in them.
    items: Vec<String>,
    span: Span,
}

/// Unlike Java itself, Commons Configuration trims each line, and skips comments and blank lines even within a value.
fn logical_lines(text: &str) -> Vec<(Span, String)> {
    let mut lines: Vec<(Span, String)> = Vec::new();
    let mut start = 0;
    let mut goes_on = false;
    for raw in text.split_inclusive('\n') {
        let span = start..start + raw.trim_end().len();
        start += raw.len();
        let line = raw.trim();
        if line.is_empty() || line.starts_with(['#', '!']) {
            continue;
        }
        let continued = without_continuation(line);
        match lines.last_mut().filter(|_| goes_on) {
            Some((_, begun)) => *begun += continued.unwrap_or(line),
            None => lines.push((span, continued.unwrap_or(line).into())),
        }
        goes_on = continued.is_some();
    }
    lines
}

/// Splits a value at the commas that are not escaped.
fn items(value: &str) -> Option<Vec<String>> {
    let mut is_escaped = false;
    let items = value.split(|c| {
        let splits = !is_escaped && c == ',';
        is_escaped = !is_escaped && c == '\\';
        splits
    });
    items.map(|item| Some(unescaped(item)?.trim().to_owned())).collect()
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
            match (unescaped(key), items(value)) {
                (Some(key), Some(value)) => {
                    entries.entry(key).or_insert(Entry { items: Vec::new(), span }).items.extend(value)
                }
                _ => problems.push(bad_escape(span)),
            }
        }
        for (key, value) in overrides {
            entries.entry(key.clone()).or_default().items = items(value).unwrap_or_else(|| vec![value.clone()]);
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
