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

/// What the statement may lose or break, for a person to look at.
pub fn harm(statement: &Statement) -> Option<&'static str> {
    let mut words: Vec<&str> = statement.words.iter().map(String::as_str).collect();
    if statement.starts_with(&["WITH"]) {
        words.drain(..words.iter().position(|word| matches!(*word, "DELETE" | "UPDATE" | "INSERT" | "SELECT"))?);
    }
    // With a delimiter of the script's own, this may be several statements.
    let is_routine = statement.starts_with(&["CREATE"]) && statement.has("BEGIN");
    words.split(|word| *word == ";").take(if is_routine { 1 } else { usize::MAX }).find_map(harm_of)
}

fn harm_of(words: &[&str]) -> Option<&'static str> {
    let has = |word| words.contains(&word);
    let keeps_data = |what: &str| {
        ["CONSTRAINT", "INDEX", "KEY", "FOREIGN", "PRIMARY", "CHECK", "DEFAULT", "NOT", "IDENTITY", "EXPRESSION"]
            .contains(&what)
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
        ["ALTER", "TABLE", _, changes @ ..] => changes.windows(2).enumerate().find_map(|(at, pair)| match pair {
            ["DROP" | "TRUNCATE", "PARTITION"] => Some("drops a partition"),
            ["DROP", what] if !keeps_data(what) => Some("drops a column"),
            ["MODIFY" | "CHANGE", _] => Some("changes a column's type"),
            ["TYPE", _] if changes[at.saturating_sub(4)..at].contains(&"ALTER") => Some("changes a column's type"),
            ["RENAME", what] if !keeps_data(what) => Some("renames what running code may use"),
            _ => None,
        }),
        _ => None,
    }
}

/// Whether it would reach past a scratch database to the rest of the server.
pub fn reaches_server(statement: &Statement, real_database: Option<&str>) -> bool {
    let second = statement.words.get(1).map_or("", String::as_str);
    let names_it = |name: &str| {
        [format!("{name}."), format!("`{name}`.")].iter().any(|it| {
            statement
                .text
                .match_indices(it)
                .any(|(at, _)| !statement.text[..at].ends_with(|c: char| c.is_alphanumeric() || c == '_'))
        })
    };
    statement.starts_with_any(&["USE", "ATTACH"])
        || statement.starts_with(&["SET", "GLOBAL"])
        || (statement.starts_with_any(&["CREATE", "ALTER", "DROP"])
            && matches!(second, "ROLE" | "USER" | "GROUP" | "DATABASE" | "TABLESPACE" | "SYSTEM" | "SUBSCRIPTION"))
        || real_database.is_some_and(names_it)
}
