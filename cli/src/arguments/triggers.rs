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
pub struct GithubApp {
    /// Fetch and report as the GitHub App with this app id or client id
    #[arg(long, value_name = "ID", requires = "app_key")]
    pub app_id: Option<String>,
    /// The App's private key
    #[arg(long, value_name = "FILE", requires = "app_id")]
    pub app_key: Option<std::path::PathBuf>,
}

#[derive(Args)]
#[command(group = clap::ArgGroup::new("credentials").args(["kind", "app_id"]).multiple(true))]
pub struct Forge {
    /// The pipeline
    pub name: String,
    /// Report to this kind of forge; its token is asked for, or read from standard input
    #[arg(long, value_parser = ["github", "gitlab", "gitea", "forgejo", "bitbucket"])]
    pub kind: Option<String>,
    /// The root of its API [default: from the source's address]
    #[arg(long, value_name = "URL", requires = "credentials")]
    pub api: Option<String>,
    /// Such as team/shop [default: from the source's address]
    #[arg(long, requires = "credentials")]
    pub repository: Option<String>,
    #[command(flatten)]
    pub app: GithubApp,
    /// Keep one comment on each pull request, with its failures, catalog diff and pending migrations
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub comment: Option<bool>,
    /// Report each stage too [default: only as an App]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub stage_statuses: Option<bool>,
    /// Leave the forge's webhooks as they are
    #[arg(long)]
    pub no_webhook: bool,
    /// Check the stored token again, and create or update the webhook
    #[arg(long)]
    pub check: bool,
    /// Stop reporting
    #[arg(long, conflicts_with_all = ["kind", "app_id", "comment", "stage_statuses", "check"])]
    pub remove: bool,
    #[command(flatten)]
    pub format: Format,
}
