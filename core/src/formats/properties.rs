//! The syntax of Java's `.properties` files, as `java.util.Properties` reads it.

use crate::diagnostic::{Problem, Span};

/// Java counts no other character as white space here.
pub const BLANKS: [char; 3] = [' ', '\t', '\u{c}'];

/// Without comments, and with continued lines joined. The span is of the first line.
pub fn logical_lines(text: &str) -> Vec<(Span, String)> {
    let mut lines = Vec::new();
    let mut unfinished: Option<(Span, String)> = None;
    let mut start = 0;
    for raw in text.split_inclusive('\n') {
        let span = start..start + raw.trim_end().len();
        start += raw.len();
        let line = raw.trim_end_matches('\n').trim_start_matches(BLANKS);
        // A line that goes on with an earlier one is no comment, whatever it starts with.
        let begun = unfinished.take().filter(|(_, begun)| !begun.is_empty());
        if begun.is_none() && (line.is_empty() || line.starts_with(['#', '!'])) {
            continue;
        }
        let (span, mut whole) = begun.unwrap_or((span, String::new()));
        match without_continuation(line) {
            Some(line) => {
                whole += line;
                unfinished = Some((span, whole));
            }
            None => lines.push((span, whole + line)),
        }
    }
    lines.extend(unfinished.filter(|(_, begun)| !begun.is_empty()));
    lines
}

/// The line without its last backslash, if that makes it go on in the next.
pub fn without_continuation(line: &str) -> Option<&str> {
    let backslashes = line.len() - line.trim_end_matches('\\').len();
    (backslashes % 2 == 1).then(|| &line[..line.len() - 1])
}

/// A key ends at the first `=`, `:` or blank that is not escaped. A value keeps the blanks at its end.
pub fn split(line: &str) -> (&str, &str) {
    let mut is_escaped = false;
    let end = line.find(|c: char| {
        let ends = !is_escaped && (c == '=' || c == ':' || BLANKS.contains(&c));
        is_escaped = !is_escaped && c == '\\';
        ends
    });
    let (key, rest) = line.split_at(end.unwrap_or(line.len()));
    let rest = rest.trim_start_matches(BLANKS);
    (key, rest.strip_prefix(['=', ':']).unwrap_or(rest).trim_start_matches(BLANKS))
}

/// `None` if a `\u` lacks its four hex digits.
pub fn unescaped(text: &str) -> Option<String> {
    let mut units: Vec<u16> = Vec::new();
    let mut characters = text.chars();
    while let Some(c) = characters.next() {
        let c = match c {
            '\\' => match characters.next().unwrap_or('\\') {
                'u' => {
                    let digits = (0..4).map(|_| characters.next()?.to_digit(16));
                    units.push(digits.into_iter().try_fold(0, |unit, digit| Some(unit << 4 | digit? as u16))?);
                    continue;
                }
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                'f' => '\u{c}',
                other => other,
            },
            other => other,
        };
        units.extend_from_slice(c.encode_utf16(&mut [0; 2]));
    }
    Some(String::from_utf16_lossy(&units))
}

pub fn bad_escape(span: Span) -> Problem {
    Problem {
        span,
        message: "a `\\u` escape needs four hex digits".into(),
        help: "write `\\\\` for a backslash".into(),
    }
}

/// Fit to be a value, in any encoding.
pub fn escaped(text: &str) -> String {
    let escape = |c: char| match c {
        '\\' => r"\\".into(),
        ' '..='~' => c.to_string(),
        _ => c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect(),
    };
    text.chars().map(escape).collect()
}

/// The one format whose legacy code page is known: what is no Unicode is Latin-1.
///
/// A file that is partly UTF-8, or has bytes that only other code pages use, is left to be refused.
pub fn readable(bytes: &[u8]) -> Vec<u8> {
    let is_latin = || {
        !bytes.iter().any(|byte| matches!(byte, 0 | 0x80..=0x9f))
            && bytes.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
    };
    match crate::text::decode(bytes) {
        Err(_) if is_latin() => bytes.iter().copied().map(char::from).collect::<String>().into(),
        _ => bytes.into(),
    }
}
