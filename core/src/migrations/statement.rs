//! One statement of a script, and its words.

use std::ops::Range;
use std::sync::Arc;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Statement {
    /// Without its delimiter.
    pub text: String,
    pub file: Arc<str>,
    pub line: usize,
    /// The words outside brackets, in capitals. A quoted name or a string is `?`.
    pub words: Vec<String>,
    /// Where each word is in the text.
    pub(super) places: Vec<Range<usize>>,
    /// The words that follow a comma outside brackets.
    pub(super) commas: Vec<usize>,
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

    pub fn place(&self) -> String {
        format!("{}:{}", self.file, self.line)
    }

    /// The word as PostgreSQL takes it for a name.
    pub fn name(&self, at: usize) -> String {
        let text = self.places.get(at).map_or("", |place| &self.text[place.clone()]);
        let quoted = text.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
        quoted.map_or_else(|| text.to_lowercase(), |it| it.replace("\"\"", "\""))
    }

    /// What is inside the word, if that is a string in dollar quotes.
    pub(super) fn dollar_quoted(&self, at: usize) -> Option<&str> {
        let text = &self.text[self.places.get(at)?.clone()];
        let tag = text.strip_prefix('$')?.find('$')? + 2;
        text.get(tag..text.len() - tag)
    }

    /// These words, with the brackets between and after them.
    pub(super) fn text_of(&self, words: Range<usize>) -> &str {
        let start = |at: usize| self.places.get(at).map_or(self.text.len(), |place| place.start);
        &self.text[start(words.start)..start(words.end)]
    }

    /// Every word, also those in brackets and strings, where a block of code may hide.
    pub fn all_words(&self) -> Vec<String> {
        let code = self.text.lines().map(|line| line.split("--").next().unwrap_or_default().replace([';', ')'], " ; "));
        let code = code.collect::<Vec<_>>().join(" ").to_uppercase();
        code.split(|c: char| !c.is_alphanumeric() && !"_;".contains(c))
            .filter(|it| !it.is_empty())
            .map(String::from)
            .collect()
    }
}
