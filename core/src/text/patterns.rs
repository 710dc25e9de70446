//! Lists of ref or path patterns, in which a leading `!` excludes.
//!
//! The last pattern that matches decides. Exclusions at the start of a list have nothing before them to
//! take away from, so they apply to the whole list. A list of only exclusions starts from everything.

use std::path::Path;

use globset::GlobSet;

use super::paths::folder_name;
use super::wording::listed;

pub fn is_pattern(text: &str) -> bool {
    text.contains(['*', '?', '[', '{'])
}

/// A pattern in which `*` stays within one folder and `**` crosses them.
pub fn glob(pattern: &str) -> Result<globset::Glob, globset::Error> {
    globset::GlobBuilder::new(pattern).literal_separator(true).build()
}

pub fn is_exclusion(pattern: &str) -> bool {
    pattern.starts_with('!')
}

/// The `!`, or nothing, and the rest.
pub fn split_sign(pattern: &str) -> (&str, &str) {
    pattern.split_at(usize::from(is_exclusion(pattern)))
}

/// The patterns that are not exclusions.
pub fn inclusions(list: &[String]) -> impl Iterator<Item = &String> {
    list.iter().filter(|pattern| !is_exclusion(pattern))
}

/// `` `**`, except `wip/**` ``, for a list of refs.
pub fn in_words<'a>(list: impl Iterator<Item = &'a String>) -> String {
    let (excluded, included): (Vec<_>, Vec<_>) = list.partition(|pattern| is_exclusion(pattern));
    let taken = if included.is_empty() { "all".into() } else { listed(included) };
    let rest = Vec::from_iter(excluded.iter().map(|pattern| split_sign(pattern).1));
    if rest.is_empty() { taken } else { format!("{taken}, except {}", listed(rest)) }
}

#[derive(Debug, thiserror::Error)]
pub enum BadPattern {
    #[error("`!` must be followed by what to exclude")]
    NothingExcluded,
    #[error("`!` must be followed at once by what to exclude")]
    GapAfterSign,
    #[error("{}", .0.kind())]
    Glob(globset::Error),
}

pub fn check(pattern: &str) -> Result<(), BadPattern> {
    match split_sign(pattern).1 {
        "" => Err(BadPattern::NothingExcluded),
        rest if rest.starts_with([' ', '!']) && is_exclusion(pattern) => Err(BadPattern::GapAfterSign),
        rest => glob(rest).map(drop).map_err(BadPattern::Glob),
    }
}

struct Rule {
    is_exclusion: bool,
    globs: GlobSet,
}

pub struct Patterns {
    /// A later rule wins over an earlier one.
    rules: Vec<Rule>,
}

impl Patterns {
    /// For branches, tags and other names.
    pub fn of_names(list: &[String]) -> Self {
        Self::new(list, |name| vec![name.into(), globset::escape(name)])
    }

    /// A pattern also stands for all that is in a folder which it matches.
    pub fn of_paths(list: &[String]) -> Self {
        Self::new(list, |path| match folder_name(path) {
            top if top.is_empty() => vec!["**".into()],
            path => {
                let literal = globset::escape(&path);
                vec![format!("{path}/**"), format!("{literal}/**"), path, literal]
            }
        })
    }

    fn new(list: &[String], spellings: impl Fn(&str) -> Vec<String>) -> Self {
        let rule = |pattern: &String| {
            let globs = spellings(split_sign(pattern).1).into_iter().flat_map(|spelling| glob(&spelling));
            Rule { is_exclusion: is_exclusion(pattern), globs: GlobSet::new(globs).unwrap_or_default() }
        };
        let mut rules: Vec<Rule> = list.iter().map(rule).collect();
        let leading = rules.iter().take_while(|rule| rule.is_exclusion).count();
        rules.rotate_left(leading);
        Self { rules }
    }

    fn last_match(&self, text: &Path) -> Option<&Rule> {
        self.rules.iter().rev().find(|rule| rule.globs.is_match(text))
    }

    /// An empty list matches nothing.
    pub fn matches(&self, text: impl AsRef<Path>) -> bool {
        let has_only_exclusions = self.rules.first().is_some_and(|rule| rule.is_exclusion);
        self.last_match(text.as_ref()).map_or(has_only_exclusions, |rule| !rule.is_exclusion)
    }

    /// For a caller that finds the candidates itself, from the [`inclusions`].
    pub fn excludes(&self, text: impl AsRef<Path>) -> bool {
        self.has_exclusions() && self.last_match(text.as_ref()).is_some_and(|rule| rule.is_exclusion)
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub fn has_exclusions(&self) -> bool {
        self.rules.iter().any(|rule| rule.is_exclusion)
    }
}
