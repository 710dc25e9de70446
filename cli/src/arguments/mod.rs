//! The command line, as `--help` shows it.

mod access;
mod admin;
mod artifacts;
mod breaks;
mod language;
mod overview;
mod production;
mod steps;
mod topology;
mod triggers;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use pipeline_core::ids::RunName;

pub use self::access::{Grant, Login, Scope, Secret, Token, User};

pub use self::admin::Admin;
pub use self::artifacts::Artifact;
pub use self::breaks::{Break, Notify, Report, Tests};
pub use self::language::{Graph, Notation, Vendor};
pub use self::overview::{Radiator, RunnerAction, Share};
pub use self::production::{Config, Database, Db, Decision, Env, EnvRules, Forwards, Rollback, SettingsPlace};
pub use self::steps::{Apply, Features, FleetFile, Hosts, Puppet};

pub use self::topology::{Deployment, Topology};
pub use self::triggers::{Forge, Hook};

const AFTER_HELP: &str = "\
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
    /// Start the server
    Server(Server),
    /// Take stages from a server and run them on this machine
    Runner(Runner),
    /// Check pipeline files and report every problem
    Validate {
        #[arg(required = true, value_name = "FILE")]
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
        #[arg(value_name = "NAME/N")]
        run: RunName,
        stage: String,
        /// Show progress until the run ends, and exit with 1 unless it passes
        #[arg(long)]
        wait: bool,
    },
    /// Show what an approval would let out: commits, artifacts and pending migrations
    Review {
        #[arg(value_name = "NAME/N")]
        run: RunName,
        /// [default: the stage that waits]
        stage: Option<String>,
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
    Pause { name: String },
    /// Let a paused pipeline take triggers again, and build what was pushed meanwhile
    Resume { name: String },
    /// Remove a pipeline with its runs and secrets
    Remove {
        name: String,
        /// Go on although it has runs
        #[arg(long)]
        yes: bool,
    },
    /// Print a post-receive hook, or with --json the secret and the URL for each forge
    Hook(Hook),
    /// Show what each webhook started, or why it started nothing
    Deliveries {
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
    #[command(name = pipeline_core::desk::STEP_ARGUMENT, hide = true)]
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
    /// Move an installation
    #[command(subcommand)]
    Admin(Admin),
    /// Show every pipeline as red or green, and keep that up to date
    Radiator(Radiator),
    /// Trace a commit to its environments, or a run back to its commits
    Stream {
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
        /// [default: all pipelines]
        name: Option<String>,
        #[arg(long, value_name = "N", default_value_t = 30)]
        days: u32,
        #[command(flatten)]
        format: Format,
    },
    /// Make, list and revoke tokens
    #[command(subcommand)]
    Token(Token),
    /// Manage the people who log in with a password
    #[command(subcommand)]
    User(User),
    /// Set and remove secrets; their values cannot be read back
    #[command(subcommand)]
    Secret(Secret),
    /// Show who did what, newest first
    Audit {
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
}

#[derive(Args, Clone, Copy)]
pub struct Format {
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Server {
    /// The folder for the database, logs, artifacts and mirrors [default: pipeline-data]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// The address and port to listen on [default: 127.0.0.1:8153]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<String>,
    /// A postgres:// or sqlite:// URL [default: SQLite in the data folder]
    #[arg(long, value_name = "URL", env = "PIPELINE_DATABASE", hide_env_values = true)]
    pub database: Option<String>,
    /// s3://BUCKET/PREFIX or a folder, for logs and artifacts [default: in the data folder]
    #[arg(long, value_name = "PLACE", env = "PIPELINE_BLOBS")]
    pub blobs: Option<String>,
    /// Add the pipeline files in this folder at start
    #[arg(long, value_name = "DIR")]
    pub pipelines: Option<PathBuf>,
    /// How many stages the built-in runner takes at once; 0 turns it off [default: the number of
    /// cores and at least 4, but 0 when listening beyond loopback]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=1024))]
    pub local_slots: Option<u32>,
    /// Let pipeline files have messages posted to this HOST, HOST:PORT or *.DOMAIN; may be repeated
    #[arg(long, value_name = "HOST", value_parser = host)]
    pub notify_allow: Vec<String>,
    /// A TOML file with these and further settings; flags win over it
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

#[derive(Args)]
pub struct Runner {
    /// The name shown in logs and pages [default: the host's name]
    #[arg(long)]
    pub name: Option<String>,
    /// Offer this label to `runs_on`; may be repeated
    #[arg(long = "label", value_name = "LABEL", value_delimiter = ',')]
    pub labels: Vec<String>,
    /// How many stages to run at once [default: the number of cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    pub slots: Option<u32>,
    /// The folder for workspaces [default: under ~/.local/state/pipeline]
    #[arg(long, value_name = "DIR")]
    pub work: Option<PathBuf>,
    /// Take only stages that have an `image`
    #[arg(long)]
    pub containers_only: bool,
    /// Run one stage, then exit
    #[arg(long)]
    pub once: bool,
    /// How long a stage's processes get between TERM and KILL
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = humantime::parse_duration)]
    pub grace: Duration,
}

/// What `run` and `trigger` can both be told.
#[derive(Args)]
pub struct Choices {
    /// Set a parameter or a setting of the pipeline; may be repeated
    #[arg(long = "param", value_name = "K=V", value_parser = key_and_value)]
    pub params: Vec<(String, String)>,
    /// Run only this stage and what it needs
    #[arg(long, value_name = "STAGE")]
    pub to: Option<String>,
    /// Run also the stages that could be reused
    #[arg(long)]
    pub no_reuse: bool,
    /// Show the stages' logs as they are written
    #[arg(long, short)]
    pub verbose: bool,
    #[command(flatten)]
    pub format: Format,
}

fn host(text: &str) -> Result<String, &'static str> {
    if text.is_empty() || text.contains(['/', ' ']) { Err("give a host, not a URL") } else { Ok(text.into()) }
}

fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.into(), value.into())).ok_or("write it as KEY=value")
}

