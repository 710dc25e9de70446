//! Cuts a script into statements where the database's own client would.
//!
//! It reads only as much SQL as that takes: strings, comments, brackets and blocks. A parser would
//! have to know every statement of three databases, and would refuse the ones that it does not.

use super::Dialect;

#[derive(Debug, Clone, PartialEq)]
pub struct Statement {
    /// Without its delimiter.
    pub text: String,
    pub line: usize,
    /// The words outside brackets, in capitals. A quoted name or a string is `?`.
    pub words: Vec<String>,
    /// The rows that follow `COPY … FROM stdin`.
    pub rows: Option<String>,
}

impl Statement {
    pub fn starts_with(&self, words: &[&str]) -> bool {
        self.words.len() >= words.len() && self.words.iter().zip(words).all(|(own, word)| own == word)
    }

    pub fn starts_with_any(&self, words: &[&str]) -> bool {
        self.words.first().is_some_and(|first| words.contains(&first.as_str()))
    }

    pub fn has(&self, word: &str) -> bool {
        self.words.iter().any(|own| own == word)
    }
}

#[derive(Debug, Clone)]
pub struct Delimiter {
    pub text: String,
    pub place: Place,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Place {
    Anywhere,
    /// dbdeploy's `normal`.
    EndOfLine,
    /// dbdeploy's `row`.
    OwnLine,
}

/// A line of the script, and what is wrong there.
pub type Unreadable = (usize, String);

struct Splitter<'a> {
    text: &'a str,
    at: usize,
    line: usize,
    dialect: Dialect,
    delimiter: Delimiter,
    /// Where the open statement starts, and its line.
    start: Option<(usize, usize)>,
    /// Where its last token ends.
    end: usize,
    words: Vec<String>,
    brackets: usize,
    blocks: usize,
    done: Vec<Statement>,
}

