//! The files of one pipeline. Each has a range of offsets of its own, so a span tells its file.

use super::reader::Reader;
use super::yaml::{self, Node};
use crate::definition::settings::Files;
use crate::diagnostic::{Diagnostic, Diagnostics, MAX_PROBLEMS, Problem, Severity};

pub struct Sources<'a> {
    pub others: &'a Files,
    /// Each with its first offset and its text.
    loaded: Vec<(String, usize, String)>,
    undecodable: Vec<Diagnostic>,
    /// Some file could not be read, so that what it declares is missing.
    pub has_gaps: bool,
}

impl<'a> Sources<'a> {
    pub fn new(others: &'a Files) -> Self {
        Self { others, loaded: Vec::new(), undecodable: Vec::new(), has_gaps: false }
    }

    pub fn load(&mut self, reader: &mut Reader, file: &str, bytes: &[u8]) -> Option<Node> {
        let base = self.loaded.last().map_or(0, |(_, base, text)| base + text.len() + 1);
        let root =
            super::decode(file, bytes).map_err(|problems| self.undecodable.extend(problems.0)).ok().and_then(|text| {
                let root = yaml::load(&text, base, &mut reader.problems);
                self.loaded.push((file.into(), base, text));
                root.map_err(|fatal| reader.problems.push(fatal)).ok()
            });
        self.has_gaps |= root.is_none();
        root
    }

    /// With the value come its warnings.
    pub fn conclude<T>(self, reader: Reader, value: Option<T>) -> Result<(T, Diagnostics), Diagnostics> {
        let mut errors = self.locate(Severity::Error, reader.problems);
        let warnings = self.locate(Severity::Warning, reader.warnings);
        errors.extend(self.undecodable);
        value.filter(|_| errors.is_empty()).map(|value| (value, Diagnostics(warnings))).ok_or(Diagnostics(errors))
    }

    fn locate(&self, severity: Severity, mut problems: Vec<Problem>) -> Vec<Diagnostic> {
        let mut found = Vec::new();
        for (file, base, text) in &self.loaded {
            let own = problems.extract_if(.., |problem| problem.span.start <= base + text.len());
            let own =
                own.map(|it| Problem { span: it.span.start - base..it.span.end.saturating_sub(*base), ..it }).collect();
            if found.len() <= MAX_PROBLEMS {
                found.extend(Diagnostics::locate_as(severity, file, text, own).0);
            }
        }
        found
    }
}
