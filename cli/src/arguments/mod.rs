//! The command line, as `--help` shows it.

mod access;
mod admin;
mod artifacts;
mod breaks;
mod config;
mod db;
mod environments;
mod language;
mod overview;
mod processes;
mod runs;
mod setup;
mod steps;
mod topology;
mod triggers;

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use pipeline_core::ids::RunName;
use pipeline_core::language::DEFAULT_FILE;

pub use self::access::{Grant, Login, Scope, Secret, Token, User};
pub use self::admin::{Admin, Retention};
pub use self::artifacts::Artifact;
pub use self::breaks::{Break, Notify, Report, Tests};
pub use self::config::{Config, SettingsPlace};
pub use self::db::{Database, Db, MigrationTarget};
pub use self::environments::{Decision, Env, EnvRules, Rollback};
pub use self::language::{Graph, Notation, Simulation, Vendor};
pub use self::overview::{Radiator, RunnerAction, Share};
pub use self::processes::{Installation, Runner, Server};
pub use self::runs::{Add, Logs, Run, RunOptions, Trigger};
pub use self::setup::{Doctor, Init, Schema};
pub use self::steps::{Apply, Compile, Features, FleetFile, Hosts, Puppet, PuppetCode};
pub use self::topology::{Deployment, Topology};
pub use self::triggers::{Forge, GithubApp, Hook};

const AFTER_HELP: &str = "\
To begin, in a repository: `pipeline init`, then `pipeline run`. For a team: `pipeline server`, `pipeline add`, `pipeline trigger`.

Commands that talk to a server read PIPELINE_URL and PIPELINE_TOKEN, or else what `pipeline login` saved.

Exit codes: 0 passed or done; 1 the run or the check did not pass; 2 a bad call, an invalid pipeline file, a refusal by the server, or no server.";

