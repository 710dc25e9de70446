//! Cuts a script into statements where the database's own client would.
//!
//! It reads only as much SQL as that takes: strings, comments, brackets and blocks. A parser would
//! have to know every statement of three databases, and would refuse the ones that it does not.

use std::ops::Range;

use super::tools::{self, Marker};
use super::{Dialect, Statement};
use crate::diagnostic::LineError;

#[derive(Debug, Clone)]
pub struct Delimiter {
    pub text: String,
    pub place: Place,
}

impl Default for Delimiter {
    fn default() -> Self {
        Self { text: ";".into(), place: Place::Anywhere }
    }
}

impl Delimiter {
    /// From the arguments `delimiter` and `delimiter_type`. `None` if the text is empty.
    pub fn of(text: Option<&str>, kind: Option<&str>) -> Option<Self> {
        let text = Some(text.unwrap_or(";").trim()).filter(|text| !text.is_empty())?;
        let place = match kind {
            Some("row") => Place::OwnLine,
            _ if text == ";" => Place::Anywhere,
            _ => Place::EndOfLine,
        };
        Some(Self { text: text.into(), place })
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Place {
    Anywhere,
    /// dbdeploy's `normal`.
    EndOfLine,
    /// dbdeploy's `row`.
    OwnLine,
}

/// A comment that goes to the end of its line.
#[derive(Debug)]
pub struct Comment {
    pub place: Range<usize>,
    pub line: usize,
    /// Whether nothing is before it on its line.
    pub is_alone: bool,
    /// Where the SQL before it ends; 0 if there is none.
    pub code_end: usize,
}

/// The comments of a script, among which its markers are.
#[derive(Debug, Default)]
pub struct Outline {
    pub comments: Vec<Comment>,
    pub code_end: usize,
    /// What ended the reading early, and where the rest starts.
    pub unreadable: Option<(LineError, usize)>,
}

struct Splitter<'a> {
    text: &'a str,
    at: usize,
    line: usize,
    dialect: Dialect,
    delimiter: Delimiter,
    /// Whether a backslash escapes a quote in a plain string.
    has_escapes: bool,
    /// Where the open statement starts, and its line.
    start: Option<(usize, usize)>,
    /// Where its last token ends.
    end: usize,
    words: Vec<String>,
    places: Vec<Range<usize>>,
    commas: Vec<usize>,
    brackets: usize,
    blocks: usize,
    /// Whether it is between a tool's `StatementBegin` and `StatementEnd`.
    is_in_marked_block: bool,
    done: Vec<Statement>,
    /// Gathered instead of the statements.
    comments: Option<Vec<Comment>>,
}

/// `line` is that of the text's start in its file.
pub fn split(text: &str, line: usize, dialect: Dialect, delimiter: &Delimiter) -> Result<Vec<Statement>, LineError> {
    let mut splitter = Splitter::new(text, line, dialect, delimiter);
    splitter.run().map(|()| splitter.done)
}

/// Text in a string, a block comment or the rows of a `COPY` is no comment.
///
/// With `flips_escapes`, a backslash in a string has the meaning that it does not have by default.
pub fn outline(text: &str, dialect: Dialect, delimiter: &Delimiter, flips_escapes: bool) -> Outline {
    if !text.contains("--") && !text.contains('#') {
        return Outline { code_end: text.trim_end().len(), ..Outline::default() };
    }
    let mut splitter = Splitter {
        comments: Some(Vec::new()),
        has_escapes: (dialect == Dialect::MySql) != flips_escapes,
        ..Splitter::new(text, 1, dialect, delimiter)
    };
    let unreadable = splitter.run().err().map(|problem| (problem, splitter.at));
    let code_end = if unreadable.is_some() { text.len() } else { splitter.end };
    Outline { comments: splitter.comments.unwrap_or_default(), code_end, unreadable }
}

fn is_word_character(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || c == '$' || (!c.is_ascii() && !c.is_whitespace())
}

fn word_at(text: &str) -> &str {
    &text[..text.find(|c| !is_word_character(c)).unwrap_or(text.len())]
}

fn line_at(text: &str) -> &str {
    text.split('\n').next().unwrap_or_default()
}

impl<'a> Splitter<'a> {
    fn new(text: &'a str, line: usize, dialect: Dialect, delimiter: &Delimiter) -> Self {
        let delimiter = delimiter.clone();
        Self {
            text,
            at: Default::default(),
            line,
            dialect,
            delimiter,
            has_escapes: dialect == Dialect::MySql,
            start: Default::default(),
            end: Default::default(),
            words: Default::default(),
            places: Default::default(),
            commas: Default::default(),
            brackets: Default::default(),
            blocks: Default::default(),
            is_in_marked_block: Default::default(),
            done: Default::default(),
            comments: Default::default(),
        }
    }

