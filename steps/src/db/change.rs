//! One script in one direction, together with its record: as it is run, and as `plan` prints it.

use pipeline_core::migrations::{Delimiter, Dialect, Statement, harm, lexer};

use super::history::{Entry, History};
use super::options::LockLimit;

/// All that `DISCARD ALL` does, except that it keeps the migration's lock and may run in a transaction.
const RESET_SETTINGS: &str = "RESET SESSION AUTHORIZATION; RESET ROLE; RESET ALL";
const DISCARD_OBJECTS: &str = "CLOSE ALL; DEALLOCATE ALL; UNLISTEN *; DISCARD TEMP; DISCARD SEQUENCES";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Up,
    Undo,
    /// One of Flyway's, which is not recorded.
    Callback,
}

#[derive(Clone)]
pub struct Change {
    pub entry: Entry,
    pub kind: Kind,
    pub file: String,
    pub statements: Vec<Statement>,
    /// Whether one transaction can hold all of it. MySQL's may end by itself, which the record allows for.
    pub is_atomic: bool,
    pub lock_limit: Option<LockLimit>,
}

pub fn begins(statement: &Statement) -> bool {
    (statement.starts_with(&["BEGIN"]) && !statement.has("ATOMIC")) || statement.starts_with(&["START", "TRANSACTION"])
}

pub fn ends(statement: &Statement) -> bool {
    statement.starts_with_any(&["COMMIT", "END", "ROLLBACK", "ABORT"]) && !statement.has("TO")
}

pub fn sets_up(statement: &Statement) -> bool {
    statement.starts_with_any(&["SET", "RESET", "PRAGMA"])
}

/// Whether the script has no transaction of its own, or one around all its work.
fn fits_one_transaction(statements: &[Statement]) -> bool {
    let mut work: Vec<&Statement> = statements.iter().filter(|statement| !sets_up(statement)).collect();
    work.pop_if(|last| last.starts_with_any(&["COMMIT", "END"]));
    let hides_a_commit = |statement: &Statement| statement.words.windows(2).any(|pair| pair == [";", "COMMIT"]);
    work.iter().enumerate().all(|(at, it)| !ends(it) && !hides_a_commit(it) && (at == 0 || !begins(it)))
}

/// Whether SQLite's foreign keys are the same for all its work. In a transaction they cannot be switched.
fn has_one_kind_of_keys(statements: &[Statement]) -> bool {
    let mut are_on = false;
    let mut at_start = None;
    statements.iter().all(|it| {
        if it.starts_with(&["PRAGMA", "FOREIGN_KEYS"]) && it.text.contains(['=', '(']) {
            are_on = !["OFF", "0", "NO", "FALSE"]
                .iter()
                .any(|word| it.text.rsplit(['=', '(']).next().unwrap_or_default().to_uppercase().contains(word));
        }
        let first = if it.starts_with(&["PRAGMA"]) { are_on } else { *at_start.get_or_insert(are_on) };
        first == are_on || it.starts_with_any(&["CREATE", "SELECT", "COMMIT", "END"])
    })
}

impl Change {
    pub fn new(
        entry: Entry,
        kind: Kind,
        file: &str,
        statements: Vec<Statement>,
        forbids_transaction: bool,
        dialect: Dialect,
    ) -> Self {
        let is_refused = |at: usize| dialect.refuses_in_transaction(&statements[at], &statements[at + 1..]);
        let is_atomic = !forbids_transaction
            && fits_one_transaction(&statements)
            && has_one_kind_of_keys(&statements)
            && !(0..statements.len()).any(is_refused);
        Self { entry, kind, file: file.into(), statements, is_atomic, lock_limit: None }
    }

    /// SQLite has one lock for the whole file, and nothing queues behind a connection that waits for it.
    pub fn with_lock_limit(self, limit: LockLimit, dialect: Dialect) -> Self {
        let own = |sql: String| {
            let statements = lexer::split(&sql, 1, dialect, &Delimiter::default()).into_iter().flatten();
            statements.map(|mut statement| {
                statement.file = self.file.as_str().into();
                statement
            })
        };
        let millis = limit.timeout.as_millis();
        let seconds = limit.timeout.as_millis().div_ceil(1000);
        let set = match dialect {
            Dialect::Postgres => format!("SET lock_timeout = {millis}"),
            Dialect::MySql => format!("SET lock_wait_timeout = {seconds}, innodb_lock_wait_timeout = {seconds}"),
            Dialect::Sqlite => return self,
        };
        let mut statements: Vec<Statement> = own(set.clone()).collect();
        for statement in &self.statements {
            // It holds up no writes, and would leave an invalid index if it were cut short.
            let is_exempt = dialect == Dialect::Postgres && statement.has("CONCURRENTLY");
            statements.extend(is_exempt.then(|| own("SET lock_timeout = 0".into())).into_iter().flatten());
            statements.push(statement.clone());
            // pg_dump starts every file with `SET lock_timeout = 0`.
            let lifts_limit = statement.text.eq_ignore_ascii_case("SET lock_timeout = 0");
            statements.extend((is_exempt || lifts_limit).then(|| own(set.clone())).into_iter().flatten());
        }
        Self { statements, lock_limit: Some(limit), ..self }
    }

    /// What stands for the script until it is known to be whole.
    pub fn marker(&self, history: &History, how: &str) -> Vec<String> {
        let subject = match self.kind {
            Kind::Up => "it",
            Kind::Undo => "its undo",
            Kind::Callback => return Vec::new(),
        };
        history.recording(&Entry { trouble: Some(format!("{subject} {how}")), ..self.entry.clone() })
    }

