//! What differs between the databases in the SQL that we write, and in what statements mean.

use super::statements::Statement;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Postgres,
    /// Also MariaDB.
    MySql,
    Sqlite,
}

impl Dialect {
    /// It means the same whatever a script has set. Values are written out, so that `plan` can print them.
    pub fn literal(self, text: &str) -> String {
        let quoted = text.replace('\'', "''");
        match self {
            Self::Postgres if text.contains('\\') => format!("E'{}'", quoted.replace('\\', "\\\\")),
            Self::MySql if text.contains('\\') => {
                format!(
                    "CONVERT(X'{}' USING utf8mb4)",
                    text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>()
                )
            }
            _ => format!("'{quoted}'"),
        }
    }

    pub fn name(self, name: &str) -> String {
        let quote = if self == Self::MySql { "`" } else { "\"" };
        format!("{quote}{}{quote}", name.replace(quote, &quote.repeat(2)))
    }

    pub fn user(self) -> &'static str {
        match self {
            Self::Postgres => "session_user",
            Self::MySql => "LEFT(USER(), 100)",
            Self::Sqlite => "'pipeline'",
        }
    }

    /// Milliseconds since 1970.
    pub fn now(self) -> &'static str {
        match self {
            Self::Postgres => "extract(epoch FROM clock_timestamp()) * 1000",
            Self::MySql => "UNIX_TIMESTAMP(NOW(3)) * 1000",
            Self::Sqlite => "strftime('%s', 'now') * 1000",
        }
    }

    pub fn refuses_in_transaction(self, statement: &Statement, later: &[Statement]) -> bool {
        let second = statement.words.get(1).map_or("", String::as_str);
        match (self, statement.words.first().map_or("", String::as_str)) {
            (Self::MySql, _) => false,
            (_, "VACUUM") => true,
            (Self::Sqlite, first) => {
                matches!(first, "ATTACH" | "DETACH") || (first, second) == ("PRAGMA", "JOURNAL_MODE")
            }
            (Self::Postgres, "ALTER") if second == "TYPE" && statement.has("ADD") && statement.has("VALUE") => {
                // The new value cannot be used before it is committed.
                let value = statement.text.split('\'').nth(1).map(|value| format!("'{value}'")).unwrap_or_default();
                later.iter().any(|later| later.text.contains(&value) && !later.starts_with(&["ALTER", "TYPE"]))
            }
            (Self::Postgres, "ALTER") => second == "SYSTEM" || statement.has("CONCURRENTLY"),
            (Self::Postgres, "CREATE" | "DROP" | "REINDEX") => {
                matches!(second, "DATABASE" | "TABLESPACE" | "SUBSCRIPTION" | "SYSTEM") || statement.has("CONCURRENTLY")
            }
            _ => false,
        }
    }
}

/// Every word, also those in brackets and strings, where a block of code may hide.
fn all_words(statement: &Statement) -> Vec<String> {
    let code =
        statement.text.lines().map(|line| line.split("--").next().unwrap_or_default().replace([';', ')'], " ; "));
    let code = code.collect::<Vec<_>>().join(" ").to_uppercase();
    code.split(|c: char| !c.is_alphanumeric() && !"_;".contains(c))
        .filter(|it| !it.is_empty())
        .map(String::from)
        .collect()
}

/// What the statement may lose or break, for a person to look at.
pub fn harm(statement: &Statement) -> Option<&'static str> {
    if statement.starts_with_any(&["WITH", "DO"]) {
        let words = all_words(statement);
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

/// Whether it would reach past a scratch database. `others` are those that MySQL lets a statement name.
pub fn reaches_server(dialect: Dialect, statement: &Statement, others: &[String]) -> bool {
    let text = statement.text.to_lowercase().replace('`', "");
    let names = |name: &String| {
        let is_word_start = |at: usize| !text[..at].ends_with(|c: char| c.is_alphanumeric() || "_.@".contains(c));
        text.match_indices(&format!("{}.", name.to_lowercase())).any(|(at, _)| is_word_start(at))
    };
    let is_data = statement.starts_with_any(&["INSERT", "COPY", "COMMENT"]);
    let is_shared = |pair: &[String]| match (pair[0].as_str(), pair[1].as_str()) {
        (
            "CREATE" | "ALTER" | "DROP",
            "ROLE" | "USER" | "GROUP" | "DATABASE" | "TABLESPACE" | "SYSTEM" | "SUBSCRIPTION",
        ) => true,
        ("CREATE" | "ALTER" | "DROP", "SCHEMA") => dialect == Dialect::MySql,
        ("SET", "GLOBAL" | "PERSIST" | "PASSWORD") => dialect == Dialect::MySql && statement.starts_with(&["SET"]),
        ("ON", "DATABASE" | "TABLESPACE") => true,
        (first, _) => first.starts_with("DBLINK"),
    };
    let grants_on_server =
        statement.starts_with_any(&["GRANT", "REVOKE"]) && (dialect == Dialect::MySql || !statement.has("ON"));
    match dialect {
        Dialect::Sqlite => statement.starts_with(&["ATTACH"]),
        _ => {
            statement.starts_with(&["USE"])
                || grants_on_server
                || others.iter().any(names)
                || (!is_data && all_words(statement).windows(2).any(is_shared))
        }
    }
}
