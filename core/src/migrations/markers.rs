//! Cuts a file into its up and its down half, at the markers of its tool.

use std::ops::Range;

use super::lexer::{self, Comment, Outline};
use super::tools::{self, Halves, Marker, PLAIN, Syntax, TOOLS, Tool};
use super::{Dialect, Reading};
use crate::diagnostic::LineError;
use crate::text::wording::shortened;

/// The text of one direction. The lines of the other direction are empty, so that line numbers hold.
#[derive(Debug, Default)]
pub(super) struct Half {
    pub text: String,
    pub line: usize,
    pub forbids_transaction: bool,
}

/// A file, with the markers of all tools that its comments are.
pub(super) struct Marked<'a> {
    text: &'a str,
    outline: Outline,
    markers: Vec<Vec<(&'static Tool, Marker)>>,
    /// The line of an undo marker that is in a string or not, depending on the session's rule for backslashes.
    uncertain_line: Option<usize>,
}

const UP: usize = 0;
const DOWN: usize = 1;

impl<'a> Marked<'a> {
    pub fn new(text: &'a str, reading: &Reading) -> Self {
        let of = |it: &Comment| {
            let mut markers = if it.is_alone { tools::markers_in(&text[it.place.clone()]) } else { Vec::new() };
            markers.retain(|(_, marker)| *marker != Marker::NoTransactionOnTop || it.place.start == 0);
            markers
        };
        let read = |flips_escapes| lexer::outline(text, reading.dialect, &reading.delimiter, flips_escapes);
        let outline = read(false);
        let may_differ = reading.dialect != Dialect::Sqlite && (text.contains("\\'") || text.contains("\\\""));
        let other = may_differ.then(|| read(true)).filter(|other| other.unreadable.is_none());
        let is_hidden = |it: &Comment| {
            outline.comments.binary_search_by_key(&it.line, |own| own.line).is_err()
                && of(it).iter().any(|(_, marker)| *marker == Marker::Down)
        };
        let uncertain_line = other.into_iter().flat_map(|other| other.comments).find(is_hidden).map(|it| it.line);
        Self { text, markers: outline.comments.iter().map(of).collect(), outline, uncertain_line }
    }

