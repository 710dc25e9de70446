//! The arguments of `radiator` and `runners`.

use clap::{Args, Subcommand};

use super::Format;

#[derive(Args)]
pub struct Radiator {
    /// Only this group; may be repeated
    #[arg(long, value_name = "NAME")]
    pub group: Vec<String>,
    /// Only this name or pattern; may be repeated
    #[arg(long, value_name = "PATTERN")]
    pub pipeline: Vec<String>,
    /// Not this name or pattern; may be repeated
    #[arg(long, value_name = "PATTERN")]
    pub exclude: Vec<String>,
    /// Print it once, as it does in a pipe
    #[arg(long)]
    pub once: bool,
    #[command(flatten)]
    pub format: Format,
}

/// Each takes a runner's name, or the start of its id.
#[derive(Subcommand)]
pub enum RunnerAction {
    /// Let it finish what it has, and give it no more
    Drain { runner: String },
    /// Give it work again
    Resume { runner: String },
    /// Take one that has stopped off the list
    Remove { runner: String },
}