    fn run(&mut self) -> Result<(), LineError> {
        while self.at < self.text.len() {
            self.step()?;
        }
        self.finish()
    }

    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn skip(&mut self, length: usize) {
        self.line += self.rest()[..length].matches('\n').count();
        self.at += length;
    }

    /// Makes the next bytes part of the open statement.
    fn take(&mut self, length: usize) {
        self.start.get_or_insert((self.at, self.line));
        self.skip(length);
        self.end = self.at;
    }

    /// Takes the next bytes as a word.
    fn note(&mut self, word: String, length: usize) {
        if self.brackets == 0 {
            let offset = self.start.map_or(0, |(start, _)| self.at - start);
            self.words.push(word);
            self.places.push(offset..offset + length);
        }
        self.take(length);
    }

    fn starts_line(&self) -> bool {
        let before = self.text[..self.at].trim_end_matches(|c: char| c.is_whitespace() && c != '\n');
        before.is_empty() || before.ends_with('\n')
    }

    fn is_at_line_comment(&self) -> bool {
        let rest = self.rest();
        let is_outline = self.comments.is_some();
        let is_marker = || is_outline && self.starts_line() && !tools::markers_in(line_at(rest)).is_empty();
        match (rest.strip_prefix("--"), self.dialect) {
            (Some(after), Dialect::MySql) => {
                let is_undo = || is_outline && after.trim_start_matches('/').starts_with('@') && self.starts_line();
                self.start.is_none() || after.chars().next().is_none_or(char::is_whitespace) || is_marker() || is_undo()
            }
            (Some(_), _) => true,
            (None, Dialect::MySql) => rest.starts_with('#'),
            // Play's markers, and the titles above them.
            (None, _) => rest.starts_with('#') && ((is_outline && self.start.is_none()) || is_marker()),
        }
    }

    fn line_comment(&mut self) -> Result<(), LineError> {
        let text = line_at(self.rest());
        let is_alone = self.starts_line();
        let comment = Comment { place: self.at..self.at + text.len(), line: self.line, is_alone, code_end: self.end };
        self.comments.iter_mut().zip([comment]).for_each(|(comments, comment)| comments.push(comment));
        self.skip(text.len());
        let markers = if is_alone && text.contains('+') { tools::markers_in(text) } else { Vec::new() };
        match markers.first() {
            Some((_, Marker::StatementBegin)) => self.is_in_marked_block = true,
            Some((_, Marker::StatementEnd)) if std::mem::take(&mut self.is_in_marked_block) => return self.finish(),
            _ => {}
        }
        Ok(())
    }

    fn unclosed(&self, what: &str) -> LineError {
        LineError::new(self.line, format!("this {what} is never closed"))
    }

    fn step(&mut self) -> Result<(), LineError> {
        let rest = self.rest();
        let dialect = self.dialect;
        let Some(first) = rest.chars().next() else { return Ok(()) };
        if self.is_at_delimiter() {
            self.skip(self.delimiter.text.len());
            return self.finish();
        }
        match first {
            // The database would take it for a letter, and its message would show a space.
            '\u{a0}' if self.start.is_some() && self.comments.is_none() => {
                return Err(LineError::new(self.line, "this is a no-break space; use an ordinary one"));
            }
            _ if first.is_whitespace() => self.skip(first.len_utf8()),
            '-' | '#' if self.is_at_line_comment() => self.line_comment()?,
            '/' if rest.starts_with("/*") => self.comment()?,
            '\'' | '"' => self.quoted(0, first, self.has_escapes && (first == '\'' || dialect == Dialect::MySql))?,
            '`' if dialect != Dialect::Postgres => self.quoted(0, first, false)?,
            '[' if dialect == Dialect::Sqlite => self.quoted(0, ']', false)?,
            'e' | 'E' if dialect == Dialect::Postgres && rest[1..].starts_with('\'') => self.quoted(1, '\'', true)?,
            '$' if dialect == Dialect::Postgres => self.dollar()?,
            '\\' if dialect == Dialect::Postgres => self.psql_command()?,
            _ if is_word_character(first) => self.word(),
            ';' | '.' => self.note(first.into(), 1),
            _ => {
                match first {
                    '(' => self.brackets += 1,
                    ')' => self.brackets = self.brackets.saturating_sub(1),
                    ',' if self.brackets == 0 => self.commas.push(self.words.len()),
                    _ => {}
                }
                self.take(first.len_utf8());
            }
        }
        Ok(())
    }

