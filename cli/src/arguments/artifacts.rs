//! The arguments of `artifact`.

use std::path::PathBuf;

use clap::Subcommand;
use pipeline_core::ids::RunName;

use super::Format;

#[derive(Subcommand)]
pub enum Artifact {
    /// List the files in an artifact
    List {
        #[arg(value_name = "NAME/N")]
        run: RunName,
        artifact: String,
        #[command(flatten)]
        format: Format,
    },
    /// Download an artifact, check its digest and unpack it
    Get {
        #[arg(value_name = "NAME/N")]
        run: RunName,
        artifact: String,
        /// Where to unpack it; files keep the paths that they were saved from
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Show what made an artifact, the stages that it has passed and where it is deployed
    Trace {
        #[arg(value_name = "NAME/N")]
        run: RunName,
        artifact: String,
        /// Print its provenance as a signed in-toto statement, and remember the server's key
        #[arg(long)]
        export: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Check a signed statement, with no server
    Verify {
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
