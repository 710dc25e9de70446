//! What differs between the migration tools whose folders and history tables are read.

use std::sync::LazyLock;

use Marker::{
    Down, LooseDown, LooseUp, NoTransaction, NoTransactionInFile, NoTransactionOnTop, StatementBegin, StatementEnd, Up,
    VariablesOff, VariablesOn,
};
use regex_automata::util::syntax;
use regex_automata::{Input, MatchKind, PatternSet, meta};

#[derive(Debug)]
pub struct Tool {
    /// As `tool` and `--tool` take it.
    pub name: &'static str,
    pub naming: Naming,
    /// A regular expression for the numbered files that it reads. It is applied if the user names the tool.
    pub file_names: &'static str,
    /// The languages in which a numbered file is a step.
    pub languages: &'static [&'static str],
    pub order: Order,
    /// Whether its scripts are known by their names, so that several may have one number.
    pub numbers_may_repeat: bool,
    pub needs_numbers: bool,
    /// Whether the numbers go up by one.
    pub is_contiguous: bool,
    /// Regular expressions for a comment that is alone on its line.
    pub markers: &'static [(Marker, &'static str)],
    pub halves: Halves,
    pub syntax: Syntax,
    pub history: HistoryTable,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Naming {
    /// `12_name.sql`, or `12_name.up.sql` and `12_name.down.sql`.
    Numbered,
    /// `V1.2__name.sql` and its relatives, at any depth.
    Flyway,
    /// A folder for each script, which holds a file of this name.
    Folder(&'static str),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// By number, then by name.
    Numeric,
    /// By the bytes of the name, so `10` comes before `2`.
    Text,
    /// By the bytes of the name's first part, without its dashes.
    VersionText,
    /// As a dictionary: punctuation, then digits, then letters of either case.
    Collated,
    /// By number, where milliseconds since 1970 and `YYYYMMDDhhmmssSSS` are on one scale.
    Time,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Marker {
    Up,
    Down,
    /// It counts as the marker only in a file that is known to be this tool's, because prose looks the same.
    LooseUp,
    LooseDown,
    /// For the half in which it stands.
    NoTransaction,
    NoTransactionInFile,
    /// It counts only as the very start of the file.
    NoTransactionOnTop,
    StatementBegin,
    StatementEnd,
    /// From here on the tool would fill in environment variables.
    VariablesOn,
    VariablesOff,
}

/// How the up and the down half may be arranged in one file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Halves {
    UpThenDown,
    EitherOrder,
    /// Pairs, each in that order.
    Pairs,
    /// Any number of each, in any order.
    Any,
}

/// What the tool does to the text before the database sees it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Sql,
    /// `${name}`
    Placeholders,
    /// `{{.name}}` and `{{ template "file" . }}`
    GoTemplate,
    /// Lines are trimmed, and `;;` is a semicolon.
    Evolutions,
}

#[derive(Debug)]
pub struct HistoryTable {
    /// The default names.
    pub names: &'static [&'static str],
    /// The columns that identify it.
    pub columns: &'static [&'static str],
    /// A table of any other name is taken for it if it has those columns, and at most so many in all.
    pub most_columns_if_renamed: usize,
    /// Whether the rows tell the order in which the scripts ran.
    pub is_ordered: bool,
    /// Selects the key, the event, the script's file and its checksum, oldest first. `{table}` is the table, and
    /// any other `{name}` is that column, or NULL where an old version of the tool lacks it.
    ///
    /// The events: `applied`, `failed` and `undone` are about that script; `through` says that all scripts up to it
    /// are applied; `dirty` says that of those before it, and that it has failed.
    pub events: &'static str,
}

const NO_TABLE: HistoryTable =
    HistoryTable { names: &[], columns: &[], most_columns_if_renamed: 0, is_ordered: false, events: "" };

/// A folder of no particular tool. Its markers count in every file.
pub const PLAIN: Tool = Tool {
    name: "pipeline",
    naming: Naming::Numbered,
    file_names: "",
    languages: &[],
    order: Order::Numeric,
    numbers_may_repeat: false,
    needs_numbers: true,
    is_contiguous: false,
    markers: &[(NoTransaction, r"^--\s*(pipeline:)?no-transaction$"), (NoTransactionOnTop, r"^-- no-transaction\b")],
    halves: Halves::Any,
    syntax: Syntax::Sql,
    history: NO_TABLE,
};

