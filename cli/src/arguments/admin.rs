//! The arguments of `admin` and `retention`.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, Subcommand};

use super::{Format, Installation};

#[derive(Subcommand)]
pub enum Admin {
    /// Copy the database, logs, artifacts, commits and keys to a new folder, while the server runs
    Backup {
        /// A new or empty folder
        #[arg(value_name = "DIR")]
        to: PathBuf,
        #[command(flatten)]
        installation: Installation,
        #[command(flatten)]
        format: Format,
    },
    /// Make a data folder from a backup, and check every file on the way
    Restore {
        /// What `admin backup` wrote
        #[arg(value_name = "BACKUP")]
        from: PathBuf,
        /// A new or empty folder [default: the settings' `data`, or else pipeline-data]
        #[arg(long, value_name = "DIR")]
        data: Option<PathBuf>,
        /// A TOML file with the server's settings [default: PIPELINE_CONFIG]
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Read every log and artifact of a server, or all of a backup, and name what is damaged
    Verify {
        /// What `admin backup` wrote [default: the server's own files]
        #[arg(conflicts_with = "data")]
        backup: Option<PathBuf>,
        #[command(flatten)]
        installation: Installation,
        #[command(flatten)]
        format: Format,
    },
    /// Have the server apply its retention now, or the limits given here in its place
    Prune {
        /// Only show what would go
        #[arg(long)]
        dry_run: bool,
        /// Runs that ended longer ago expire, such as 90d or 6months
        #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
        age: Option<Duration>,
        /// Each pipeline keeps its latest N runs
        #[arg(long, value_name = "N")]
        count: Option<u32>,
        /// The oldest runs expire until all logs and artifacts fit, such as 200GiB
        #[arg(long, value_name = "SIZE")]
        size: Option<ByteSize>,
        #[command(flatten)]
        format: Format,
    },
    /// Copy a stopped server's SQLite database, blobs and commits to PostgreSQL and S3
    Transfer {
        /// The old server's data folder, which stays usable
        #[arg(long, value_name = "DIR", default_value = "pipeline-data")]
        data: PathBuf,
        /// An empty PostgreSQL database
        #[arg(long, value_name = "URL", env = "PIPELINE_DATABASE", hide_env_values = true)]
        database: String,
        /// s3://BUCKET/PREFIX, or a folder that all servers share
        #[arg(long, value_name = "PLACE", env = "PIPELINE_BLOBS")]
        blobs: String,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Args)]
pub struct Retention {
    /// The pipeline
    pub name: String,
    /// Runs that ended longer ago expire, such as 90d or 6months
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub age: Option<Duration>,
    /// The pipeline keeps its latest N runs
    #[arg(long, value_name = "N")]
    pub count: Option<u32>,
    /// The oldest runs expire until the pipeline's logs and artifacts fit, such as 20GiB
    #[arg(long, value_name = "SIZE")]
    pub size: Option<ByteSize>,
    /// Set no limit but the server's limit on size
    #[arg(long, conflicts_with_all = ["age", "count", "size"])]
    pub forever: bool,
    /// Follow the server's policy again
    #[arg(long, conflicts_with_all = ["age", "count", "size", "forever"])]
    pub reset: bool,
    #[command(flatten)]
    pub format: Format,
}
