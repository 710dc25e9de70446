//! One script in one direction, together with its record: as it is run, and as `plan` prints it.

use super::connection::{Connection, Fault};
use super::dialect::harm;
use super::history::{Entry, History};
use super::scripts::Sql;
use super::statements::{Delimiter, Statement};
use super::{Destructive, Dialect};
use crate::{Error, Result};

/// PostgreSQL's ways of saying that something cannot be done in a transaction.
const NEEDS_NO_TRANSACTION: [&str; 3] = ["25001", "2D000", "55P04"];

pub struct Change {
    pub entry: Entry,
    pub is_undo: bool,
    file: String,
    pub statements: Vec<Statement>,
    /// Whether one transaction can hold all of it. MySQL's may end by itself, which the record allows for.
    is_atomic: bool,
}

fn begins(statement: &Statement) -> bool {
    (statement.starts_with(&["BEGIN"]) && !statement.has("ATOMIC")) || statement.starts_with(&["START", "TRANSACTION"])
}

fn ends(statement: &Statement) -> bool {
    statement.starts_with_any(&["COMMIT", "END", "ROLLBACK", "ABORT"]) && !statement.has("TO")
}

fn sets_up(statement: &Statement) -> bool {
    statement.starts_with_any(&["SET", "RESET", "PRAGMA"])
}

