//! Finds a project's files, and follows their imports.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use pipeline_core::formats::properties;
use pipeline_core::text::paths::path_within;
use pipeline_core::text::wording::suggest;

use crate::descriptor::DESCRIPTOR;
use crate::files::Files;
use crate::findings::{Findings, Source, Word};
use crate::syntax::{self, Block, Kind};

pub const MAX_FILE_SIZE: usize = 1 << 20;

pub struct Project<'a> {
    pub files: &'a Files,
    pub shown: &'a str,
    pub findings: Findings,
}

/// `None` if it cannot be read, which is reported.
pub fn decode(path: &str, shown: String, bytes: Option<&[u8]>, findings: &mut Findings) -> Option<Arc<Source>> {
    let source = |text| Arc::new(Source { path: path.into(), shown, text });
    match bytes.filter(|bytes| bytes.len() <= MAX_FILE_SIZE).map(pipeline_core::text::decode) {
        Some(Ok(text)) => match text.find('\0') {
            None => return Some(source(text)),
            Some(at) => {
                let source = source(text);
                findings.error("encoding", &source.word(&source.text[at..at]), "the file holds a NUL", "remove it");
            }
        },
        Some(Err(bad)) => {
            let source = source(bad.text);
            let at = source.word(&source.text[bad.offset..bad.offset]);
            findings.error("encoding", &at, bad.problem, "save the file as UTF-8");
        }
        None => {
            let message = format!("the file is larger than the limit of {} MiB", MAX_FILE_SIZE >> 20);
            findings.error("limit", &source(String::new()).start(), message, "split it");
        }
    }
    findings.has_gaps = true;
    None
}

impl<'a> Project<'a> {
    /// `None` if it is not there, or cannot be read.
    pub fn source(&mut self, path: &str) -> Option<Arc<Source>> {
        decode(path, format!("{}{path}", self.shown), self.files.get(path)?.bytes.as_deref(), &mut self.findings)
    }

    /// To point at a file or a folder as a whole.
    pub fn whole(&self, path: &str) -> Word {
        Arc::new(Source { path: path.into(), shown: format!("{}{path}", self.shown), text: String::new() }).start()
    }

    /// The paths of the files below a folder, from there.
    pub fn within(&self, folder: &str) -> impl Iterator<Item = &'a str> + use<'a> {
        let prefix = format!("{folder}/");
        self.files.range(prefix.clone()..).map_while(move |(path, _)| path.strip_prefix(&prefix))
    }

    /// Where a project without a descriptor starts.
    pub fn first_graph(&mut self) -> Option<Word> {
        let graphs = self.within("graph").filter(|path| path.ends_with(".graph"));
        let first = graphs.min_by_key(|path| (path.contains('/'), *path != "main.graph"));
        if first.is_none() {
            let help = format!("a model has {DESCRIPTOR} and graph/main.graph; a recipe needs only the second");
            self.findings.error("missing-file", &self.whole("graph"), "there is no graph file", help);
        }
        first.map(|path| Word { text: path.into(), ..self.whole(&format!("graph/{path}")) })
    }

    pub fn warn_of_ignored_instances(&mut self) {
        if let Some(path) = self.within("instances").next() {
            let at = self.whole(&format!("instances/{path}"));
            let help = format!("add {DESCRIPTOR} to deploy it");
            self.findings.warn("ignored-instances", &at, "this is a recipe, whose instances are ignored", help);
        }
    }

    /// From the top folder. Failing that, from a folder around the importing file, as a copied recipe
    /// means it; then with Maven's group taken off the front, or put there.
    fn resolve(&self, top: &str, import: &Word) -> Option<String> {
        let path = import.text.as_str();
        let importer = import.source.path.as_str();
        let from = |folder: &str, path: &str| {
            path_within(folder, path).filter(|it| it.starts_with(&format!("{top}/")) && self.files.contains_key(it))
        };
        let around = importer.rmatch_indices('/').filter_map(|(at, _)| from(&importer[..at], path));
        let mut found = from(top, path).into_iter().chain(around).filter(|found| found != importer);
        let without_group = || from(top, path.split_once('/').filter(|(_, rest)| rest.contains('/'))?.1);
        let with_group = || {
            let is_meant = |it: &&str| path.contains('/') && it.split_once('/').is_some_and(|(_, rest)| rest == path);
            match self.within(top).filter(is_meant).collect::<Vec<_>>()[..] {
                [only] => from(top, only),
                _ => None,
            }
        };
        found.next().or_else(|| from(top, path)).or_else(without_group).or_else(with_group)
    }

    /// Those of the entry point and of all that it imports. `top` is `graph` or `instances`.
    pub fn blocks(&mut self, top: &str, entry: &Word) -> Vec<Block> {
        let mut blocks = Vec::new();
        let mut seen = BTreeSet::new();
        let mut unread = VecDeque::from([entry.clone()]);
        while let Some(import) = unread.pop_front().filter(|_| !self.findings.is_full()) {
            let Some(path) = self.resolve(top, &import) else {
                let mut help = suggest(&import.text, "files there", self.within(top).filter(|it| it.contains('.')));
                if top == "graph" && import.text.contains('/') {
                    help += "; a recipe from elsewhere needs `pipeline vendor`";
                }
                self.findings.error("missing-file", &import, format!("{top}/ has no file {}", import.quoted()), help);
                self.findings.has_gaps = true;
                continue;
            };
            let Some(source) = seen.insert(path.clone()).then(|| self.source(&path)).flatten() else { continue };
            let parsed = syntax::parse(&source, &mut self.findings);
            if parsed.blocks.is_empty() && parsed.imports.is_empty() {
                self.findings.warn(
                    "empty-file",
                    &source.start(),
                    "this file declares nothing",
                    "fill it, or remove it",
                );
            }
            unread.extend(parsed.imports);
            for block in parsed.blocks {
                let (message, help) = match (block.kind == Kind::Instance, top == "instances") {
                    (true, false) => ("an instance does not belong in a graph file", "move it to instances/"),
                    (false, true) => {
                        ("this does not belong in an instance file", "write `instance of`, or move it to graph/")
                    }
                    _ => {
                        blocks.push(block);
                        continue;
                    }
                };
                self.findings.error("mixed-file", &block.name, message, help);
            }
        }
        blocks
    }

    /// The keys and values of a `.properties` file. Each value points at its whole line.
    pub fn properties(&mut self, path: &str) -> Option<Vec<(String, Word)>> {
        let bytes = self.files.get(path)?.bytes.as_deref().map(properties::readable);
        let source = decode(path, format!("{}{path}", self.shown), bytes.as_deref(), &mut self.findings)?;
        let mut pairs = Vec::new();
        for (span, line) in properties::logical_lines(&source.text) {
            let at = Word { span, ..source.start() };
            let (key, value) = properties::split(&line);
            match [key, value].map(|text| Some(properties::unescaped(text)?.trim().to_owned())) {
                [Some(key), Some(text)] => pairs.push((key, Word { text, ..at })),
                _ => {
                    let problem = properties::bad_escape(at.span.clone());
                    self.findings.error("encoding", &at, problem.message, problem.help);
                }
            }
        }
        Some(pairs)
    }
}
