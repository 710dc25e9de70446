//! Which statements may lose data, or break running code.

use super::Statement;

/// What the statement may lose or break, for a person to look at.
pub fn harm(statement: &Statement) -> Option<&'static str> {
    if statement.starts_with_any(&["WITH", "DO"]) {
        let words = statement.all_words();
        let words: Vec<&str> = words.iter().map(String::as_str).collect();
        let starts = |part: &[&str], at: usize| {
            at == 0 || ["AS", "BEGIN", "THEN", "ELSE", "LOOP", "EXECUTE"].contains(&part[at - 1])
        };
        return words
            .split(|word| *word == ";")
            .find_map(|part| (0..part.len()).filter(|&at| starts(part, at)).find_map(|at| harm_of(&part[at..])));
    }
    let words: Vec<&str> = statement.words.iter().map(String::as_str).collect();
    // With a delimiter of the script's own, this may be several statements.
    let is_routine = statement.starts_with(&["CREATE"]) && statement.has("BEGIN");
    words.split(|word| *word == ";").take(if is_routine { 1 } else { usize::MAX }).find_map(harm_of)
}

fn harm_of(words: &[&str]) -> Option<&'static str> {
    let has = |word| words.contains(&word);
    let keeps_data = |what: &[&str]| {
        matches!(
            what,
            ["DEFAULT" | "IDENTITY" | "EXPRESSION", ..]
                | ["CONSTRAINT" | "INDEX" | "KEY" | "FOREIGN" | "PRIMARY" | "CHECK" | "NOT", _, ..]
        )
    };
    match words {
        ["DROP", "TABLE", ..] | ["CREATE", "OR", "REPLACE", "TABLE", ..] => Some("drops a table"),
        ["DROP", "SCHEMA" | "DATABASE" | "OWNED", ..] => Some("drops a whole schema"),
        ["DROP", ..] if has("CASCADE") => Some("drops all that depends on it"),
        ["DROP", "SEQUENCE", ..] => Some("drops a sequence"),
        ["TRUNCATE", ..] => Some("deletes every row"),
        ["DELETE", ..] => Some(if has("WHERE") { "deletes rows" } else { "deletes every row" }),
        ["UPDATE", ..] if !has("WHERE") => Some("overwrites every row"),
        ["RENAME", ..] => Some("renames what running code may use"),
        ["ALTER", "TABLE", _, changes @ ..] => (0..changes.len()).find_map(|at| match &changes[at..] {
            ["DROP" | "TRUNCATE", "PARTITION", ..] => Some("drops a partition"),
            ["DROP", what @ ..] if !keeps_data(what) => Some("drops a column"),
            ["MODIFY" | "CHANGE", _, ..]
            | ["SET", "DATA", "TYPE", ..]
            | ["ALTER", _, "TYPE", _, ..]
            | ["ALTER", "COLUMN", _, "TYPE", ..] => Some("changes a column's type"),
            ["RENAME", what @ ..] if !keeps_data(what) => Some("renames what running code may use"),
            _ => None,
        }),
        _ => None,
    }
}
