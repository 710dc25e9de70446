//! As much of a Puppet manifest as it takes to know what its class can be given.

use std::collections::BTreeSet;

/// Of a variable or a prefix.
pub fn parameter_name(name: &str) -> String {
    name.to_lowercase().replace(['-', '.'], "_")
}

/// Words and single signs, without comments and strings.
fn tokens(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        loop {
            text = text.trim_start();
            let first = text.chars().next()?;
            let is_word = |c: char| c.is_alphanumeric() || "_:$".contains(c);
            let mut is_escaped = false;
            let closes = |c: char| {
                let closes = c == first && !is_escaped;
                is_escaped = c == '\\' && !is_escaped;
                closes
            };
            let skipped = match first {
                '#' => text.find('\n'),
                '/' if text.starts_with("/*") => text.find("*/").map(|end| end + 2),
                '\'' | '"' => text[1..].find(closes).map(|end| end + 2),
                _ => {
                    let end = if is_word(first) { text.find(|c| !is_word(c)) } else { Some(first.len_utf8()) };
                    let token;
                    (token, text) = text.split_at(end.unwrap_or(text.len()));
                    return Some(token);
                }
            };
            text = &text[skipped?..];
        }
    })
}

/// The class's name as it stands in the text, and its parameters if it has a list of them.
pub fn class<'a>(text: &'a str, name: &str) -> Option<(&'a str, Option<BTreeSet<String>>)> {
    let mut tokens = tokens(text);
    let mut last = "";
    let found = tokens.find(|token| std::mem::replace(&mut last, token) == "class" && *token == name)?;
    if tokens.next() != Some("(") {
        return Some((found, None));
    }
    let mut parameters = BTreeSet::new();
    let mut depth = 0;
    let mut is_named = false;
    for token in tokens {
        match token {
            "(" | "[" | "{" => depth += 1,
            ")" if depth == 0 => break,
            ")" | "]" | "}" => depth -= 1,
            "," if depth == 0 => is_named = false,
            _ if depth == 0 && !is_named && token.starts_with('$') => {
                is_named = true;
                parameters.insert(token[1..].into());
            }
            _ => {}
        }
    }
    Some((found, Some(parameters)))
}
