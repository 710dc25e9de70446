//! Builds a tree from YAML events in which every node knows its place and every scalar is text.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use granit_parser::{Event, Marker, Parser, ScalarStyle, ScanError, Tag};

use crate::diagnostic::{Problem, Span};
use crate::text::wording::shortened;

const MAX_DEPTH: usize = 32;
/// These two count what an alias stands for each time that it is used.
const MAX_NODES: usize = 250_000;
const MAX_TEXT: usize = 16 * 1024 * 1024;

#[derive(Debug, Clone)]
pub struct Node {
    pub span: Span,
    pub value: Value,
}

#[derive(Debug, Clone)]
pub enum Value {
    /// An unquoted scalar, which may also be empty or spell "null".
    Plain(Rc<str>),
    Quoted(Rc<str>),
    List(Rc<[Node]>),
    /// Merge keys are already applied. Keys may repeat; the reader knows what to call them.
    Map(Rc<[Entry]>),
}

#[derive(Debug, Clone)]
pub struct Entry {
    pub key: Rc<str>,
    pub key_span: Span,
    pub value: Node,
}

impl Node {
    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Plain(text) | Value::Quoted(text) => Some(text),
            _ => None,
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(&self.value, Value::Plain(text) if matches!(&**text, "" | "~" | "null" | "Null" | "NULL"))
    }
}

/// How much a node amounts to once its aliases are expanded.
#[derive(Clone, Copy, Default)]
struct ExpandedSize {
    nodes: usize,
    text: usize,
    depth: usize,
}

/// A list or mapping whose end has not come yet.
struct Open {
    start: usize,
    anchor: usize,
    children: Vec<Node>,
    before: ExpandedSize,
    deepest_child: usize,
}

struct Loader<'a> {
    problems: &'a mut Vec<Problem>,
    open: Vec<Open>,
    anchors: HashMap<usize, (Node, ExpandedSize)>,
    total: ExpandedSize,
    root: Option<Node>,
}

/// Problems that leave the tree readable are added to `problems`; one that does not is returned.
/// Each span has `base` added to it, which tells one file's from another's.
pub fn load(text: &str, base: usize, problems: &mut Vec<Problem>) -> Result<Node, Problem> {
    let mut loader =
        Loader { problems, open: Vec::new(), anchors: HashMap::new(), total: ExpandedSize::default(), root: None };
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| syntax_problem(text, base, &error))?;
        loader.take(event, base + offset(text, &span.start)..base + offset(text, &span.end))?;
    }
    Ok(loader.root.unwrap_or(Node { span: base..base, value: Value::Plain("".into()) }))
}

fn offset(text: &str, marker: &Marker) -> usize {
    marker.byte_offset().unwrap_or_else(|| text.char_indices().nth(marker.index()).map_or(text.len(), |(at, _)| at))
}

fn problem(span: &Span, message: impl Into<String>, help: &str) -> Problem {
    Problem { span: span.clone(), message: message.into(), help: help.into() }
}

fn syntax_problem(text: &str, base: usize, error: &ScanError) -> Problem {
    let at = offset(text, error.marker());
    let line = text.lines().nth(error.marker().line().saturating_sub(1)).unwrap_or_default();
    let indent = &line[..line.len() - line.trim_start().len()];
    let info = error.info();
    let help = if indent.contains(|c| c != ' ') {
        "indent with ordinary spaces, not tabs or no-break spaces"
    } else if line.starts_with("```") {
        "remove this Markdown fence, which is not part of the file"
    } else if text[..at].contains(":\u{a0}") || line.contains(":\u{a0}") {
        "a colon here or above is followed by a no-break space; use an ordinary space"
    } else if info.contains("anchor") || info.contains("alias") {
        "define `&name` before `*name` uses it; put quotes around a value that starts with `*` or `&`"
    } else if line.matches(": ").count() > 1 && !line.contains('{') {
        "put quotes around a value that holds `: `, or write it as a block after `|`"
    } else {
        "check the indentation, quotes and brackets here and on the lines above"
    };
    problem(&(base + at..base + at), format!("invalid YAML: {info}"), help)
}