/// It leaves the session as it is.
fn is_plain(statement: &Statement) -> bool {
    statement.starts_with_any(&["CREATE", "ALTER", "DROP", "INSERT", "UPDATE", "DELETE"])
        && !statement.has("TEMP")
        && !statement.has("TEMPORARY")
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
    let (mut are_on, mut at_start) = (false, None);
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
    pub fn new(entry: Entry, sql: &Sql, is_undo: bool, dialect: Dialect, delimiter: &Delimiter) -> Result<Self> {
        let statements = sql.statements(dialect, delimiter)?;
        let is_refused = |at: usize| dialect.refuses_in_transaction(&statements[at], &statements[at + 1..]);
        let is_atomic = !sql.forbids_transaction()
            && fits_one_transaction(&statements)
            && has_one_kind_of_keys(&statements)
            && !(0..statements.len()).any(is_refused);
        Ok(Self { entry, is_undo, file: sql.file.clone(), statements, is_atomic })
    }

    pub fn place(&self, statement: &Statement) -> String {
        format!("{}:{}", self.file, statement.line)
    }

    pub fn destructive(&self) -> impl Iterator<Item = Destructive> {
        self.statements.iter().filter_map(|statement| {
            Some(Destructive { script: self.file.clone(), line: statement.line, harm: harm(statement)? })
        })
    }

    /// What stands for the script until it is known to be whole.
    fn marker(&self, history: &History, how: &str) -> Vec<String> {
        let trouble = Some(format!("{} {how}", if self.is_undo { "its undo" } else { "it" }));
        history.recording(&Entry { trouble, ..self.entry.clone() })
    }

    /// The statements before the transaction, and those in it. In it, SQLite would ignore some pragmas.
    fn parts(&self, is_atomic: bool) -> (Vec<&Statement>, impl Iterator<Item = &Statement>) {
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

    fn opening(&self, history: &History, dialect: Dialect, is_atomic: bool) -> Vec<String> {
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
    fn closing(&self, history: &History, dialect: Dialect, is_atomic: bool) -> Vec<String> {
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

        let needs_reset = dialect == Dialect::Postgres && !self.statements.iter().all(is_plain);
        sql.extend(needs_reset.then(|| "RESET SESSION AUTHORIZATION; RESET ROLE; RESET ALL".into()));
        sql.extend(if self.is_undo { history.forgetting(&self.entry.id) } else { history.recording(&self.entry) });
        sql.push("COMMIT".into());
        sql.extend(needs_reset.then(|| "DISCARD TEMP".into()));
        sql.extend(
            (dialect == Dialect::Sqlite && self.marks_session(dialect)).then(|| "PRAGMA foreign_keys = OFF".into()),
        );
        sql
    }

    /// Whether it leaves more in the session than SQL can take back. PostgreSQL can take back all.
    pub fn marks_session(&self, dialect: Dialect) -> bool {
        let marks = |it: &Statement| {
            sets_up(it)
                || it.starts_with_any(&["USE", "LOCK", "ATTACH"])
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
        if !self.is_undo && self.entry.id.version().is_some() {
            // A bare insert, which fails if the script has been applied since the plan was made.
            opening.retain(|sql| !sql.contains(&history.table));
            opening.splice(1..1, self.marker(history, "was cut off").pop());
        }
        format!(
            "-- {}{}\n{}{}{}{}",
            if self.is_undo { "Undo of " } else { "" },
            pipeline_core::wording::shortened(&self.entry.name),
            before.into_iter().map(own).collect::<String>(),
            ours(opening),
            within.map(own).collect::<String>(),
            ours(self.closing(history, dialect, self.is_atomic)),
        )
    }

    /// `previous` is the script's entry as it stands.
    pub async fn run(&self, db: &mut Connection, history: &History, previous: Option<&Entry>) -> Result {
        let mut is_atomic = self.is_atomic;
        loop {
            let Err((statement, fault)) = self.attempt(db, history, is_atomic, previous.is_none()).await else {
                return Ok(());
            };
            let undone = db.run("ROLLBACK").await;
            let is_postgres = db.dialect() == Dialect::Postgres;
            if is_atomic && is_postgres && NEEDS_NO_TRANSACTION.iter().any(|code| fault.code.as_deref() == Some(code)) {
                tell!("{} cannot run in a transaction, so it runs without one", self.file);
                is_atomic = false;
                continue;
            }
            let place = statement.map_or(self.file.clone(), |it| format!("{}:{}", self.file, it.line + fault.lines_in));
            let failure = format!("{place}: {}", fault.message);
            let is_whole = match db.dialect() {
                Dialect::MySql => undone.is_ok() && self.left_nothing(db, history, statement).await.unwrap_or(false),
                _ => is_atomic,
            };
            let record = match (is_whole, previous) {
                (true, _) if db.dialect() != Dialect::MySql => Vec::new(),
                (true, Some(previous)) => history.recording(previous),
                (true, None) => history.forgetting(&self.entry.id),
                (false, _) => self.marker(history, &format!("failed at {failure}")),
            };
            // If the connection is gone, the marker stays as it is.
            let is_recorded =
                record.is_empty() || db.run(&format!("BEGIN; {}; COMMIT", record.join("; "))).await.is_ok();
            return Err(Error::Failed(match is_whole && is_recorded {
                true => failure,
                false => format!("{failure}\n{}", how_to_resolve(&self.entry)),
            }));
        }
    }

    async fn attempt(
        &self,
        db: &mut Connection,
        history: &History,
        is_atomic: bool,
        is_new: bool,
    ) -> Result<(), (Option<&Statement>, Fault)> {
        let (dialect, (before, within)) = (db.dialect(), self.parts(is_atomic));
        for statement in before {
            db.execute(statement).await.map_err(|fault| (Some(statement), fault))?;
        }
        let [opening, mut closing] = [Self::opening, Self::closing].map(|part| part(self, history, dialect, is_atomic));
        if is_new && is_atomic && !self.is_undo && dialect == Dialect::Postgres {
            // There is neither an earlier entry nor a marker to replace.
            let forgetting = history.forgetting(&self.entry.id);
            closing.retain(|sql| !forgetting.contains(sql));
        }
        let (opening, closing) = (opening.join("; "), closing.join("; "));
        // Most of a small script's time is in its round trips.
        if let ([only], Dialect::Postgres, true) = (&self.statements[..], dialect, is_atomic)
            && is_plain(only)
        {
            let is_own = |fault: &Fault| fault.lines_in <= only.text.matches('\n').count();
            let ran = db.run(&format!("{opening}; {}\n; {closing}", only.text)).await;
            return ran.map_err(|fault| (is_own(&fault).then_some(only), fault));
        }
        db.run(&opening).await.map_err(|fault| (None, fault))?;
        for statement in within {
            db.execute(statement).await.map_err(|fault| (Some(statement), fault))?;
        }
        db.run(&closing).await.map_err(|fault| (None, fault))
    }

    /// Whether MySQL is as it was before, just after a `ROLLBACK`.
    async fn left_nothing(&self, db: &mut Connection, history: &History, failed: Option<&Statement>) -> Result<bool> {
        // The warning says that some table has no transactions.
        let has_kept_rows = db.rows("SHOW WARNINGS").await?.iter().any(|warning| warning[1] == "1196");
        db.run("UNLOCK TABLES").await?;
        if has_kept_rows {
            return Ok(false);
        }
        let is_several = |it: &Statement| {
            it.starts_with(&["CALL"])
                || (it.starts_with(&["DROP"]) && it.text.contains(','))
                || (it.has(";") && !it.starts_with(&["CREATE"]))
        };
        let is_data =
            |it: &Statement| it.starts_with_any(&["INSERT", "UPDATE", "DELETE", "REPLACE", "SELECT"]) && !it.has(";");
        let first = self.statements.iter().find(|it| !sets_up(it) && !begins(it));
        if failed.is_some_and(|it| Some(it) == first && !is_several(it)) || self.statements.iter().all(is_data) {
            return Ok(true);
        }
        Ok(history.read(db).await?.get(&self.entry.id).is_none_or(|entry| entry.trouble.is_none()))
    }
}

pub fn how_to_resolve(entry: &Entry) -> String {
    format!(
        "{} is half-applied, and no script runs until that is resolved. Finish it or take it back by hand, \
         then say which with `pipeline db resolve {} --applied` or `--pending`",
        entry.name, entry.id
    )
}