/// A build-pipeline server, its runner and its command line.
#[derive(Parser)]
#[command(name = "pipeline", version, after_help = AFTER_HELP, max_term_width = 100)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Look at a repository and write a pipeline file for it
    Init(Init),
    /// Check the server, the token and the outside tools
    Doctor(Doctor),
    /// Start the server
    Server(Server),
    /// Take stages from a server and run them on this machine
    Runner(Runner),
    /// Check pipeline files and report every problem
    Validate {
        /// The pipeline files
        #[arg(default_value = DEFAULT_FILE, value_name = "FILE")]
        files: Vec<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Print the stages of a pipeline file, with fragments, templates and matrices expanded
    Graph(Graph),
    /// Copy the libraries and recipes that a pipeline file names into its repository
    Vendor(Vendor),
    /// Run a pipeline here, on a copy of the working tree, with no server
    Run(Run),
    /// Register a pipeline with the server, or replace it
    Add(Add),
    /// Start a run, and print its name
    Trigger(Trigger),
    /// Show all pipelines, one pipeline's runs, or one run
    Status {
        /// A pipeline, or a run such as shop/42
        #[arg(value_name = "NAME[/N]")]
        what: Option<String>,
        /// Only the runs of this branch or ref
        #[arg(long = "ref", value_name = "REF", requires = "what")]
        git_ref: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Print a stage's log
    Logs(Logs),
    /// Fetch what a run has built, trace it, and verify its provenance
    #[command(subcommand)]
    Artifact(Artifact),
    /// Stop a run; its `when: always` stages still run
    Cancel {
        /// The run, such as shop/42
        #[arg(value_name = "NAME/N")]
        run: RunName,
        /// Stop the `when: always` stages too
        #[arg(long)]
        force: bool,
        /// Return once the run has ended
        #[arg(long)]
        wait: bool,
    },
    /// Run one stage again with the same artifacts, then what follows it
    Retry {
        /// The run, such as shop/42
        #[arg(value_name = "NAME/N")]
        run: RunName,
        /// The stage
        stage: String,
        /// Show progress until the run ends, and exit with 1 unless it passes
        #[arg(long)]
        wait: bool,
    },
    /// Start a manual stage of a run
    Start {
        /// The run, such as shop/42
        #[arg(value_name = "NAME/N")]
        run: RunName,
        /// The stage
        stage: String,
        /// Show progress until the run ends, and exit with 1 unless it passes
        #[arg(long)]
        wait: bool,
    },
    /// Show or set how long a pipeline's logs and artifacts are kept
    Retention(Retention),
    /// Keep a run's logs and artifacts, whatever retention says
    Pin {
        /// The run, such as shop/42
        #[arg(value_name = "NAME/N")]
        run: RunName,
    },
    /// Let a pinned run expire again
    Unpin {
        /// The run, such as shop/42
        #[arg(value_name = "NAME/N")]
        run: RunName,
    },
    /// Show what an approval would let out: commits, artifacts and pending migrations
    Review {
        /// The run, such as shop/42
        #[arg(value_name = "NAME/N")]
        run: RunName,
        /// The stage [default: the one that waits]
        stage: Option<String>,
        /// First wait until the run has reached the gate
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Let a stage through its gate, or a run from a fork go on
    Approve(Decision),
    /// Turn a stage away at its gate
    Reject(Decision),
    /// Make environments, see what is deployed where, freeze and roll back
    #[command(subcommand)]
    Env(Env),
    /// Explain and compare layered settings
    #[command(subcommand)]
    Config(Config),
    /// Migrate a database
    #[command(subcommand)]
    Db(Db),
    /// See what is broken and by whom, claim it, or override a stopped line
    #[command(subcommand)]
    Break(Break),
    /// Show test results, list flaky tests, and quarantine them
    #[command(subcommand)]
    Tests(Tests),
    /// Read a report here, with no server
    #[command(subcommand)]
    Report(Report),
    /// Check the channels that tell of breaks
    #[command(subcommand)]
    Notify(Notify),
    /// Stop all triggers of a pipeline; its runs under way go on
    Pause {
        /// The pipeline
        name: String,
    },
    /// Let a paused pipeline take triggers again, and build what was pushed meanwhile
    Resume {
        /// The pipeline
        name: String,
    },
    /// Remove a pipeline with its runs and secrets
    Remove {
        /// The pipeline
        name: String,
        /// Go on although it has runs
        #[arg(long)]
        yes: bool,
    },
    /// Print a post-receive hook, or with --json the secret and the URL for each forge
    Hook(Hook),
    /// Show what each webhook started, or why it started nothing
    Deliveries {
        /// The pipeline
        name: String,
        #[command(flatten)]
        format: Format,
    },
    /// Show or set where a pipeline's commit statuses go
    Forge(Forge),
    /// Check Puppet code, or apply it to a fleet
    #[command(subcommand)]
    Puppet(Puppet),
    /// Plan, make, list, enter and destroy fleets of hosts
    #[command(subcommand)]
    Hosts(Hosts),
    /// Check, deploy and change an application of many components, from a Roboconf model
    #[command(subcommand)]
    Topology(Topology),
    /// Run Cucumber or behave against a fleet
    Features(Features),
    /// A built-in step, as a runner starts it
    #[command(name = pipeline_core::protocol::step_socket::STEP_ARGUMENT, hide = true)]
    Step { step: String },
    /// List the server's runners, drain or remove one
    Runners {
        #[command(subcommand)]
        action: Option<RunnerAction>,
        #[command(flatten)]
        format: Format,
    },
    /// Show what runs and what waits, and why
    Queue {
        /// Only how many wait for each set of labels, for an autoscaler
        #[arg(long)]
        depth: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Show or set a pipeline's priority, and how many of its stages may run at once
    Share(Share),
    /// Back up, restore, verify, prune or move an installation
    #[command(subcommand)]
    Admin(Admin),
    /// Show every pipeline as red or green, and keep that up to date
    Radiator(Radiator),
    /// Trace a commit to its environments, or a run back to its commits
    Stream {
        /// A commit, or a run
        #[arg(value_name = "COMMIT|NAME/N")]
        what: String,
        /// With a run: list the commits since the deployment before it there
        #[arg(long, short, value_name = "ENV")]
        environment: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Show build times, pass rate, slow stages, flaky tests and the DORA figures
    Insights {
        /// The pipeline [default: all]
        name: Option<String>,
        /// How far to look back
        #[arg(long, value_name = "N", default_value_t = 30)]
        days: u32,
        #[command(flatten)]
        format: Format,
    },
    /// Make, list and revoke tokens
    #[command(subcommand)]
    Token(Token),
    /// Manage the people who log in
    #[command(subcommand)]
    User(User),
    /// Set and remove secrets; their values cannot be read back
    #[command(subcommand)]
    Secret(Secret),
    /// Show who did what, newest first
    Audit {
        /// How many entries to show
        #[arg(long, value_name = "N", default_value_t = 50)]
        limit: usize,
        /// Start below the entry with this id
        #[arg(long, value_name = "ID")]
        before: Option<i64>,
        #[command(flatten)]
        format: Format,
    },
    /// Save a server's address and a token for later commands
    Login(Login),
    /// Forget what `login` saved
    Logout,
    /// Print a JSON Schema for editors, or the OpenAPI document
    Schema {
        /// What it describes
        #[arg(value_enum, default_value_t)]
        of: Schema,
        /// It is JSON in any case
        #[arg(long)]
        json: bool,
    },
    /// Print a script with which a shell completes these commands
    Completions {
        /// The shell that is to read it
        shell: clap_complete::Shell,
    },
    /// Write a man page for each command
    Man {
        /// The folder for the pages
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
}

#[derive(Args, Clone, Copy)]
pub struct Format {
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.into(), value.into())).ok_or("write it as KEY=value")
}

#[test]
fn every_command_and_every_argument_says_what_it_is() {
    fn check(command: &clap::Command) {
        assert!(command.get_about().is_some(), "{command}");
        command.get_arguments().for_each(|argument| assert!(argument.get_help().is_some(), "{command} {argument:?}"));
        command.get_subcommands().filter(|command| !command.is_hide_set()).for_each(check);
    }
    let command = <Arguments as clap::CommandFactory>::command();
    check(&command);
    command.debug_assert();
}