pub const TOOLS: [Tool; 12] = [
    Tool {
        name: "flyway",
        naming: Naming::Flyway,
        markers: &[],
        syntax: Syntax::Placeholders,
        history: HistoryTable {
            names: &["flyway_schema_history", "schema_version"],
            columns: &["installed_rank", "version", "success"],
            most_columns_if_renamed: 12,
            is_ordered: true,
            events: "SELECT version, CASE WHEN NOT success THEN 'failed'
                       WHEN {type} = 'DELETE' OR {type} LIKE 'UNDO%' THEN 'undone'
                       WHEN {type} = 'INIT' OR {type} LIKE '%BASELINE' OR {type} LIKE '%STATE_SCRIPT' THEN 'through'
                       ELSE 'applied' END, {script}, {checksum}
                     FROM {table} WHERE COALESCE({type}, '') <> 'SCHEMA' ORDER BY installed_rank",
        },
        ..PLAIN
    },
    Tool {
        name: "dbdeploy",
        markers: &[(Down, r"^--//@UNDO$")],
        history: HistoryTable {
            names: &[],
            columns: &["change_number", "complete_dt"],
            most_columns_if_renamed: 6,
            is_ordered: false,
            events: "SELECT change_number, CASE WHEN complete_dt IS NULL THEN 'failed' ELSE 'applied' END, NULL, NULL
                     FROM {table} ORDER BY change_number",
        },
        ..PLAIN
    },
    Tool {
        name: "goose",
        file_names: r"^\d+_",
        languages: &["Go"],
        markers: &[
            (Up, r"(?i)^--[\s-]*\+goose\s*up[\s-]*$"),
            (Down, r"(?i)^--[\s-]*\+goose\s*down[\s-]*$"),
            (NoTransactionInFile, r"(?i)^--[\s-]*\+goose\s*no transaction[\s-]*$"),
            (StatementBegin, r"(?i)^--[\s-]*\+goose\s*statementbegin[\s-]*$"),
            (StatementEnd, r"(?i)^--[\s-]*\+goose\s*statementend[\s-]*$"),
            (VariablesOn, r"(?i)^--[\s-]*\+goose\s*envsub on[\s-]*$"),
            (VariablesOff, r"(?i)^--[\s-]*\+goose\s*envsub off[\s-]*$"),
        ],
        halves: Halves::UpThenDown,
        history: HistoryTable {
            names: &["goose_db_version"],
            columns: &["id", "version_id", "is_applied"],
            most_columns_if_renamed: 4,
            is_ordered: true,
            events: "SELECT version_id, CASE WHEN is_applied THEN 'applied' ELSE 'undone' END, NULL, NULL
                     FROM {table} WHERE version_id <> 0 ORDER BY id",
        },
        ..PLAIN
    },
    Tool {
        name: "golang-migrate",
        file_names: r"^\d+_.*\.(up|down)\.sql$",
        markers: &[],
        history: HistoryTable {
            names: &["schema_migrations"],
            columns: &["version", "dirty"],
            most_columns_if_renamed: 2,
            is_ordered: false,
            events: "SELECT version, CASE WHEN dirty THEN 'dirty' ELSE 'through' END, NULL, NULL FROM {table}",
        },
        ..PLAIN
    },
    Tool {
        name: "dbmate",
        order: Order::Text,
        markers: &[
            (Up, r"^--\s*migrate:up(\s|$)"),
            (Down, r"^--\s*migrate:down(\s|$)"),
            (NoTransaction, r"^--\s*migrate:(up|down)\s(.*\s)?transaction:false(\s|$)"),
        ],
        halves: Halves::Pairs,
        history: HistoryTable {
            names: &["schema_migrations"],
            columns: &["version"],
            most_columns_if_renamed: 0,
            is_ordered: false,
            events: "SELECT version, 'applied', NULL, NULL FROM {table}",
        },
        ..PLAIN
    },
    Tool {
        name: "sql-migrate",
        needs_numbers: false,
        numbers_may_repeat: true,
        markers: &[
            (Up, r"^-- \+migrate \s*Up(\s|$)"),
            (Down, r"^-- \+migrate \s*Down(\s|$)"),
            (NoTransaction, r"^-- \+migrate \s*(Up|Down)\s(.*\s)?notransaction(\s|$)"),
            (StatementBegin, r"^-- \+migrate \s*StatementBegin(\s|$)"),
            (StatementEnd, r"^-- \+migrate \s*StatementEnd(\s|$)"),
        ],
        history: HistoryTable {
            names: &["gorp_migrations"],
            columns: &["id", "applied_at"],
            most_columns_if_renamed: 2,
            is_ordered: false,
            events: "SELECT id, 'applied', NULL, NULL FROM {table}",
        },
        ..PLAIN
    },
    Tool {
        name: "sqlx",
        file_names: r"^\d+_",
        markers: &[],
        history: HistoryTable {
            names: &["_sqlx_migrations"],
            columns: &["version", "description", "checksum", "success"],
            most_columns_if_renamed: 6,
            is_ordered: false,
            events: "SELECT version, CASE WHEN success THEN 'applied' ELSE 'failed' END, NULL, NULL FROM {table}",
        },
        ..PLAIN
    },
    Tool {
        name: "diesel",
        naming: Naming::Folder("up.sql"),
        order: Order::VersionText,
        markers: &[],
        history: HistoryTable {
            names: &["__diesel_schema_migrations"],
            columns: &["version"],
            most_columns_if_renamed: 0,
            is_ordered: false,
            events: "SELECT version, 'applied', NULL, NULL FROM {table}",
        },
        ..PLAIN
    },
    Tool {
        name: "prisma",
        naming: Naming::Folder("migration.sql"),
        order: Order::Collated,
        numbers_may_repeat: true,
        markers: &[],
        history: HistoryTable {
            names: &["_prisma_migrations"],
            columns: &["migration_name", "finished_at"],
            most_columns_if_renamed: 8,
            is_ordered: false,
            events: "SELECT migration_name, CASE WHEN finished_at IS NULL THEN 'failed' ELSE 'applied' END, NULL, NULL
                     FROM {table} WHERE {rolled_back_at} IS NULL ORDER BY finished_at IS NULL",
        },
        ..PLAIN
    },
    Tool {
        name: "tern",
        file_names: r"^\d+_.+\.sql$",
        is_contiguous: true,
        markers: &[(Down, r"---- create above / drop below ----"), (NoTransaction, r"^---- tern: disable-tx ----$")],
        halves: Halves::UpThenDown,
        syntax: Syntax::GoTemplate,
        history: HistoryTable {
            names: &["schema_version"],
            columns: &["version"],
            most_columns_if_renamed: 0,
            is_ordered: false,
            events: "SELECT version, 'through', NULL, NULL FROM {table} WHERE version <> 0",
        },
        ..PLAIN
    },
    Tool {
        name: "play",
        file_names: r"^\d+\.sql$",
        is_contiguous: true,
        markers: &[(Up, r"^(#|--).*!Ups"), (Down, r"^(#|--).*!Downs")],
        syntax: Syntax::Evolutions,
        history: HistoryTable {
            names: &["play_evolutions"],
            columns: &["id", "hash", "state"],
            most_columns_if_renamed: 0,
            is_ordered: false,
            events: "SELECT id, CASE WHEN state = 'applied' THEN 'applied' ELSE 'failed' END, NULL, NULL FROM {table}",
        },
        ..PLAIN
    },
    Tool {
        name: "node-pg-migrate",
        languages: &["JavaScript", "TypeScript"],
        order: Order::Time,
        numbers_may_repeat: true,
        markers: &[
            (Up, r"(?i)^--[\s-]*up\s+migration\W*$"),
            (Down, r"(?i)^--[\s-]*down\s+migration\W*$"),
            (LooseUp, r"(?i)^--[\s-]*up\s+migration"),
            (LooseDown, r"(?i)^--[\s-]*down\s+migration"),
        ],
        halves: Halves::EitherOrder,
        history: HistoryTable {
            names: &["pgmigrations"],
            columns: &["id", "name", "run_on"],
            most_columns_if_renamed: 3,
            is_ordered: true,
            events: "SELECT name, 'applied', NULL, NULL FROM {table} ORDER BY id",
        },
        ..PLAIN
    },
];

