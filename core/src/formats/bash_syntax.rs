//! Finds syntax in a shell script that bash has and POSIX `sh` lacks.

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Found {
    pub line: usize,
    pub syntax: &'static str,
}

const OPERATORS: [&str; 7] = ["<<<", "<(", ">(", "&>", "|&", "$'", "=("];
const COMMANDS: [&str; 11] =
    ["[[", "source", "function", "pushd", "popd", "shopt", "declare", "mapfile", "readarray", "let", "select"];

/// Words after which another command starts.
const KEYWORDS: [&str; 9] = ["if", "then", "else", "elif", "do", "while", "until", "!", "{"];

/// Quoted text, comments and here-documents are passed over, since they may be meant for another shell.
pub fn first_in(script: &str) -> Option<Found> {
    let mut quote = None;
    let mut end_of_document: Option<String> = None;
    for (index, line) in script.lines().enumerate() {
        if let Some(end) = &end_of_document {
            if line.trim() == end {
                end_of_document = None;
            }
            continue;
        }
        let (code, expanded) = without_quoted_text(line, &mut quote);
        if let Some(syntax) = in_code(&code).or_else(|| in_parameters(&expanded)) {
            return Some(Found { line: index + 1, syntax });
        }
        if let Some((_, rest)) = line.split_once("<<").filter(|_| code.contains("<<") && !code.contains("$((")) {
            let word = rest.trim_start_matches('-').split([';', '|', '>', '&', ')']).next().unwrap_or_default();
            end_of_document = word.split_whitespace().next().map(|end| end.replace(['"', '\'', '\\'], ""));
        }
    }
    None
}

/// The line without its quoted text, and the line with the text in double quotes. `quote` is the one that is open.
fn without_quoted_text(line: &str, quote: &mut Option<char>) -> (String, String) {
    let mut code = String::new();
    let mut expanded = String::new();
    let mut letters = line.chars();
    while let Some(letter) = letters.next() {
        match (*quote, letter) {
            (Some(open), _) if letter == open => *quote = None,
            (Some('\''), _) => {}
            (_, '\\') => drop(letters.next()),
            (Some(_), _) => expanded.push(letter),
            (None, '#') if code.is_empty() || code.ends_with([' ', '\t', ';']) => break,
            (None, _) => {
                *quote = Some(letter).filter(|letter| "'\"".contains(*letter));
                code.push(letter);
                expanded.push(letter);
            }
        }
    }
    (code, expanded)
}

fn in_code(code: &str) -> Option<&'static str> {
    let is_arithmetic = code.contains("$((");
    let operator = OPERATORS.into_iter().find(|operator| code.contains(operator) && !is_arithmetic);
    operator.or_else(|| code.split([';', '&', '|', '(', '`']).find_map(in_command))
}

fn in_command(command: &str) -> Option<&'static str> {
    let words = Vec::from_iter(command.split_whitespace().skip_while(|word| KEYWORDS.contains(word)));
    let is_range = |word: &&str| {
        let range = word.split_once('{').and_then(|(_, rest)| rest.split_once('}')?.0.split_once(".."));
        range.is_some_and(|(from, to)| from.parse::<i64>().is_ok() && to.parse::<i64>().is_ok())
    };
    match words[..] {
        ["set", ..] if words.contains(&"pipefail") => Some("set -o pipefail"),
        ["[" | "test", ..] if words.contains(&"==") => Some("=="),
        _ if words.iter().any(is_range) => Some("{1..9}"),
        // A word that stands alone may be a pattern of `case`.
        [first, _, ..] | [first @ "popd"] => COMMANDS.into_iter().find(|command| *command == first),
        _ => None,
    }
}

fn in_parameters(text: &str) -> Option<&'static str> {
    text.split("${").skip(1).find_map(|rest| {
        let operator = rest.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || c == '_');
        match operator.as_bytes() {
            [b'!', next, ..] if *next != b'}' && operator == rest => Some("${!NAME}"),
            _ if operator == rest => None,
            [b'/', ..] => Some("${NAME/old/new}"),
            [b'^' | b',', ..] => Some("${NAME^^}"),
            [b'[', ..] => Some("${NAME[…]}"),
            [b':', b'0'..=b'9' | b':' | b' ', ..] => Some("${NAME:0:8}"),
            _ => None,
        }
    })
}
