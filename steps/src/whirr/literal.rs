//! Reads a class parameter of a Whirr file, which is written as Puppet would have it.
//!
//! Whirr pastes the text into the manifest. Here it is read as a value and written out again, so
//! that it can be nothing but a value.

use pipeline_core::definition::built_in::plain_data;
use serde_json::Value;

const MAX_DEPTH: usize = 32;

/// What is not a literal, such as a bare host name, is text.
pub fn read(text: &str) -> Value {
    let mut rest = text;
    value(&mut rest, 0).filter(|_| rest.trim().is_empty()).unwrap_or_else(|| text.into())
}

fn eat(rest: &mut &str, token: &str) -> bool {
    rest.trim_start().strip_prefix(token).inspect(|after| *rest = after).is_some()
}

fn value(rest: &mut &str, depth: usize) -> Option<Value> {
    if depth > MAX_DEPTH {
        None
    } else if eat(rest, "[") {
        sequence(rest, "]", |rest| value(rest, depth + 1)).map(Value::Array)
    } else if eat(rest, "{") {
        let entry = |rest: &mut &str| {
            let key = value(rest, depth + 1).filter(|_| eat(rest, "=>"))?;
            Some((key.as_str().map_or_else(|| key.to_string(), String::from), value(rest, depth + 1)?))
        };
        sequence(rest, "}", entry).map(Value::from_iter)
    } else if let Some(quote) = ["'", "\""].into_iter().find(|quote| eat(rest, quote)) {
        quoted(rest, quote).map(Value::from)
    } else {
        let text = rest.trim_start();
        let (word, after) =
            text.split_at(text.find(|c: char| c.is_whitespace() || ",[]{}='\"".contains(c)).unwrap_or(text.len()));
        *rest = after;
        (!word.is_empty()).then(|| if word == "undef" { Value::Null } else { plain_data(word) })
    }
}

fn sequence<T>(rest: &mut &str, end: &str, item: impl Fn(&mut &str) -> Option<T>) -> Option<Vec<T>> {
    let mut items = Vec::new();
    while !eat(rest, end) {
        items.push(item(rest)?);
        if !eat(rest, ",") {
            return eat(rest, end).then_some(items);
        }
    }
    Some(items)
}

fn quoted(rest: &mut &str, quote: &str) -> Option<String> {
    let mut text = String::new();
    let mut characters = rest.chars();
    loop {
        match characters.next()? {
            c if quote.starts_with(c) => break,
            '\\' => match characters.next()? {
                c if c == '\\' || quote.starts_with(c) => text.push(c),
                'n' if quote == "\"" => text.push('\n'),
                't' if quote == "\"" => text.push('\t'),
                c => text.extend(['\\', c]),
            },
            c => text.push(c),
        }
    }
    *rest = characters.as_str();
    Some(text)
}
