//! The arguments of `graph` and `vendor`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use pipeline_core::language::DEFAULT_FILE;

use super::Format;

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
    #[command(flatten)]
    pub format: Format,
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