/// `line` is that of the text's start in its file.
pub fn split(text: &str, line: usize, dialect: Dialect, delimiter: &Delimiter) -> Result<Vec<Statement>, Unreadable> {
    let (start, words, done) = Default::default();
    let delimiter = delimiter.clone();
    let mut splitter =
        Splitter { text, at: 0, line, dialect, delimiter, start, end: 0, words, brackets: 0, blocks: 0, done };
    while splitter.at < text.len() {
        splitter.step()?;
    }
    splitter.finish()?;
    Ok(splitter.done)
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

    fn note(&mut self, word: String) {
        if self.brackets == 0 {
            self.words.push(word);
        }
    }

    fn unclosed(&self, what: &str) -> Unreadable {
        (self.line, format!("this {what} is never closed"))
    }

    fn step(&mut self) -> Result<(), Unreadable> {
        let (rest, dialect) = (self.rest(), self.dialect);
        let Some(first) = rest.chars().next() else { return Ok(()) };
        let is_line_comment = match dialect {
            Dialect::MySql => {
                let dashes = rest.strip_prefix("--");
                first == '#'
                    || dashes
                        .is_some_and(|it| self.start.is_none() || it.chars().next().is_none_or(char::is_whitespace))
            }
            _ => rest.starts_with("--"),
        };
        if self.is_at_delimiter() {
            self.skip(self.delimiter.text.len());
            return self.finish();
        }
        match first {
            // The database would take it for a letter, and its message would show a space.
            '\u{a0}' if self.start.is_some() => {
                return Err((self.line, "this is a no-break space; use an ordinary one".into()));
            }
            _ if first.is_whitespace() => self.skip(first.len_utf8()),
            _ if is_line_comment => self.skip(line_at(rest).len()),
            '/' if rest.starts_with("/*") => self.comment()?,
            '\'' | '"' => self.quoted(0, first, dialect == Dialect::MySql)?,
            '`' if dialect != Dialect::Postgres => self.quoted(0, first, false)?,
            '[' if dialect == Dialect::Sqlite => self.quoted(0, ']', false)?,
            'e' | 'E' if dialect == Dialect::Postgres && rest[1..].starts_with('\'') => self.quoted(1, '\'', true)?,
            '$' if dialect == Dialect::Postgres => self.dollar()?,
            '\\' if dialect == Dialect::Postgres => self.psql_command()?,
            _ if is_word_character(first) => self.word(),
            _ => {
                match first {
                    '(' => self.brackets += 1,
                    ')' => self.brackets = self.brackets.saturating_sub(1),
                    ';' | '.' => self.note(first.into()),
                    _ => {}
                }
                self.take(first.len_utf8());
            }
        }
        Ok(())
    }

    fn is_at_delimiter(&self) -> bool {
        let Some(after) = self.rest().strip_prefix(&self.delimiter.text) else { return false };
        let before = &self.text[..self.at];
        let ends_line = || line_at(after).trim().is_empty() || after.trim_start_matches([' ', '\t']).starts_with("-- ");
        match self.delimiter.place {
            Place::Anywhere => self.delimiter.text != ";" || (self.brackets == 0 && self.blocks == 0),
            Place::EndOfLine => ends_line(),
            Place::OwnLine => ends_line() && before.rsplit('\n').next().is_some_and(|start| start.trim().is_empty()),
        }
    }

    fn finish(&mut self) -> Result<(), Unreadable> {
        let words = std::mem::take(&mut self.words);
        (self.brackets, self.blocks) = (0, 0);
        let Some((start, line)) = self.start.take() else { return Ok(()) };
        let mut statement = Statement { text: self.text[start..self.end].into(), line, words, rows: None };
        if self.dialect == Dialect::Postgres && statement.starts_with(&["COPY"]) && statement.has("STDIN") {
            self.skip(line_at(self.rest()).len());
            let rest = self.rest();
            let ends_here = |(at, _): &(usize, &str)| line_at(&rest[at + 3..]).is_empty();
            let (end, _) = rest
                .match_indices("\n\\.")
                .find(ends_here)
                .ok_or((line, "these rows have no `\\.` to end them".into()))?;
            statement.rows = Some(rest[1..=end].into());
            self.skip(end + 3);
        }
        self.done.push(statement);
        Ok(())
    }

    fn comment(&mut self) -> Result<(), Unreadable> {
        let (rest, mut depth, mut length) = (self.rest().as_bytes(), 1, 2);
        while depth > 0 {
            match rest.get(length..length + 2).ok_or_else(|| self.unclosed("comment"))? {
                b"*/" => (depth, length) = (depth - 1, length + 2),
                b"/*" if self.dialect == Dialect::Postgres => (depth, length) = (depth + 1, length + 2),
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

    fn quoted(&mut self, prefix: usize, close: char, has_escapes: bool) -> Result<(), Unreadable> {
        let (rest, mut length) = (self.rest().as_bytes(), prefix + 1);
        loop {
            match *rest.get(length).ok_or_else(|| self.unclosed("quote"))? {
                b'\\' if has_escapes => length += 2,
                byte if byte == close as u8 && close != ']' && rest.get(length + 1) == Some(&byte) => length += 2,
                byte if byte == close as u8 => break,
                _ => length += 1,
            }
        }
        self.note("?".into());
        self.take(length + 1);
        Ok(())
    }

    fn dollar(&mut self) -> Result<(), Unreadable> {
        let rest = self.rest();
        let name = word_at(&rest[1..]).split_once('$').map(|(name, _)| name);
        let mut length = 1;
        if let Some(name) = name.filter(|name| !name.starts_with(|c: char| c.is_ascii_digit())) {
            let tag = &rest[..name.len() + 2];
            length = 2 * tag.len() + rest[tag.len()..].find(tag).ok_or_else(|| self.unclosed(&format!("`{tag}`")))?;
            self.note("?".into());
        }
        self.take(length);
        Ok(())
    }

    fn psql_command(&mut self) -> Result<(), Unreadable> {
        match word_at(&self.rest()[1..]) {
            // pg_dump writes these, and they concern psql alone.
            "restrict" | "unrestrict" => self.skip(line_at(self.rest()).len()),
            name => return Err((self.line, format!("`\\{name}` is a command of psql, not SQL; remove it"))),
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
        self.note(capitals);
        self.take(word.len());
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
        let is_routine = || {
            let mut head = self
                .words
                .iter()
                .take(10)
                .map(String::as_str)
                .take_while(|it| !matches!(*it, "TABLE" | "VIEW" | "INDEX"));
            head.next() == Some("CREATE") && head.any(|it| matches!(it, "TRIGGER" | "PROCEDURE" | "FUNCTION" | "EVENT"))
        };
        let (opens, closes) = match self.dialect {
            Dialect::Postgres => {
                ((word, next) == ("BEGIN", "ATOMIC") || (word == "CASE" && self.blocks > 0), word == "END")
            }
            Dialect::Sqlite => (word == "BEGIN" && self.blocks == 0 && is_routine(), word == "END" && previous == ";"),
            Dialect::MySql if self.blocks == 0 && (word, next) != ("BEGIN", "NOT") && !is_routine() => (false, false),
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
