//! The arguments of `db`.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::Format;

#[derive(Subcommand)]
pub enum Db {
    /// Show each script and whether the database has it; exit with 1 if one is edited or half-applied
    Status(Database),
    /// Print the SQL that `migrate` would run, and flag what is destructive or blocks writes
    Plan {
        #[command(flatten)]
        database: Database,
        #[command(flatten)]
        forwards: MigrationTarget,
        /// The SQL of `rollback` instead
        #[arg(long, conflicts_with = "rehearse")]
        undo: bool,
    },
    /// Apply the pending scripts
    Migrate {
        #[command(flatten)]
        database: Database,
        #[command(flatten)]
        forwards: MigrationTarget,
    },
    /// Undo the script that was applied last, or all that follow one
    Rollback {
        #[command(flatten)]
        database: Database,
        /// The last script to keep; 0 for none
        #[arg(long, value_name = "NUMBER")]
        to: Option<String>,
    },
    /// Record the scripts that another tool's history table shows as applied; exit with 1 if it shows one as failed
    Adopt {
        #[command(flatten)]
        database: Database,
        /// The other tool's table [default: the only one, in any schema]
        #[arg(long, value_name = "TABLE")]
        from: Option<String>,
        /// Only show what would be recorded
        #[arg(long)]
        dry_run: bool,
    },
    /// Record scripts as applied without running them
    Baseline {
        #[command(flatten)]
        database: Database,
        /// The last script that the database has; 0 for none [default: all]
        #[arg(long, value_name = "NUMBER")]
        to: Option<String>,
    },
    /// Say what has become of a half-applied script, or accept an edited one
    Resolve {
        /// Its number or its file's name
        script: String,
        /// The database has all of it
        #[arg(long, required_unless_present = "pending")]
        applied: bool,
        /// The database has none of it
        #[arg(long, conflicts_with = "applied")]
        pending: bool,
        /// It was applied after a script that comes after it
        #[arg(long, conflicts_with = "pending")]
        late: bool,
        #[command(flatten)]
        database: Database,
    },
}

#[derive(Args)]
pub struct Database {
    /// sqlite://FILE, postgres://… or mysql://…
    #[arg(long, env = "DATABASE_URL", hide_env_values = true)]
    pub url: String,
    /// The folder of the scripts
    #[arg(long, value_name = "DIR")]
    pub path: PathBuf,
    /// The tool whose layout the folder has [default: told from the names and the markers]
    #[arg(long, value_name = "NAME", value_parser = pipeline_core::definition::built_in::MIGRATION_TOOLS)]
    pub tool: Option<String>,
    /// The value of a placeholder in Flyway's or tern's scripts; may be repeated
    #[arg(long = "placeholder", value_name = "NAME=VALUE", value_parser = placeholder)]
    pub placeholders: Vec<(String, String)>,
    /// Leave placeholders in the scripts as they are
    #[arg(long, conflicts_with = "placeholders")]
    pub no_placeholders: bool,
    /// How long a statement may wait for a lock, such as 5s [default: no limit]
    #[arg(long, value_name = "TIME")]
    pub lock_timeout: Option<String>,
    /// How often to try again after that [default: 4]
    #[arg(long, value_name = "N", requires = "lock_timeout", value_parser = clap::value_parser!(u32).range(..=100))]
    pub lock_retries: Option<u32>,
    /// What ends a statement [default: ;]
    #[arg(long, value_name = "TEXT")]
    pub delimiter: Option<String>,
    /// Whether it ends a line or is one [default: normal]
    #[arg(long, value_name = "TYPE", value_parser = ["normal", "row"])]
    pub delimiter_type: Option<String>,
    /// The table of the record [default: pipeline_migrations]
    #[arg(long, value_name = "NAME")]
    pub table: Option<String>,
    /// dbdeploy's table [default: changelog, if it is there]
    #[arg(long, value_name = "NAME")]
    pub changelog: Option<String>,
    /// The set in a table of dbdeploy 2 [default: Main]
    #[arg(long, value_name = "NAME")]
    pub delta_set: Option<String>,
    #[command(flatten)]
    pub format: Format,
}

fn placeholder(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("write it as NAME=VALUE")
}

#[derive(Args, Default)]
pub struct MigrationTarget {
    /// Stop after this script
    #[arg(long, value_name = "NUMBER")]
    pub to: Option<String>,
    /// Apply a script although a higher number has been applied
    #[arg(long, alias = "out-of-order")]
    pub allow_late: bool,
    /// First run each script up, down and up again on a scratch database
    #[arg(long)]
    pub rehearse: bool,
    /// The server on which to make that [default: the same]
    #[arg(long, value_name = "URL", requires = "rehearse")]
    pub scratch_url: Option<String>,
}
