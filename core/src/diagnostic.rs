//! Problems found in a file that a person wrote, each with its place.

use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::git::without_credentials;

/// Bytes of the decoded text.
pub type Span = Range<usize>;

/// A file with more problems than this is not what it is taken for, so the rest are counted only.
pub const MAX_PROBLEMS: usize = 200;

#[derive(Debug, Clone)]
pub struct Problem {
    pub span: Span,
    pub message: String,
    pub help: String,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Severity {
    Error,
    Warning,
}

/// The one problem that stops the reading of a text. The caller knows the file.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{line}: {problem}")]
pub struct LineError {
    pub line: usize,
    pub problem: String,
}

impl LineError {
    pub fn new(line: usize, problem: impl ToString) -> Self {
        Self { line, problem: problem.to_string() }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Diagnostic {
    pub file: String,
    pub line: usize,
    pub column: usize,
    pub message: String,
    pub help: String,
    /// All of the above around a snippet of the source, for a terminal.
    pub rendered: String,
}

/// Every problem of one file, in the order of its lines.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Diagnostics(pub Vec<Diagnostic>);

impl Diagnostics {
    pub fn locate(file: &str, text: &str, problems: Vec<Problem>) -> Self {
        Self::locate_as(Severity::Error, file, text, problems)
    }

    pub fn locate_as(severity: Severity, file: &str, text: &str, mut problems: Vec<Problem>) -> Self {
        problems.sort_by(|a, b| (a.span.start, &a.message).cmp(&(b.span.start, &b.message)));
        // What an anchor holds is checked at each use, and should be reported once.
        problems.dedup_by(|a, b| a.span == b.span && a.message == b.message);
        if let Some(first_left_out) = problems.get_mut(MAX_PROBLEMS) {
            first_left_out.message = format!("more than {MAX_PROBLEMS} problems; those from here on are not shown");
            first_left_out.help = "mend those above, then validate again".into();
            problems.truncate(MAX_PROBLEMS + 1);
        }
        Self(problems.iter().map(|problem| locate(severity, file, text, problem)).collect())
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rendered: Vec<&str> = self.0.iter().map(|diagnostic| diagnostic.rendered.as_str()).collect();
        f.write_str(&rendered.join("\n\n"))
    }
}

impl std::error::Error for Diagnostics {}

fn locate(severity: Severity, file: &str, text: &str, problem: &Problem) -> Diagnostic {
    let start = text.floor_char_boundary(problem.span.start.min(text.trim_end_matches('\n').len()));
    let line_start = text[..start].rfind('\n').map_or(0, |newline| newline + 1);
    let line_end = text[start..].find('\n').map_or(text.len(), |newline| start + newline);
    let end = text.floor_char_boundary(problem.span.end.clamp(start, line_end));
    let line = text[..line_start].matches('\n').count() + 1;
    let column = text[line_start..start].chars().count() + 1;

    let message = without_credentials(&problem.message);
    let help = without_credentials(&problem.help);
    let source = starred_credentials(&text[line_start..line_end]) + "\n";
    let snippet = Snippet::source(source)
        .path(file)
        .line_start(line)
        .annotation(AnnotationKind::Primary.span(start - line_start..end - line_start));
    let level = if severity == Severity::Error { Level::ERROR } else { Level::WARNING };
    let report = [level.primary_title(&message).element(snippet).element(Level::HELP.message(&help))];
    let rendered = Renderer::plain().render(&report);
    Diagnostic { file: file.into(), line, column, message, help, rendered }
}

/// Hides credentials without moving anything, so that columns stay right.
fn starred_credentials(line: &str) -> String {
    let mut line = line.to_owned();
    for span in crate::git::credential_spans(&line) {
        line.replace_range(span.clone(), &"*".repeat(span.len()));
    }
    line
}
