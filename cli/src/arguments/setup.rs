//! The arguments of `init`, `doctor` and `schema`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::Format;

#[derive(Args)]
pub struct Init {
    /// The project [default: the repository around the current folder]
    #[arg(value_name = "DIR")]
    pub folder: Option<PathBuf>,
    /// Print the file, and write nothing
    #[arg(long)]
    pub print: bool,
    /// Replace a .pipeline.yml that is there
    #[arg(long, conflicts_with = "print")]
    pub force: bool,
}

#[derive(Args)]
pub struct Doctor {
    /// A pipeline file whose tools must be here [default: .pipeline.yml, if there is one]
    pub file: Option<PathBuf>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Schema {
    /// A pipeline file or a fragment
    #[default]
    Pipeline,
    /// The server's settings
    Config,
    /// The API
    Openapi,
}
