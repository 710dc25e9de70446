//! The arguments of `hook` and `forge`.

use clap::Args;

use super::Format;

#[derive(Args)]
pub struct Hook {
    /// The pipeline
    pub name: String,
    /// Make a new secret; hooks with the old one stop working
    #[arg(long)]
    pub rotate: bool,
    /// Take the secret from standard input, for a forge that makes its own
    #[arg(long, conflicts_with = "rotate")]
    pub set: bool,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Forge {
    /// The pipeline
    pub name: String,
    /// Report to this kind of forge; its token is asked for, or read from standard input
    #[arg(long, value_parser = ["github", "gitlab", "gitea", "forgejo", "bitbucket"])]
    pub kind: Option<String>,
    /// The root of its API [default: from the source's address]
    #[arg(long, value_name = "URL", requires = "kind")]
    pub api: Option<String>,
    /// Such as team/shop [default: from the source's address]
    #[arg(long, requires = "kind")]
    pub repository: Option<String>,
    /// Stop reporting
    #[arg(long, conflicts_with = "kind")]
    pub remove: bool,
    #[command(flatten)]
    pub format: Format,
}
