//! The arguments of `radiator`, `runners` and `share`.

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

#[derive(Subcommand)]
pub enum RunnerAction {
    /// Let it finish what it has, and give it no more
    Drain {
        /// Its name, or the start of its id
        runner: String,
    },
    /// Give it work again
    Resume {
        /// Its name, or the start of its id
        runner: String,
    },
    /// Take one that has stopped off the list
    Remove {
        /// Its name, or the start of its id
        runner: String,
    },
}

#[derive(Args)]
pub struct Share {
    /// The pipeline
    pub name: String,
    /// A higher one goes first; the usual one is 0
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    pub priority: Option<i32>,
    /// The most stages at once
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub concurrency: Option<u32>,
    /// Lift that limit
    #[arg(long, conflicts_with = "concurrency")]
    pub unlimited: bool,
    #[command(flatten)]
    pub format: Format,
}
