//! The arguments of `admin`.

use std::path::PathBuf;

use clap::Subcommand;

use super::Format;

#[derive(Subcommand)]
pub enum Admin {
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