/// The history tables of tools that run SQL files and whose rows are not read.
pub const UNREAD_TABLES: [&str; 2] = ["databasechangelog", "__drizzle_migrations"];

/// A comment whose letters start like this is a misspelt or misplaced marker of an undo.
pub const MISSPELT_DOWN: [&str; 7] =
    ["@undo", "+goosedown", "+migratedown", "+migdown", "migrate:down", "!downs", "createabovedropbelow"];

/// A comment of only these letters may introduce an undo, in a tool that is not known here.
pub const POSSIBLE_DOWN: [&str; 11] = [
    "down",
    "downs",
    "@down",
    "undo",
    "rollback",
    "revert",
    "downgrade",
    "goosedown",
    "migratedown",
    "migrationdown",
    "downmigration",
];

impl PartialEq for Tool {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Tool {
    pub fn named(name: &str) -> Option<&'static Self> {
        TOOLS.iter().find(|tool| tool.name == name)
    }

    /// Tells the numbered files that it reads from those that it ignores.
    pub fn file_filter(&self) -> impl Fn(&str) -> bool {
        let regex = compile(&[self.file_names]);
        move |name| regex.is_match(name)
    }

    pub fn has(&self, marker: Marker) -> bool {
        self.markers.iter().any(|(own, _)| *own == marker)
    }
}

fn compile(patterns: &[&str]) -> meta::Regex {
    let regex = meta::Regex::builder()
        .syntax(syntax::Config::new().unicode(false).utf8(false))
        .configure(meta::Config::new().match_kind(MatchKind::All).utf8_empty(false))
        .build_many(patterns);
    regex.expect("the table's patterns are valid")
}

/// Every marker that the comment is, in the order of the table.
pub fn markers_in(comment: &str) -> Vec<(&'static Tool, Marker)> {
    type Meanings = Vec<(&'static Tool, Marker)>;
    static PATTERNS: LazyLock<(meta::Regex, Meanings)> = LazyLock::new(|| {
        let tools = TOOLS.iter().chain([&PLAIN]);
        let (patterns, meanings): (Vec<&str>, Meanings) =
            tools.flat_map(|tool| tool.markers.iter().map(move |(marker, text)| (*text, (tool, *marker)))).unzip();
        (compile(&patterns), meanings)
    });
    let (regex, meanings) = &*PATTERNS;
    let mut found = PatternSet::new(meanings.len());
    regex.which_overlapping_matches(&Input::new(comment.trim()), &mut found);
    found.iter().map(|pattern| meanings[pattern.as_usize()]).collect()
}
