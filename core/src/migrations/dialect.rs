//! What differs between the databases in the SQL that we write, and in what statements mean.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Statement;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Dialect {
    Postgres,
    /// Also MariaDB.
    MySql,
    Sqlite,
}

impl Dialect {
    pub fn of_url(url: &str) -> Option<Self> {
        match url.trim().split_once(':')?.0 {
            "postgres" | "postgresql" => Some(Self::Postgres),
            "mysql" | "mariadb" => Some(Self::MySql),
            "sqlite" => Some(Self::Sqlite),
            _ => None,
        }
    }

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
            Self::Sqlite => "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER)",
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
