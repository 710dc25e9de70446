//! The arguments of `server` and `runner`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

/// Where a server keeps what it has.
#[derive(Args)]
pub struct Installation {
    /// A TOML file with the server's settings. Variables such as PIPELINE_DATA win over it, and
    /// flags over those [default: PIPELINE_CONFIG]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The folder for the database, logs, artifacts and mirrors [default: pipeline-data]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// A postgres:// or sqlite:// URL [default: SQLite in the data folder]
    #[arg(long, value_name = "URL")]
    pub database: Option<String>,
    /// s3://BUCKET/PREFIX or a folder, for logs and artifacts [default: in the data folder]
    #[arg(long, value_name = "PLACE")]
    pub blobs: Option<String>,
}

#[derive(Args)]
pub struct Server {
    #[command(flatten)]
    pub installation: Installation,
    /// The address and port to listen on [default: 127.0.0.1:8153]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<String>,
    /// Add the pipeline files in this folder at start
    #[arg(long, value_name = "DIR")]
    pub pipelines: Option<PathBuf>,
    /// How many stages the built-in runner takes at once; 0 turns it off [default: the number of
    /// cores and at least 4, but 0 when listening beyond loopback]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=1024))]
    pub local_slots: Option<u32>,
    /// Let pipeline files have messages posted to this HOST, HOST:PORT or *.DOMAIN; may be repeated
    #[arg(long, value_name = "HOST", value_parser = host)]
    pub notify_allow: Vec<String>,
}

#[derive(Args)]
pub struct Runner {
    /// The name shown in logs and pages [default: the host's name]
    #[arg(long)]
    pub name: Option<String>,
    /// Offer this label to `runs_on`; may be repeated
    #[arg(long = "label", value_name = "LABEL", value_delimiter = ',')]
    pub labels: Vec<String>,
    /// How many stages to run at once [default: the number of cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    pub slots: Option<u32>,
    /// The folder for workspaces [default: under ~/.local/state/pipeline]
    #[arg(long, value_name = "DIR")]
    pub work: Option<PathBuf>,
    /// Take only stages that have an `image`
    #[arg(long)]
    pub containers_only: bool,
    /// Run one stage, then exit
    #[arg(long)]
    pub once: bool,
    /// How much disk space to use for checkouts and artifacts that later stages may need; 0 keeps none
    #[arg(long, value_name = "SIZE", default_value = "10GiB")]
    pub keep_size: bytesize::ByteSize,
    /// How long a stage's processes get between TERM and KILL
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = humantime::parse_duration)]
    pub grace: Duration,
}

fn host(text: &str) -> Result<String, &'static str> {
    if text.is_empty() || text.contains(['/', ' ']) { Err("give a host, not a URL") } else { Ok(text.into()) }
}
