//! What a person should look at before a migration reaches production.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::destructive::harm;
use super::locks::Locks;
use super::{Dialect, Statement};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Hazards {
    pub destructive: Vec<Destructive>,
    /// On PostgreSQL only.
    pub blocking: Vec<Blocking>,
}

/// A statement that may lose data, or break running code.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Destructive {
    pub script: String,
    pub line: usize,
    pub harm: String,
}

/// A statement that blocks writes to an existing table while it scans or rewrites that table.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Blocking {
    pub script: String,
    pub line: usize,
    pub table: String,
    pub harm: String,
    pub safe_form: String,
}

impl Hazards {
    /// Of the scripts in the order in which they run, each with whether it is one transaction. `tables` are those that
    /// the database is known to have.
    pub fn of<'a>(
        scripts: impl IntoIterator<Item = (&'a [Statement], bool)>,
        dialect: Dialect,
        tables: &[String],
    ) -> Self {
        let mut hazards = Self::default();
        let mut locks = Locks::new(tables);
        for (statements, is_atomic) in scripts {
            locks.end_transaction();
            for statement in statements {
                let script = || statement.file.to_string();
                let line = statement.line;
                hazards.destructive.extend(harm(statement).map(|it| Destructive {
                    script: script(),
                    line,
                    harm: it.into(),
                }));
                if dialect != Dialect::Postgres {
                    continue;
                }
                for (table, (harm, safe_form)) in locks.taken_by(statement) {
                    let harm = harm.into();
                    let safe_form = safe_form.into();
                    hazards.blocking.push(Blocking { script: script(), line, table, harm, safe_form });
                }
                if !is_atomic {
                    locks.end_transaction();
                }
            }
        }
        hazards
    }

    /// One for each statement.
    pub fn lines(&self) -> Vec<String> {
        let destructive =
            self.destructive.iter().map(|it| format!("{}:{}: destructive: {}", it.script, it.line, it.harm));
        let blocking = self.blocking.iter().map(|Blocking { script, line, table, harm, safe_form }| {
            format!("{script}:{line}: blocks writes to {table} while it {harm}; {safe_form}")
        });
        destructive.chain(blocking).collect()
    }
}
