//! The arguments of `graph` and `vendor`.

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};
use pipeline_core::definition::TriggerEvent;
use pipeline_core::language::DEFAULT_FILE;

use super::{Format, key_and_value};

#[derive(Args)]
pub struct Graph {
    /// The pipeline file
    #[arg(default_value = DEFAULT_FILE)]
    pub file: PathBuf,
    /// How to write it
    #[arg(long = "format", value_enum, default_value = "text", conflicts_with = "json")]
    pub notation: Notation,
    /// Only this stage and what it needs
    #[arg(long, value_name = "STAGE")]
    pub to: Option<String>,
    /// Set a parameter, and show which stages would run; may be repeated
    #[arg(long = "param", value_name = "K=V", value_parser = key_and_value)]
    pub params: Vec<(String, String)>,
    #[command(flatten)]
    pub simulation: Simulation,
    #[command(flatten)]
    pub format: Format,
}

/// The run that `graph` shows, or that `run` stands for.
#[derive(Args)]
pub struct Simulation {
    /// As if this event had started the run [default: a push of --ref, or else manual]
    #[arg(long, value_parser = PossibleValuesParser::new(TriggerEvent::NAMES).try_map(|name| name.parse::<TriggerEvent>()))]
    pub event: Option<TriggerEvent>,
    /// As if the run were of this branch, tag or full ref, or of the pull request with this number [default: the current branch]
    #[arg(long = "ref", value_name = "REF")]
    pub git_ref: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Notation {
    Text,
    Dot,
    Mermaid,
}

#[derive(Args)]
pub struct Vendor {
    /// The pipeline file
    #[arg(default_value = DEFAULT_FILE)]
    pub file: PathBuf,
    /// Fetch nothing, and exit with 1 unless every copy is what the lock file says
    #[arg(long)]
    pub check: bool,
    /// Fetch every library again, and accept a tag that has moved
    #[arg(long, conflicts_with = "check")]
    pub update: bool,
}
