//! The arguments of the commands that add a pipeline, start a run or read its log.

use std::path::PathBuf;

use clap::Args;
use pipeline_core::ids::RunName;
use pipeline_core::language::DEFAULT_FILE;

use super::{Format, key_and_value};

/// What `run` and `trigger` can both be told.
#[derive(Args)]
pub struct RunOptions {
    /// Set a parameter or a setting of the pipeline; may be repeated
    #[arg(long = "param", value_name = "K=V", value_parser = key_and_value)]
    pub params: Vec<(String, String)>,
    /// Run only this stage and what it needs
    #[arg(long, value_name = "STAGE")]
    pub to: Option<String>,
    /// Run also the stages that could be reused, or that `paths` would skip
    #[arg(long)]
    pub no_reuse: bool,
    /// Show the stages' logs as they are written
    #[arg(long, short)]
    pub verbose: bool,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Run {
    /// The pipeline file
    #[arg(default_value = DEFAULT_FILE)]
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
    pub simulation: super::Simulation,
    #[command(flatten)]
    pub choices: RunOptions,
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
    pub app: super::GithubApp,
    /// The root of GitHub's API [default: from the source's address]
    #[arg(long, value_name = "URL", requires = "app_id")]
    pub api: Option<String>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Trigger {
    /// The pipeline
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
    pub choices: RunOptions,
}

#[derive(Args)]
pub struct Logs {
    /// The run, such as shop/42
    #[arg(value_name = "NAME/N")]
    pub run: RunName,
    /// The stage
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
