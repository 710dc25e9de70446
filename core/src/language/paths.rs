//! Paths and patterns in a pipeline file.

use super::reader::{Reader, SpannedText, items};
use super::variables::check_placeholders;
use super::yaml::Node;
use crate::diagnostic::Span;
use crate::text::paths::path_within;
use crate::text::patterns::{self, glob, is_exclusion, split_sign};
use crate::text::wording::shortened;

/// From the top of the workspace. Only a fragment's may have `..`.
pub fn paths(reader: &mut Reader, node: Option<&Node>, folder: &str) -> Vec<String> {
    let from_top = |word: SpannedText| {
        let (sign, path) = split_sign(&word.text);
        let whole = path_within(folder, path).filter(|_| !folder.is_empty() && !path.is_empty());
        whole.map_or(word.text.clone(), |whole| format!("{sign}{whole}"))
    };
    let words = reader.texts(node, "a path");
    let words: Vec<SpannedText> =
        words.into_iter().map(|word| SpannedText { span: word.span.clone(), text: from_top(word) }).collect();
    words.iter().for_each(|word| check_path_pattern(reader, word));
    check_includes_something(reader, &words);
    words.into_iter().map(|word| word.text).collect()
}

/// The same, for a list in which `${NAME}` is filled in when the stage runs.
pub fn paths_with_variables(reader: &mut Reader, node: Option<&Node>, folder: &str) -> Vec<String> {
    for item in items(node) {
        check_placeholders(reader, &item.span, item.text().unwrap_or_default());
    }
    paths(reader, node, folder)
}

/// The value of `dir`, from the top of the workspace.
pub fn dir(reader: &mut Reader, node: Option<&Node>, folder: &str) -> Option<String> {
    let word = reader.text(node?, "a folder")?;
    check_placeholders(reader, &word.span, &word.text);
    let from_top = path_within(folder, &word.text);
    if from_top.is_none() {
        let message = format!("`{}` leads outside the workspace", shortened(&word.text));
        reader.report(&word.span, message, "give a path from the top of the workspace, without `..`");
    }
    from_top
}

/// An item of a list of paths, which may be an exclusion.
pub fn check_path_pattern(reader: &mut Reader, word: &SpannedText) {
    match patterns::check(&word.text) {
        Ok(()) => check_path(reader, &word.span, split_sign(&word.text).1),
        Err(problem) => {
            reader.report(&word.span, format!("invalid pattern: {problem}"), "write it like `dist/**/*.js`")
        }
    }
}

pub fn check_includes_something(reader: &mut Reader, words: &[SpannedText]) {
    if let Some(first) = words.first().filter(|_| words.iter().all(|word| is_exclusion(&word.text))) {
        let help = "name what to take first, as in `[dist/, \"!**/*.map\"]`; write `./!x` for a file called `!x`";
        reader.report(&first.span, "this list only excludes", help);
    }
}

pub fn check_path(reader: &mut Reader, span: &Span, path: &str) {
    if path.starts_with('/') || path.split('/').any(|part| part == "..") {
        let message = format!("`{}` leads outside the workspace", shortened(path));
        reader.report(span, message, "give a path from the top of the workspace, without `..`");
    } else if let Err(error) = glob(path) {
        reader.report(span, format!("invalid pattern: {}", error.kind()), "write it like `dist/**/*.js`");
    }
}