impl Loader<'_> {
    fn take(&mut self, event: Event<'_>, span: Span) -> Result<(), Problem> {
        self.check_tag(event.tag(), &span);
        match event {
            Event::Scalar { value, style, anchor_id, .. } => {
                let left_out = matches!(style, ScalarStyle::Plain { implicit: true, .. });
                let text: Rc<str> = if left_out { "".into() } else { value.into() };
                let weight = ExpandedSize { nodes: 1, text: text.len(), depth: 0 };
                self.spend(weight, &span)?;
                let value =
                    if matches!(style, ScalarStyle::Plain { .. }) { Value::Plain(text) } else { Value::Quoted(text) };
                self.place(Node { span, value }, anchor_id, weight)
            }
            Event::Alias { anchor_id, .. } => {
                let Some((node, weight)) = self.anchors.get(&anchor_id).cloned() else {
                    return Err(problem(&span, "this alias is inside its own anchor", "a value cannot contain itself"));
                };
                self.spend(weight, &span)?;
                self.place(node, 0, weight)
            }
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                let before = self.total;
                self.spend(ExpandedSize { nodes: 1, text: 0, depth: 1 }, &span)?;
                self.open.push(Open {
                    start: span.start,
                    anchor: anchor_id,
                    children: Vec::new(),
                    before,
                    deepest_child: 0,
                });
                Ok(())
            }
            Event::SequenceEnd { .. } => self.close(span.end, |_, children| Value::List(children.into())),
            Event::MappingEnd { .. } => self.close(span.end, Self::mapping),
            _ => Ok(()),
        }
    }

    /// `run: ! grep x` would otherwise lose its `!` to YAML, and with it its meaning.
    fn check_tag(&mut self, tag: Option<&Tag>, span: &Span) {
        if let Some(tag) = tag.filter(|tag| !tag.is_yaml_core_schema()) {
            let message = format!("YAML reads `{}` before this value as a tag", shortened(&tag.original()));
            self.problems.push(problem(span, message, "put quotes around a value that starts with `!`"));
        }
    }

    fn spend(&mut self, weight: ExpandedSize, span: &Span) -> Result<(), Problem> {
        self.total.nodes += weight.nodes;
        self.total.text += weight.text;
        if self.open.len() + weight.depth > MAX_DEPTH {
            let message = format!("nesting is deeper than the limit of {MAX_DEPTH} levels");
            return Err(problem(span, message, "look for a bracket that is never closed"));
        }
        if self.total.nodes > MAX_NODES || self.total.text > MAX_TEXT {
            let limit = format!("{MAX_NODES} values or {} MiB of text", MAX_TEXT >> 20);
            let message = format!("with its aliases expanded, the file passes the limit of {limit}");
            return Err(problem(span, message, "use fewer aliases inside other aliases"));
        }
        Ok(())
    }

    fn close(&mut self, end: usize, build: fn(&mut Self, Vec<Node>) -> Value) -> Result<(), Problem> {
        let Some(open) = self.open.pop() else { return Ok(()) };
        let weight = ExpandedSize {
            nodes: self.total.nodes - open.before.nodes,
            text: self.total.text - open.before.text,
            depth: open.deepest_child + 1,
        };
        let node = Node { span: open.start..end, value: build(self, open.children) };
        self.place(node, open.anchor, weight)
    }

    fn place(&mut self, node: Node, anchor: usize, weight: ExpandedSize) -> Result<(), Problem> {
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), weight));
        }
        match self.open.last_mut() {
            Some(parent) => {
                parent.deepest_child = parent.deepest_child.max(weight.depth);
                parent.children.push(node);
            }
            None if node.is_null() => {}
            None if self.root.is_none() => self.root = Some(node),
            None => {
                return Err(problem(
                    &node.span,
                    "a second YAML document starts here",
                    "give each pipeline its own file",
                ));
            }
        }
        Ok(())
    }

    fn mapping(&mut self, children: Vec<Node>) -> Value {
        let mut own = Vec::new();
        let mut merged = Vec::new();
        for [key, value] in children.as_chunks().0 {
            match &key.value {
                Value::Plain(text) if &**text == "<<" => self.merge(value, &mut merged),
                Value::Plain(text) | Value::Quoted(text) => {
                    let mut value = value.clone();
                    if value.span.is_empty() {
                        value.span = key.span.clone();
                    }
                    own.push(Entry { key: text.clone(), key_span: key.span.clone(), value });
                }
                _ => self.problems.push(problem(
                    &key.span,
                    "a key must be text",
                    "put quotes around a value that starts with `{`",
                )),
            }
        }
        let mut taken: HashSet<Rc<str>> = own.iter().map(|entry| entry.key.clone()).collect();
        merged.retain(|entry| taken.insert(entry.key.clone()));
        merged.append(&mut own);
        Value::Map(merged.into())
    }

    fn merge(&mut self, source: &Node, merged: &mut Vec<Entry>) {
        match &source.value {
            Value::Map(entries) => merged.extend_from_slice(entries),
            Value::List(sources) => sources.iter().for_each(|source| self.merge(source, merged)),
            _ => self.problems.push(problem(
                &source.span,
                "`<<` merges mappings only",
                "write `<<: *name`, where `&name` marks a mapping",
            )),
        }
    }
}