    fn is_at_delimiter(&self) -> bool {
        let Some(after) = self.rest().strip_prefix(&self.delimiter.text) else { return false };
        let ends_line = || line_at(after).trim().is_empty() || after.trim_start_matches([' ', '\t']).starts_with("-- ");
        match self.delimiter.place {
            // Where a routine of MySQL's ends is hard to tell, and here its author has said so.
            _ if self.is_in_marked_block && self.dialect == Dialect::MySql && self.is_routine() => false,
            Place::Anywhere => self.delimiter.text != ";" || (self.brackets == 0 && self.blocks == 0),
            Place::EndOfLine => ends_line(),
            Place::OwnLine => ends_line() && self.starts_line(),
        }
    }

    fn finish(&mut self) -> Result<(), LineError> {
        let words = std::mem::take(&mut self.words);
        let places = std::mem::take(&mut self.places);
        let commas = std::mem::take(&mut self.commas);
        self.brackets = 0;
        self.blocks = 0;
        let Some((start, line)) = self.start.take() else { return Ok(()) };
        let mut statement = Statement { line, words, places, commas, ..Statement::default() };
        if self.dialect == Dialect::Postgres && statement.starts_with(&["COPY"]) && statement.has("STDIN") {
            self.skip(line_at(self.rest()).len());
            let rest = self.rest();
            let ends_here = |(at, _): &(usize, &str)| line_at(&rest[at + 3..]).is_empty();
            let (end, _) = rest
                .match_indices("\n\\.")
                .find(ends_here)
                .ok_or_else(|| LineError::new(line, "these rows have no `\\.` to end them"))?;
            statement.rows = Some(rest[1..=end].into());
            self.skip(end + 3);
        }
        if self.comments.is_none() {
            self.done.push(Statement { text: self.text[start..self.end].into(), ..statement });
        }
        Ok(())
    }

    fn comment(&mut self) -> Result<(), LineError> {
        let rest = self.rest().as_bytes();
        let mut depth = 1;
        let mut length = 2;
        while depth > 0 {
            match rest.get(length..length + 2).ok_or_else(|| self.unclosed("comment"))? {
                b"*/" => {
                    depth -= 1;
                    length += 2;
                }
                b"/*" if self.dialect == Dialect::Postgres => {
                    depth += 1;
                    length += 2;
                }
                _ => length += 1,
            }
        }
        // MySQL runs what stands in these.
        match self.dialect == Dialect::MySql && (rest.starts_with(b"/*!") || rest.starts_with(b"/*M!")) {
            true => self.take(length),
            false => self.skip(length),
        }
        Ok(())
    }

    fn quoted(&mut self, prefix: usize, close: char, has_escapes: bool) -> Result<(), LineError> {
        let rest = self.rest().as_bytes();
        let mut length = prefix + 1;
        loop {
            match *rest.get(length).ok_or_else(|| self.unclosed("quote"))? {
                b'\\' if has_escapes => length += 2,
                byte if byte == close as u8 && close != ']' && rest.get(length + 1) == Some(&byte) => length += 2,
                byte if byte == close as u8 => break,
                _ => length += 1,
            }
        }
        self.note("?".into(), length + 1);
        Ok(())
    }

    fn dollar(&mut self) -> Result<(), LineError> {
        let rest = self.rest();
        let name = word_at(&rest[1..]).split_once('$').map(|(name, _)| name);
        match name.filter(|name| !name.starts_with(|c: char| c.is_ascii_digit())) {
            Some(name) => {
                let tag = &rest[..name.len() + 2];
                let inside = rest[tag.len()..].find(tag).ok_or_else(|| self.unclosed(&format!("`{tag}`")))?;
                self.note("?".into(), 2 * tag.len() + inside);
            }
            None => self.take(1),
        }
        Ok(())
    }

