//! The arguments of `env`, `config` and `db`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use pipeline_core::ids::RunName;

use super::{Format, key_and_value};

#[derive(Subcommand)]
pub enum Env {
    /// Make an environment, or let further pipelines deploy to one
    Create(EnvRules),
    /// Change its rules; each flag replaces what it had, and `--branch ''` empties that list
    Set(EnvRules),
    /// Show what is deployed in each
    List(Format),
    /// Show one's rules, what is in it, what waits for it, and its history
    Show {
        /// The environment
        name: String,
        /// How much of the history
        #[arg(long, value_name = "N", default_value_t = 10)]
        limit: usize,
        #[command(flatten)]
        format: Format,
    },
    /// Deploy an earlier run's own artifacts and settings again
    Rollback(Rollback),
    /// Hold all new deployments
    Freeze {
        /// The environment
        name: String,
        /// Why; it is shown with it, and goes into the audit log
        #[arg(long, short = 'm', value_name = "TEXT")]
        reason: Option<String>,
    },
    /// Let deployments go on
    Unfreeze {
        /// The environment
        name: String,
    },
    /// Remove an environment with its secrets and history
    Remove {
        /// The environment
        name: String,
        /// Go on although it has a history
        #[arg(long)]
        yes: bool,
    },
}

#[derive(Args)]
pub struct EnvRules {
    /// The environment
    pub name: String,
    /// A pipeline that may deploy to it; may be repeated
    #[arg(long = "pipeline", value_name = "NAME", value_delimiter = ',')]
    pub pipelines: Option<Vec<String>>,
    /// Take only this branch or pattern; may be repeated [default: any ref]
    #[arg(long = "branch", value_name = "PATTERN")]
    pub branches: Option<Vec<String>>,
    /// Take only this tag or pattern, besides those branches; may be repeated
    #[arg(long = "tag", value_name = "PATTERN")]
    pub tags: Option<Vec<String>>,
    /// Hold each run until someone approves it
    #[arg(long)]
    pub approval: bool,
    /// Take the gate away
    #[arg(long, conflicts_with_all = ["approval", "approvers", "not_author"])]
    pub no_approval: bool,
    /// Only this user or token may approve; may be repeated [default: any operator of the pipeline]
    #[arg(long = "approver", value_name = "NAME", value_delimiter = ',')]
    pub approvers: Option<Vec<String>>,
    /// Nobody may approve a run that they triggered, or that holds a commit of theirs
    #[arg(long)]
    pub not_author: bool,
    /// Take --not-author back
    #[arg(long, conflicts_with = "not_author")]
    pub allow_author: bool,
    /// Only runners with this label deploy to it; may be repeated
    #[arg(long, value_name = "LABEL", value_delimiter = ',')]
    pub runs_on: Option<Vec<String>>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Rollback {
    /// The environment
    pub name: String,
    /// The run to go back to [default: the one that was there before]
    #[arg(long, value_name = "[NAME/]N")]
    pub to: Option<String>,
    /// Needed if several pipelines deploy there
    #[arg(long, value_name = "NAME")]
    pub pipeline: Option<String>,
    /// Also undo the migrations that came after that run
    #[arg(long)]
    pub undo_migrations: bool,
    /// Go through a freeze
    #[arg(long)]
    pub force: bool,
    /// Why; it is shown with it, and goes into the audit log
    #[arg(long, short = 'm', value_name = "TEXT")]
    pub reason: Option<String>,
    /// Show progress until the run ends, and exit with 1 unless it passes
    #[arg(long)]
    pub wait: bool,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Decision {
    /// The run, such as shop/42
    #[arg(value_name = "NAME/N")]
    pub run: RunName,
    /// The stage that waits; needed if there are several
    pub stage: Option<String>,
    /// Why; it is kept with the run
    #[arg(long, short = 'm', value_name = "TEXT")]
    pub reason: Option<String>,
    /// Show progress until the run ends, and exit with 1 unless it passes
    #[arg(long)]
    pub wait: bool,
}

#[derive(Subcommand)]
pub enum Config {
    /// Show each setting, the layer that it comes from, and what it hides
    Explain {
        /// Only this setting, or those below it
        key: Option<String>,
        /// The environment whose settings count
        #[arg(long, short, alias = "env", value_name = "ENV")]
        environment: Option<String>,
        /// Ask the server what a stage of this run was given
        #[arg(long, value_name = "NAME/N", requires = "stage", conflicts_with_all = ["environment", "file", "path", "application", "params"])]
        run: Option<RunName>,
        /// As this stage gets them
        #[arg(long, value_name = "STAGE")]
        stage: Option<String>,
        #[command(flatten)]
        place: SettingsPlace,
        #[command(flatten)]
        format: Format,
    },
    /// Show the settings in which two environments differ
    Diff {
        /// One environment
        #[arg(value_name = "ENV")]
        first: String,
        /// The one to compare it with
        #[arg(value_name = "OTHER")]
        second: String,
        #[command(flatten)]
        place: SettingsPlace,
        #[command(flatten)]
        format: Format,
    },
    /// Print a template with the settings filled in; secrets come from variables of their names
    Render {
        /// The file with `${name}` placeholders
        template: PathBuf,
        /// The environment whose settings count
        #[arg(long, short, alias = "env", value_name = "ENV")]
        environment: Option<String>,
        #[command(flatten)]
        place: SettingsPlace,
    },
}

#[derive(Args)]
pub struct SettingsPlace {
    /// The pipeline file that declares the settings [default: .pipeline.yml or pipeline.yml]
    #[arg(long, short, value_name = "FILE")]
    pub file: Option<PathBuf>,
    /// The folder of the layers, in place of a pipeline file
    #[arg(long, value_name = "DIR", conflicts_with = "file")]
    pub path: Option<PathBuf>,
    /// Whose settings [default: as the pipeline file says, else the pipeline's name]
    #[arg(long, alias = "app", value_name = "NAME")]
    pub application: Option<String>,
    /// Add this host's layer
    #[arg(long, value_name = "NAME")]
    pub host: Option<String>,
    /// As a run's parameter, above all layers; may be repeated
    #[arg(long = "param", value_name = "K=V", value_parser = key_and_value)]
    pub params: Vec<(String, String)>,
    /// Add your own file, as `pipeline run` does
    #[arg(long)]
    pub local: bool,
}

#[derive(Subcommand)]
pub enum Db {
    /// Show each script and whether the database has it; exit with 1 if one is edited or half-applied
    Status(Database),
    /// Print the SQL that `migrate` would run, and flag what is destructive
    Plan {
        #[command(flatten)]
        database: Database,
        #[command(flatten)]
        forwards: Forwards,
        /// The SQL of `rollback` instead
        #[arg(long, conflicts_with = "rehearse")]
        undo: bool,
    },
    /// Apply the pending scripts
    Migrate {
        #[command(flatten)]
        database: Database,
        #[command(flatten)]
        forwards: Forwards,
    },
    /// Undo the last script, or all that follow one
    Rollback {
        #[command(flatten)]
        database: Database,
        /// The last script to keep; 0 for none
        #[arg(long, value_name = "NUMBER")]
        to: Option<String>,
    },
    /// Adopt a database: record scripts as applied without running them
    Baseline {
        #[command(flatten)]
        database: Database,
        /// The last script that it has [default: all]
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

#[derive(Args, Default)]
pub struct Forwards {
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