    /// The statements before the transaction, and those in it. In it, SQLite would ignore some pragmas.
    pub fn parts(&self, is_atomic: bool) -> (Vec<&Statement>, impl Iterator<Item = &Statement>) {
        let (leading, rest) =
            self.statements.split_at(self.statements.iter().take_while(|it| it.starts_with(&["PRAGMA"])).count());
        let belongs_inside =
            |it: &&Statement| ["USER_VERSION", "APPLICATION_ID", "DEFER_FOREIGN_KEYS"].iter().any(|name| it.has(name));
        let (inside, before): (Vec<_>, Vec<_>) = leading.iter().partition(belongs_inside);
        (
            before,
            inside
                .into_iter()
                .chain(rest)
                .filter(move |statement| !is_atomic || !(begins(statement) || ends(statement))),
        )
    }

    pub fn opening(&self, history: &History, dialect: Dialect, is_atomic: bool) -> Vec<String> {
        let begin = match dialect {
            // The script's own may choose an isolation level.
            Dialect::Postgres => {
                self.statements.iter().find(|it| is_atomic && begins(it)).map_or("BEGIN", |it| &it.text)
            }
            Dialect::MySql => "START TRANSACTION",
            Dialect::Sqlite => "BEGIN IMMEDIATE",
        };
        // On MySQL the first statement that cannot be rolled back commits the marker with it.
        let marker =
            if is_atomic && dialect != Dialect::MySql { Vec::new() } else { self.marker(history, "was cut off") };
        let commit = (!is_atomic || history.has_plain_tables).then(|| "COMMIT".into());
        let again = (is_atomic && history.has_plain_tables).then(|| begin.into());
        [begin.into()].into_iter().chain(marker).chain(commit).chain(again).collect()
    }

    /// It also leaves the session as the next script would find a new one.
    pub fn closing(&self, history: &History, dialect: Dialect, is_atomic: bool) -> Vec<String> {
        let left_open = self.statements.iter().rfind(|it| begins(it) || ends(it)).is_some_and(begins);
        let mut sql: Vec<String> = Vec::new();
        if dialect == Dialect::MySql && self.marks_session(dialect) {
            sql.push(format!("UNLOCK TABLES; USE {}; SET NAMES utf8mb4", dialect.name(&history.schema)));
            sql.push(
                "SET sql_mode = DEFAULT, foreign_key_checks = DEFAULT, unique_checks = DEFAULT, time_zone = DEFAULT"
                    .into(),
            );
        }
        sql.extend((!is_atomic && !left_open).then(|| "BEGIN".into()));

        // Any statement may have changed the session, through a function or a trigger.
        if dialect == Dialect::Postgres {
            sql.push(RESET_SETTINGS.into());
            sql.extend(history.session.iter().cloned());
        }
        sql.extend(match self.kind {
            Kind::Up => history.recording(&self.entry),
            Kind::Undo => history.forgetting(&self.entry.id),
            Kind::Callback => Vec::new(),
        });
        sql.push("COMMIT".into());
        sql.extend((dialect == Dialect::Postgres).then(|| DISCARD_OBJECTS.into()));
        sql.extend(
            (dialect == Dialect::Sqlite && self.marks_session(dialect)).then(|| "PRAGMA foreign_keys = OFF".into()),
        );
        sql
    }

    /// Whether it leaves more in the session than SQL can take back. PostgreSQL can take back all.
    pub fn marks_session(&self, dialect: Dialect) -> bool {
        let marks = |it: &Statement| {
            sets_up(it)
                || it.starts_with_any(&["USE", "LOCK", "ATTACH", "PREPARE", "CALL", "HANDLER"])
                || (dialect == Dialect::MySql && it.text.contains('@'))
                || it.text.contains("/*!")
                || it.has("TEMP")
                || it.has("TEMPORARY")
        };
        dialect != Dialect::Postgres && self.statements.iter().any(marks)
    }

    /// For the database's own client.
    pub fn printed(&self, history: &History, dialect: Dialect) -> String {
        let own = |statement: &Statement| {
            let flag = harm(statement).map(|harm| format!("-- DESTRUCTIVE: {harm}\n")).unwrap_or_default();
            match &statement.rows {
                Some(rows) => format!("{};\n{rows}\\.\n", statement.text),
                // The client would print the broken keys and go on.
                None if statement.starts_with(&["PRAGMA", "FOREIGN_KEY_CHECK"]) => {
                    "CREATE TEMP TABLE foreign_keys (broken CHECK (broken = 0));\n\
                     INSERT INTO temp.foreign_keys SELECT count(*) FROM pragma_foreign_key_check;\nDROP TABLE temp.foreign_keys;\n".into()
                }
                None if dialect == Dialect::MySql && statement.text.contains(';') => {
                    format!("{flag}DELIMITER ;;;\n{}\n;;;\nDELIMITER ;\n", statement.text.trim_end_matches(';'))
                }
                None => format!("{flag}{};\n", statement.text.trim_end_matches(';')),
            }
        };
        let ours = |sql: Vec<String>| sql.iter().map(|sql| format!("{sql};\n")).collect::<String>();
        let (before, within) = self.parts(self.is_atomic);
        let mut opening = self.opening(history, dialect, self.is_atomic);
        if self.kind == Kind::Up && !self.entry.id.is_repeatable() {
            // A bare insert, which fails if the script has been applied since the plan was made.
            opening.retain(|sql| !sql.contains(&history.table));
            opening.splice(1..1, self.marker(history, "was cut off").pop());
        }
        format!(
            "-- {}{}\n{}{}{}{}",
            if self.kind == Kind::Undo { "Undo of " } else { "" },
            pipeline_core::text::wording::shortened(&self.entry.name),
            before.into_iter().map(own).collect::<String>(),
            ours(opening),
            within.map(own).collect::<String>(),
            ours(self.closing(history, dialect, self.is_atomic)),
        )
    }
}