    /// The first tool of the table whose markers the file has. Markers that read like prose tell a tool only if
    /// both are there, or if the file `is_timestamped`.
    pub fn tool(&self, is_timestamped: bool) -> Option<&'static Tool> {
        let has = |tool: &Tool, wanted: Option<Marker>| {
            self.markers.iter().flatten().any(|(own, marker)| *own == tool && wanted.is_none_or(|it| it == *marker))
        };
        TOOLS.iter().find(|tool| match tool.has(Marker::LooseDown) {
            true if has(tool, Some(Marker::LooseUp)) && has(tool, Some(Marker::LooseDown)) => true,
            true => is_timestamped && (has(tool, Some(Marker::Up)) || has(tool, Some(Marker::Down))),
            false => has(tool, None),
        })
    }

    fn has(&self, at: usize, tool: &Tool, wanted: &[Marker]) -> bool {
        self.markers[at].iter().any(|(own, marker)| (*own == tool || **own == PLAIN) && wanted.contains(marker))
    }

    fn direction(&self, at: usize, tool: &Tool) -> Option<usize> {
        let kinds = [[Marker::Up, Marker::LooseUp], [Marker::Down, Marker::LooseDown]];
        kinds.iter().position(|kind| self.has(at, tool, kind))
    }

    /// The whole file, as an undo or a callback is.
    pub fn whole(&self) -> Half {
        let forbids = |(_, marker): &(_, Marker)| {
            matches!(marker, Marker::NoTransaction | Marker::NoTransactionInFile | Marker::NoTransactionOnTop)
        };
        Half { text: self.text.into(), line: 1, forbids_transaction: self.markers.iter().flatten().any(forbids) }
    }

    /// If the tool `is_given`, a comment that only sounds like an undo is taken for a comment.
    pub fn halves(&self, tool: &Tool, is_given: bool) -> Result<(Half, Option<Half>), LineError> {
        let comments = &self.outline.comments;
        let cuts: Vec<(usize, usize)> =
            (0..comments.len()).filter_map(|at| Some((at, self.direction(at, tool)?))).collect();
        self.check_arrangement(tool, &cuts)?;

        let has_up = cuts.iter().any(|(_, direction)| *direction == UP);
        let mut sections: Vec<(Option<usize>, Range<usize>)> = vec![((!has_up).then_some(UP), 0..self.text.len())];
        for &(at, direction) in &cuts {
            let place = &comments[at].place;
            let line_start = self.text[..place.start].rfind('\n').map_or(0, |it| it + 1);
            sections.last_mut().into_iter().for_each(|(_, section)| section.end = line_start);
            sections.push((Some(direction), (place.end + 1).min(self.text.len())..self.text.len()));
        }

        let mut forbids = [false; 2];
        let mut current = UP;
        let mut variables = None;
        for (at, comment) in comments.iter().enumerate() {
            match self.direction(at, tool) {
                Some(direction) => current = direction,
                None if current == UP => {
                    let end = cuts.iter().find(|(cut, _)| *cut > at).map(|(cut, _)| comments[*cut].code_end);
                    self.check_lookalike(at, end.unwrap_or(self.outline.code_end), is_given)?;
                }
                None => {}
            }
            forbids[current] |= self.has(at, tool, &[Marker::NoTransaction, Marker::NoTransactionOnTop]);
            if self.has(at, tool, &[Marker::NoTransactionInFile]) {
                forbids = [true; 2];
            }
            if self.has(at, tool, &[Marker::VariablesOn]) {
                variables.get_or_insert(comment);
            } else if self.has(at, tool, &[Marker::VariablesOff])
                && let Some(on) = variables.take()
            {
                self.check_no_variables(tool, on, comment.place.start)?;
            }
        }
        variables.map_or(Ok(()), |on| self.check_no_variables(tool, on, self.text.len()))?;

        let half = |direction: usize| self.gather(&sections, direction, forbids[direction]);
        Ok((half(UP).unwrap_or_default(), half(DOWN)))
    }

    fn gather(&self, sections: &[(Option<usize>, Range<usize>)], wanted: usize, forbids: bool) -> Option<Half> {
        let mut own = sections.iter().filter(|(direction, _)| *direction == Some(wanted)).map(|(_, place)| place);
        let first = own.next()?;
        let lines = |place: Range<usize>| self.text[place].matches('\n').count();
        let mut text = self.text[first.clone()].to_owned();
        let mut end = first.end;
        for place in own {
            text.extend([&"\n".repeat(lines(end..place.start)), &self.text[place.clone()]]);
            end = place.end;
        }
        Some(Half { text, line: 1 + lines(0..first.start), forbids_transaction: forbids })
    }

    fn check_arrangement(&self, tool: &Tool, cuts: &[(usize, usize)]) -> Result<(), LineError> {
        let comments = &self.outline.comments;
        let name = tool.name;
        let has_up = cuts.iter().any(|(_, direction)| *direction == UP);
        if let Some(line) = self.uncertain_line {
            let problem = "whether this marker is inside a string depends on the session's rule for backslashes; \
                           above it, write no backslash directly before a quote";
            return Err(LineError::new(line, problem));
        }
        if let Some((problem, rest)) = &self.outline.unreadable {
            // A marker in what could not be read might bring SQL into the up half.
            let is_up = |line: &str| tools::markers_in(line).iter().any(|(_, marker)| *marker == Marker::Up);
            if self.text[*rest..].lines().any(is_up) {
                return Err(problem.clone());
            }
        }
        let Some(first) = cuts.first().map(|(at, _)| &comments[*at]) else {
            return match tool.syntax == Syntax::Evolutions && self.outline.code_end > 0 {
                true => Err(LineError::new(
                    1,
                    format!("there is no `!Ups` marker, so {name} would run nothing of this file"),
                )),
                false => Ok(()),
            };
        };
        if has_up && first.code_end > 0 {
            return Err(LineError::new(
                first.line,
                format!("there is SQL above this marker, which {name} would not run; move it"),
            ));
        }
        if !has_up && tool.has(Marker::Up) && first.code_end == 0 && self.outline.code_end > 0 {
            return Err(LineError::new(first.line, "this marks an undo, and the file has no up half"));
        }
        let mut seen = if has_up { Vec::new() } else { vec![UP] };
        for &(at, direction) in cuts {
            let is_allowed = match tool.halves {
                Halves::UpThenDown => direction == seen.len(),
                Halves::EitherOrder => !seen.contains(&direction),
                Halves::Pairs => direction == seen.len() % 2,
                Halves::Any => true,
            };
            if !is_allowed {
                let problem = if seen.contains(&direction) { "is there twice" } else { "comes before the up half" };
                return Err(LineError::new(
                    comments[at].line,
                    format!("this marker {problem}, which {name} does not allow"),
                ));
            }
            seen.push(direction);
        }
        Ok(())
    }

    /// To the database a marker that is not recognised is a comment, and it would undo the script at once.
    fn check_lookalike(&self, at: usize, code_end: usize, is_tool_given: bool) -> Result<(), LineError> {
        let comment = &self.outline.comments[at];
        if code_end <= comment.place.end {
            return Ok(());
        }
        let text = self.text[comment.place.clone()].trim();
        let letters: String = text.chars().filter(|c| c.is_alphanumeric() || "@+:!".contains(*c)).collect();
        let letters = letters.to_lowercase();
        let is_loose = self.markers[at].iter().any(|(_, marker)| *marker == Marker::LooseDown);
        let sounds_so = is_loose || tools::POSSIBLE_DOWN.contains(&letters.trim_end_matches(':'));
        let is_other_tools = comment.code_end > 0 && self.markers[at].iter().any(|(_, marker)| *marker == Marker::Down);
        let advice = "write the undo marker as `--//@UNDO`, or as your tool does, alone on its line";
        if tools::MISSPELT_DOWN.iter().any(|start| letters.starts_with(start))
            || text.contains("//UNDO")
            || is_other_tools
        {
            return Err(LineError::new(comment.line, advice));
        }
        if sounds_so && !is_tool_given && comment.is_alone && comment.code_end > 0 {
            let problem = format!(
                "`{}` may introduce an undo, which would run as part of the script. If it does, {advice}. \
                 If it does not, reword the comment, or name the folder's tool with `tool` (--tool)",
                shortened(text)
            );
            return Err(LineError::new(comment.line, problem));
        }
        Ok(())
    }

    fn check_no_variables(&self, tool: &Tool, on: &Comment, end: usize) -> Result<(), LineError> {
        let text = &self.text[on.place.end..end];
        text.find('$').map_or(Ok(()), |at| {
            let problem =
                format!("{} would fill in a variable here, which is not supported; write the value", tool.name);
            Err(LineError::new(on.line + text[..at].matches('\n').count(), problem))
        })
    }
}
