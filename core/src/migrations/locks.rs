//! Which statements make PostgreSQL block writes to a table for as long as it takes to scan or rewrite the table.

use std::collections::BTreeSet;
use std::ops::Range;

use super::lexer::{self, Delimiter};
use super::{Dialect, Statement};

/// What the statement does meanwhile, and the safe form.
type Finding = (&'static str, &'static str);

const INDEX: Finding = ("builds an index", "use CREATE INDEX CONCURRENTLY");
const REINDEX: Finding = ("rebuilds indexes", "use REINDEX … CONCURRENTLY");
const CONSTRAINT: Finding =
    ("checks every row", "add the constraint NOT VALID, then VALIDATE CONSTRAINT in a later script");
const EARLY_VALIDATION: Finding =
    ("checks every row under the lock of an earlier ALTER TABLE", "move VALIDATE CONSTRAINT to a later script");
const UNIQUE: Finding = ("builds an index", "use CREATE UNIQUE INDEX CONCURRENTLY, then ADD CONSTRAINT … USING INDEX");
const EXCLUSION: Finding = ("builds an index", "there is no form without the lock, so choose a quiet time");
const TYPE: Finding =
    ("changes a column's type, which may rewrite the table", "add a new column, fill it in batches, and switch to it");
const NOT_NULL: Finding = (
    "checks every row for nulls",
    "add CHECK (column IS NOT NULL) NOT VALID and VALIDATE CONSTRAINT first; SET NOT NULL then needs no scan",
);
const FILLED_COLUMN: Finding =
    ("rewrites the table to fill a new column", "add a plain column, then set its default and fill it in batches");
const REWRITE: Finding = ("rewrites the table", "use pg_repack, or choose a quiet time");

const VOLATILE: [&str; 7] =
    ["random(", "uuid_generate_v1", "uuid_generate_v4(", "_uuid(", "uuidv7(", "clock_timestamp(", "nextval("];

/// What earlier statements of the same migration have done.
pub(super) struct Locks {
    existing: BTreeSet<String>,
    /// Nobody uses these yet.
    new: BTreeSet<String>,
    /// Those that the open transaction has altered.
    locked: BTreeSet<String>,
    /// The table, the constraint, its text without spaces or quotes, and whether it is valid.
    checks: Vec<(String, String, String, bool)>,
}

/// The name that starts at this word, and the word after it.
fn name_at(statement: &Statement, mut at: usize) -> (String, usize) {
    let mut name = statement.name(at);
    while statement.words.get(at + 1).is_some_and(|word| word == ".") {
        at += 2;
        name = if name == "public" { statement.name(at) } else { format!("{name}.{}", statement.name(at)) };
    }
    (name, at + 1)
}

fn skip(words: &[&str], at: usize, phrase: &[&str]) -> usize {
    if words.get(at..).is_some_and(|rest| rest.starts_with(phrase)) { at + phrase.len() } else { at }
}

impl Locks {
    pub fn new(tables: &[String]) -> Self {
        Self {
            existing: tables.iter().cloned().collect(),
            new: Default::default(),
            locked: Default::default(),
            checks: Default::default(),
        }
    }

    pub fn end_transaction(&mut self) {
        self.locked.clear();
    }

    pub fn taken_by(&mut self, statement: &Statement) -> Vec<(String, Finding)> {
        if !statement.starts_with(&["DO"]) {
            return self.starting_at(statement, 0);
        }
        let body = (0..statement.words.len()).find_map(|at| statement.dollar_quoted(at)).unwrap_or_default();
        let inner = lexer::split(body, 1, Dialect::Postgres, &Delimiter::default()).unwrap_or_default();
        let start = |it: &Statement| it.words.iter().position(|word| word == "ALTER" || word == "CREATE");
        inner.iter().filter_map(|it| Some(self.starting_at(it, start(it)?))).flatten().collect()
    }

