//! The syntax of Java's `.properties` files.

use crate::diagnostic::{Problem, Span};

/// Without comments, and with continued lines joined. The span is of the first line.
pub fn logical_lines(text: &str) -> Vec<(Span, String)> {
    let (mut lines, mut start, mut goes_on): (Vec<(Span, String)>, _, _) = (Vec::new(), 0, false);
    for raw in text.split_inclusive('\n') {
        let (line, span) = (raw.trim(), start..start + raw.trim_end().len());
        start += raw.len();
        if line.is_empty() || line.starts_with(['#', '!']) {
            continue;
        }
        let is_continued = (line.len() - line.trim_end_matches('\\').len()) % 2 == 1;
        let line = &line[..line.len() - usize::from(is_continued)];
        match lines.last_mut().filter(|_| goes_on) {
            Some((_, begun)) => *begun += line,
            None => lines.push((span, line.into())),
        }
        goes_on = is_continued;
    }
    lines
}

/// A key ends at the first `=`, `:` or space that is not escaped.
pub fn split(line: &str) -> (&str, &str) {
    let mut is_escaped = false;
    let end = line.find(|c: char| {
        let ends = !is_escaped && (c == '=' || c == ':' || c.is_whitespace());
        is_escaped = !is_escaped && c == '\\';
        ends
    });
    let (key, rest) = line.split_at(end.unwrap_or(line.len()));
    let rest = rest.trim_start();
    (key, rest.strip_prefix(['=', ':']).unwrap_or(rest))
}

/// Resolves escapes, and splits at the commas that are not escaped.
pub fn items(text: &str, at_commas: bool) -> Option<Vec<String>> {
    let (mut items, mut characters): (Vec<Vec<u16>>, _) = (vec![Vec::new()], text.chars());
    while let Some(c) = characters.next() {
        let c = match c {
            ',' if at_commas => {
                items.push(Vec::new());
                continue;
            }
            '\\' => match characters.next().unwrap_or('\\') {
                'u' => {
                    let digits: String = characters.by_ref().take(4).collect();
                    items.last_mut()?.push(u16::from_str_radix(&digits, 16).ok().filter(|_| digits.len() == 4)?);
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
        items.last_mut()?.extend_from_slice(c.encode_utf16(&mut [0; 2]));
    }
    Some(items.iter().map(|units| String::from_utf16_lossy(units).trim().to_owned()).collect())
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
