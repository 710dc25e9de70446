//! The arguments of `artifact`.

use std::path::PathBuf;

use clap::Subcommand;
use pipeline_core::ids::RunName;

use super::Format;

#[derive(Subcommand)]
pub enum Artifact {
    /// List the files in an artifact
    List {
        /// The run, such as shop/42
        #[arg(value_name = "NAME/N")]
        run: RunName,
        /// The artifact's name
        artifact: String,
        /// What this attempt saved, such as one that failed
        #[arg(long, value_name = "N")]
        attempt: Option<u32>,
        #[command(flatten)]
        format: Format,
    },
    /// Download an artifact, check its digest and unpack it
    Get {
        /// The run, such as shop/42
        #[arg(value_name = "NAME/N")]
        run: RunName,
        /// The artifact's name
        artifact: String,
        /// Where to unpack it; files keep the paths that they were saved from
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// What this attempt saved, such as one that failed
        #[arg(long, value_name = "N")]
        attempt: Option<u32>,
        #[command(flatten)]
        format: Format,
    },
    /// Show what made an artifact, the stages that it has passed and where it is deployed
    Trace {
        /// The run, such as shop/42
        #[arg(value_name = "NAME/N")]
        run: RunName,
        /// The artifact's name
        artifact: String,
        /// Print its provenance as a signed in-toto statement, and remember the server's key
        #[arg(long)]
        export: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Check a signed statement, with no server
    Verify {
        /// What `artifact trace --export` printed
        file: PathBuf,
        /// The server's public key [default: those that this user has had from a server]
        #[arg(long, value_name = "FILE")]
        key: Option<PathBuf>,
        /// Check too that the statement is about this tar archive
        #[arg(long, value_name = "FILE")]
        archive: Option<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Print the public key that the server signs statements with, and remember it
    Key(Format),
}
