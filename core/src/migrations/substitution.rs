//! What tools put into a script's text: Flyway's placeholders, tern's templates and Play's escapes.

use super::error::PlaceholderError;
use super::tools::Syntax;
use crate::diagnostic::LineError;
use crate::text::wording::shortened;

/// Past this depth a snippet probably includes itself.
const MAX_DEPTH: usize = 8;
const MAX_WITH_SNIPPETS: usize = 256 << 20;

type Values<'a> = &'a mut dyn FnMut(&str) -> Result<String, PlaceholderError>;

/// Replaces each `open…close` by what `value` makes of its inside. A value is never read as more of the text.
fn replace(text: &str, line: usize, [open, close]: [&str; 2], value: Values<'_>) -> Result<String, LineError> {
    let mut filled = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once(open) {
        let line = || line + text[..text.len() - after.len()].matches('\n').count();
        // Flyway leaves `$${` as it is, which keeps JSON in dollar quotes whole.
        if open == "${" && (before.len() - before.trim_end_matches('$').len()) % 2 == 1 {
            filled.extend([before, open]);
            rest = after;
            continue;
        }
        let (inside, later) =
            after.split_once(close).ok_or_else(|| LineError::new(line(), format!("`{open}` is never closed")))?;
        filled.extend([before, &value(inside).map_err(|problem| LineError::new(line(), problem))?]);
        if filled.len() > MAX_WITH_SNIPPETS {
            return Err(LineError::new(line(), format!("the script grows past {} MiB", MAX_WITH_SNIPPETS >> 20)));
        }
        rest = later;
    }
    Ok(filled + rest)
}

/// Fills in the placeholders. `line` is that of the text's start.
pub fn fill(text: &str, line: usize, syntax: Syntax, value: Values<'_>) -> Result<String, LineError> {
    match syntax {
        Syntax::Sql | Syntax::Evolutions => Ok(text.into()),
        Syntax::Placeholders => replace(text, line, ["${", "}"], value),
        Syntax::GoTemplate => replace(text, line, ["{{", "}}"], &mut |action| {
            let is_name = |name: &&str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_');
            value(
                action
                    .trim()
                    .strip_prefix('.')
                    .filter(is_name)
                    .ok_or_else(|| PlaceholderError::UnsupportedAction(shortened(action)))?,
            )
        }),
    }
}

/// All that needs no value from the user. `snippet` reads another file of the folder.
pub(super) fn prepare(text: String, line: usize, syntax: Syntax, snippet: Values<'_>) -> Result<String, LineError> {
    match syntax {
        Syntax::Sql | Syntax::Placeholders => Ok(text),
        Syntax::GoTemplate => include(&text, line, 0, snippet),
        Syntax::Evolutions => {
            for feature in ["$evolutions{{{", "!split-semicolon"] {
                if let Some(at) = text.find(feature) {
                    let line = line + text[..at].matches('\n').count();
                    return Err(LineError::new(line, format!("Play's `{feature}` is not supported; write plain SQL")));
                }
            }
            Ok(text.split('\n').map(str::trim).collect::<Vec<_>>().join("\n").replace(";;", ";"))
        }
    }
}

fn include(text: &str, line: usize, depth: usize, snippet: Values<'_>) -> Result<String, LineError> {
    replace(text, line, ["{{", "}}"], &mut |action| {
        let quoted = action.trim().strip_prefix("template").and_then(|rest| rest.trim_start().strip_prefix('"'));
        match quoted.and_then(|rest| rest.split_once('"')).filter(|(_, data)| matches!(data.trim(), "" | ".")) {
            None => Ok(format!("{{{{{action}}}}}")),
            Some((file, _)) if depth == MAX_DEPTH => {
                Err(PlaceholderError::TooDeep { file: file.into(), limit: MAX_DEPTH })
            }
            Some((file, _)) => include(&snippet(file)?, 1, depth + 1, snippet).map_err(PlaceholderError::InSnippet),
        }
    })
}
