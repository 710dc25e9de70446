//! What is wrong with a model, each with its place in one of the model's files.

use std::collections::HashSet;
use std::sync::Arc;

use pipeline_core::diagnostic::{Diagnostic, Diagnostics, MAX_PROBLEMS, Problem, Span};
use pipeline_core::reports::Severity;
use pipeline_core::text::wording::{shortened, suggest};
use serde::Serialize;

#[derive(Debug)]
pub struct Source {
    /// From the project's top.
    pub path: String,
    pub shown: String,
    pub text: String,
}

/// Some text, and where it stands.
#[derive(Debug, Clone)]
pub struct Word {
    pub text: String,
    pub source: Arc<Source>,
    pub span: Span,
}

impl Source {
    /// `part` is a slice of the text.
    pub fn word(self: &Arc<Self>, part: &str) -> Word {
        let start = part.as_ptr().addr().saturating_sub(self.text.as_ptr().addr()).min(self.text.len());
        Word { text: part.into(), source: self.clone(), span: start..start + part.len() }
    }

    pub fn start(self: &Arc<Self>) -> Word {
        self.word(&self.text[..0])
    }
}

impl Word {
    /// `part` is a slice of the word's text.
    pub fn part(&self, part: &str) -> Self {
        let start = self.span.start + part.as_ptr().addr().saturating_sub(self.text.as_ptr().addr());
        Self { text: part.into(), source: self.source.clone(), span: start..start + part.len() }
    }

    pub fn quoted(&self) -> String {
        format!("`{}`", shortened(&self.text))
    }

    pub fn place(&self) -> String {
        let before = &self.source.text.as_bytes()[..self.span.start.min(self.source.text.len())];
        format!("{}:{}", self.source.shown, memchr::memchr_iter(b'\n', before).count() + 1)
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    pub severity: Severity,
    /// The kind of fault, such as `unknown-facet`.
    pub check: &'static str,
    #[serde(flatten)]
    pub diagnostic: Diagnostic,
}

#[derive(Default)]
pub struct Findings {
    found: Vec<(Severity, &'static str, Word, Problem)>,
    seen: HashSet<(String, usize, String)>,
    /// Errors and warnings.
    counts: [usize; 2],
    /// A file could not be read, so a name that seems unknown may be in it.
    pub has_gaps: bool,
}

impl Findings {
    fn add(&mut self, severity: Severity, check: &'static str, at: &Word, mut message: String, mut help: String) {
        let count = &mut self.counts[usize::from(severity == Severity::Warning)];
        if *count > MAX_PROBLEMS || !self.seen.insert((at.source.shown.clone(), at.span.start, message.clone())) {
            return;
        }
        if severity == Severity::Error && at.text.contains('\u{a0}') {
            help = "it holds a no-break space; use ordinary spaces".into();
        }
        if *count == MAX_PROBLEMS {
            message = format!("more than {MAX_PROBLEMS} of these; the rest are not shown");
            help = "mend the others, then check again".into();
        }
        *count += 1;
        self.found.push((severity, check, at.clone(), Problem { span: at.span.clone(), message, help }));
    }

    pub fn error(&mut self, check: &'static str, at: &Word, message: impl Into<String>, help: impl Into<String>) {
        self.add(Severity::Error, check, at, message.into(), help.into());
    }

    pub fn warn(&mut self, check: &'static str, at: &Word, message: impl Into<String>, help: impl Into<String>) {
        self.add(Severity::Warning, check, at, message.into(), help.into());
    }

    /// `noun` is "facet".
    pub fn unknown<'a>(&mut self, check: &'static str, at: &Word, noun: &str, known: impl Iterator<Item = &'a String>) {
        if !self.has_gaps && !self.is_full() {
            let help = suggest(&at.text, &format!("{noun}s"), known.map(String::as_str));
            self.error(check, at, format!("there is no {noun} {}", at.quoted()), help);
        }
    }

    pub fn is_full(&self) -> bool {
        self.counts[0] > MAX_PROBLEMS
    }

    pub fn has_errors(&self) -> bool {
        self.counts[0] > 0
    }

    pub fn absorb(&mut self, other: Self) {
        for (severity, check, at, problem) in other.found {
            self.add(severity, check, &at, problem.message, problem.help);
        }
    }

    /// By file and line.
    pub fn located(self) -> Vec<Finding> {
        let locate = |(severity, check, at, problem): (Severity, _, Word, _)| {
            let mut diagnostic = Diagnostics::locate(&at.source.shown, &at.source.text, vec![problem]).0.pop()?;
            if severity == Severity::Warning {
                diagnostic.rendered = diagnostic.rendered.replacen("error", "warning", 1);
            }
            Some(Finding { severity, check, diagnostic })
        };
        let mut all: Vec<Finding> = self.found.into_iter().filter_map(locate).collect();
        all.sort_by_cached_key(|it| (it.diagnostic.file.clone(), it.diagnostic.line, it.diagnostic.column));
        all
    }
}

impl From<&Finding> for pipeline_core::reports::Finding {
    fn from(Finding { severity, check, diagnostic }: &Finding) -> Self {
        Self {
            severity: *severity,
            file: diagnostic.file.clone(),
            line: diagnostic.line,
            column: Some(diagnostic.column),
            message: format!("{}; {}", diagnostic.message, diagnostic.help),
            check: (*check).into(),
        }
    }
}

pub fn has_errors(findings: &[Finding]) -> bool {
    findings.iter().any(|finding| finding.severity == Severity::Error)
}