    fn psql_command(&mut self) -> Result<(), LineError> {
        match word_at(&self.rest()[1..]) {
            // pg_dump writes these, and they concern psql alone.
            "restrict" | "unrestrict" => self.skip(line_at(self.rest()).len()),
            _ if self.comments.is_some() => self.take(line_at(self.rest()).len()),
            name => {
                return Err(LineError::new(self.line, format!("`\\{name}` is a command of psql, not SQL; remove it")));
            }
        }
        Ok(())
    }

    fn word(&mut self) {
        let rest = self.rest();
        let mut word = word_at(rest);
        if self.dialect == Dialect::MySql && self.start.is_none() && word.eq_ignore_ascii_case("delimiter") {
            let text = line_at(rest).split_whitespace().nth(1).unwrap_or(";").into();
            self.delimiter = Delimiter { text, place: Place::Anywhere };
            return self.skip(line_at(rest).len());
        }
        // As in `END$$`.
        if self.delimiter.text.starts_with('$') {
            word = word.split(&self.delimiter.text).next().filter(|word| !word.is_empty()).unwrap_or(word);
        }
        let capitals = word.to_ascii_uppercase();
        if self.brackets == 0 && !self.text[..self.at].ends_with(['.', '@']) {
            self.count_block(&capitals, &word_at(rest[word.len()..].trim_start()).to_ascii_uppercase());
        }
        self.note(capitals, word.len());
    }

    fn is_routine(&self) -> bool {
        let words = self.words.iter().take(10).map(String::as_str);
        let mut head = words.take_while(|it| !matches!(*it, "TABLE" | "VIEW" | "INDEX"));
        head.next() == Some("CREATE") && head.any(|it| matches!(it, "TRIGGER" | "PROCEDURE" | "FUNCTION" | "EVENT"))
    }

    /// A semicolon inside the body of a routine or a trigger ends nothing.
    fn count_block(&mut self, word: &str, next: &str) {
        if !matches!(word, "BEGIN" | "END" | "CASE" | "IF" | "LOOP" | "WHILE" | "REPEAT") {
            return;
        }
        let previous = self.words.last().map_or("", String::as_str);
        // MySQL lets a column be called `end`.
        if self.text[..self.at].trim_end().ends_with(',') && word != "CASE"
            || matches!((previous, word), ("SET" | "SELECT" | "WHERE" | "AND" | "OR" | "BY", "BEGIN" | "END"))
        {
            return;
        }
        let (opens, closes) = match self.dialect {
            Dialect::Postgres => {
                ((word, next) == ("BEGIN", "ATOMIC") || (word == "CASE" && self.blocks > 0), word == "END")
            }
            Dialect::Sqlite => {
                (word == "BEGIN" && self.blocks == 0 && self.is_routine(), word == "END" && previous == ";")
            }
            Dialect::MySql if self.blocks == 0 && (word, next) != ("BEGIN", "NOT") && !self.is_routine() => {
                (false, false)
            }
            // Inside `BEGIN`, the other constructs need no counting. A trigger may be one of them alone.
            Dialect::MySql => match word {
                "BEGIN" => (true, false),
                "CASE" => (previous != "END", false),
                "END" if matches!(next, "IF" | "LOOP" | "WHILE" | "REPEAT") => (false, self.is_bare_construct(next)),
                "END" => (false, true),
                _ => (previous != "END" && self.starts_bare_construct(previous), false),
            },
        };
        self.blocks = (self.blocks + usize::from(opens)).saturating_sub(usize::from(closes));
    }

    fn is_bare_construct(&self, word: &str) -> bool {
        self.words.windows(2).any(|pair| pair[0] == "ROW" && pair[1] == word)
    }

    fn starts_bare_construct(&self, previous: &str) -> bool {
        let word = word_at(self.rest()).to_ascii_uppercase();
        let starts_statement = matches!(previous, ";" | "THEN" | "ELSE" | "BEGIN" | "DO");
        (previous == "ROW" && self.blocks == 0) || (starts_statement && self.is_bare_construct(&word))
    }
}