#[derive(Args)]
pub struct Run {
    pub file: PathBuf,
    /// Keep each artifact in a folder of its name under this one
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Your own settings, above all layers [default: local.properties or local.yml among them]
    #[arg(long, value_name = "FILE")]
    pub settings: Option<PathBuf>,
    /// Run this stage although it needs an approval; may be repeated
    #[arg(long, value_name = "STAGE")]
    pub approve: Vec<String>,
    #[command(flatten)]
    pub choices: Choices,
}

#[derive(Args)]
pub struct Add {
    /// A pipeline file, which the server keeps as it is now
    #[arg(required_unless_present = "repo", conflicts_with_all = ["repo", "path"])]
    pub file: Option<PathBuf>,
    /// A repository whose pipeline file is read at each run's commit
    #[arg(long, value_name = "URL")]
    pub repo: Option<String>,
    /// The file in that repository [default: .pipeline.yml]
    #[arg(long = "file", value_name = "PATH", requires = "repo")]
    pub path: Option<String>,
    /// Let that repository take over a pipeline of the same name from another source
    #[arg(long, requires = "repo")]
    pub replace: bool,
    /// A private key with which the server fetches over SSH
    #[arg(long, value_name = "FILE")]
    pub ssh_key: Option<PathBuf>,
    /// The SSH host's keys [default: those that the server's user knows]
    #[arg(long, value_name = "FILE")]
    pub known_hosts: Option<PathBuf>,
    /// A token with which the server fetches over HTTP
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Trigger {
    pub name: String,
    /// The branch, tag or commit to build [default: the source's first or default branch]
    #[arg(long = "ref", value_name = "REF")]
    pub git_ref: Option<String>,
    /// Show progress until the run ends, and exit with 1 unless it passes
    #[arg(long)]
    pub wait: bool,
    /// Triggers with the same key make one run, however often they are sent
    #[arg(long, value_name = "KEY")]
    pub idempotency_key: Option<String>,
    #[command(flatten)]
    pub choices: Choices,
}

#[derive(Args)]
pub struct Logs {
    #[arg(value_name = "NAME/N")]
    pub run: RunName,
    pub stage: String,
    /// Keep printing until the stage ends
    #[arg(long, short)]
    pub follow: bool,
    /// An earlier attempt [default: the latest]
    #[arg(long, value_name = "N")]
    pub attempt: Option<u32>,
    /// Start each line with its time
    #[arg(long, short)]
    pub timestamps: bool,
    /// Print one JSON object for each record
    #[arg(long)]
    pub json: bool,
}