    fn starting_at(&mut self, statement: &Statement, start: usize) -> Vec<(String, Finding)> {
        let words: Vec<&str> = statement.words.iter().map(String::as_str).collect();
        let after = |word: &str| words.iter().skip(start).position(|own| *own == word).map(|at| start + at + 1);
        let name = |at: usize| name_at(statement, at).0;
        let on = |table: String, finding: Finding| (table, vec![finding]);
        let (table, findings) = match &words[start..] {
            ["CREATE", "TABLE", ..]
            | ["CREATE", "UNLOGGED" | "TEMP" | "TEMPORARY", "TABLE", ..]
            | ["CREATE", "MATERIALIZED", "VIEW", ..] => {
                let first = start + if words[start + 1] == "TABLE" { 2 } else { 3 };
                let at = skip(&words, first, &["IF", "NOT", "EXISTS"]);
                if at == first || !self.existing.contains(&name(at)) {
                    self.new.insert(name(at));
                }
                return Vec::new();
            }
            ["COMMIT" | "END", ..] => {
                self.end_transaction();
                return Vec::new();
            }
            ["CREATE" | "REINDEX", ..] if statement.has("CONCURRENTLY") => return Vec::new(),
            ["CREATE", "INDEX", ..] | ["CREATE", "UNIQUE", "INDEX", ..] => match after("ON") {
                // It builds nothing on a partitioned table.
                Some(at) if words.get(at) != Some(&"ONLY") => on(name(at), INDEX),
                _ => return Vec::new(),
            },
            ["REINDEX", _, _, ..] => on(name(start + 2), REINDEX),
            ["VACUUM", "FULL", "ANALYZE" | "VERBOSE", _, ..] => on(name(start + 3), REWRITE),
            ["VACUUM", "FULL", _, ..] => on(name(start + 2), REWRITE),
            ["VACUUM", _, ..] if statement.text_of(start..start + 1).to_uppercase().contains("FULL") => {
                on(name(start + 1), REWRITE)
            }
            ["CLUSTER", _, ..] => on(name(start + 1), REWRITE),
            ["ALTER", "TABLE", ..] => {
                let at = skip(&words, skip(&words, start + 2, &["IF", "EXISTS"]), &["ONLY"]);
                let (table, first) = name_at(statement, at);
                let later = statement.commas.iter().copied().filter(|at| *at > first);
                let cuts: Vec<usize> = [first.min(words.len())].into_iter().chain(later).chain([words.len()]).collect();
                let actions = cuts.windows(2).map(|cut| cut[0]..cut[1]);
                let findings = actions.filter_map(|action| self.action(statement, &words, action, &table)).collect();
                (table, findings)
            }
            _ => return Vec::new(),
        };
        let mut findings: Vec<Finding> = if self.new.contains(&table) { Vec::new() } else { findings };
        findings.dedup();
        findings.into_iter().map(|finding| (table.clone(), finding)).collect()
    }

    /// One of the actions of an `ALTER TABLE`.
    fn action(&mut self, statement: &Statement, all: &[&str], place: Range<usize>, table: &str) -> Option<Finding> {
        let words = &all[place.clone()];
        let name = |at: usize| statement.name(place.start + at);
        let has = |phrase: &[&str]| words.windows(phrase.len()).any(|own| own == phrase);
        let text = statement.text_of(place.clone()).to_lowercase().replace(|c: char| c == '"' || c.is_whitespace(), "");
        if let ["VALIDATE", "CONSTRAINT", _] = words {
            let own = self.checks.iter_mut().filter(|check| check.0 == table && check.1 == name(2));
            own.for_each(|check| check.3 = true);
            return self.locked.contains(table).then_some(EARLY_VALIDATION);
        }
        self.locked.insert(table.into());
        let is_checked = !has(&["NOT", "VALID"]);
        match words {
            ["RENAME", "TO", _] if self.new.contains(table) => {
                self.new.insert(name(2));
                None
            }
            ["SET", "TABLESPACE" | "LOGGED" | "UNLOGGED", ..] => Some(REWRITE),
            ["ADD", "CONSTRAINT", _, "CHECK", ..] => {
                self.checks.push((table.into(), name(2), text, is_checked));
                is_checked.then_some(CONSTRAINT)
            }
            ["ADD", "CONSTRAINT", _, kind, ..]
            | ["ADD", kind @ ("CHECK" | "FOREIGN" | "UNIQUE" | "PRIMARY" | "EXCLUDE"), ..] => match *kind {
                "UNIQUE" | "PRIMARY" if has(&["USING", "INDEX"]) && !has(&["TABLESPACE"]) => None,
                "UNIQUE" | "PRIMARY" => Some(UNIQUE),
                "EXCLUDE" => Some(EXCLUSION),
                _ => is_checked.then_some(CONSTRAINT),
            },
            ["ADD", ..] => {
                let default = text.split_once("default").map(|(_, default)| default).filter(|_| has(&["DEFAULT"]));
                let is_volatile = default.is_some_and(|it| VOLATILE.iter().any(|call| it.contains(call)));
                let type_at = skip(words, skip(words, 1, &["COLUMN"]), &["IF", "NOT", "EXISTS"]) + 1;
                let is_serial = words.get(type_at).is_some_and(|word| word.contains("SERIAL"));
                if is_volatile || is_serial || has(&["AS", "IDENTITY"]) || has(&["AS", "STORED"]) {
                    Some(FILLED_COLUMN)
                } else if has(&["UNIQUE"]) || has(&["PRIMARY", "KEY"]) {
                    Some(UNIQUE)
                } else {
                    (has(&["CHECK"]) || (has(&["REFERENCES"]) && default.is_some())).then_some(CONSTRAINT)
                }
            }
            ["ALTER", ..] => {
                let at = skip(words, 1, &["COLUMN"]);
                match words.get(at + 1..)? {
                    ["TYPE", ..] | ["SET", "DATA", "TYPE", ..] => Some(TYPE),
                    ["SET", "NOT", "NULL"] => {
                        let proof = format!("check({}isnotnull)", name(at).to_lowercase());
                        let proves =
                            |check: &(String, String, String, bool)| check.0 == table && check.2.contains(&proof);
                        (!self.checks.iter().any(|check| check.3 && proves(check))).then_some(NOT_NULL)
                    }
                    _ => None,
                }
            }
            _ => None,
        }
    }
}
