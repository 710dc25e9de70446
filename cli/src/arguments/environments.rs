//! The arguments of `env`, `approve` and `reject`.

use clap::{Args, Subcommand};
use pipeline_core::ids::RunName;

use super::Format;

#[derive(Subcommand)]
pub enum Env {
    /// Make an environment, or let further pipelines deploy to one
    Create(EnvRules),
    /// Change its rules; each flag replaces what it had, and `--branch ''` empties that list
    Set(EnvRules),
    /// Show what is deployed in each
    List(Format),
    /// Show one's rules, what is in it, what waits for it, and its history
    Show {
        /// The environment
        name: String,
        /// How much of the history
        #[arg(long, value_name = "N", default_value_t = 10)]
        limit: usize,
        #[command(flatten)]
        format: Format,
    },
    /// Deploy an earlier run's own artifacts and settings again
    Rollback(Rollback),
    /// Hold all new deployments
    Freeze {
        /// The environment
        name: String,
        /// The reason, for the dashboard and the audit log
        #[arg(long, short = 'm', value_name = "TEXT")]
        reason: Option<String>,
    },
    /// Let deployments go on
    Unfreeze {
        /// The environment
        name: String,
    },
    /// Remove an environment with its secrets and history
    Remove {
        /// The environment
        name: String,
        /// Go on although it has a history
        #[arg(long)]
        yes: bool,
    },
}

#[derive(Args)]
pub struct EnvRules {
    /// The environment
    pub name: String,
    /// A pipeline that may deploy to it; may be repeated
    #[arg(long = "pipeline", value_name = "NAME", value_delimiter = ',')]
    pub pipelines: Option<Vec<String>>,
    /// Take only this branch or pattern; may be repeated [default: any ref]
    #[arg(long = "branch", value_name = "PATTERN")]
    pub branches: Option<Vec<String>>,
    /// Take only this tag or pattern, besides those branches; may be repeated
    #[arg(long = "tag", value_name = "PATTERN")]
    pub tags: Option<Vec<String>>,
    /// Hold each run until someone approves it
    #[arg(long)]
    pub approval: bool,
    /// Take the gate away
    #[arg(long, conflicts_with_all = ["approval", "approvers", "not_author"])]
    pub no_approval: bool,
    /// Only this user or token may approve; may be repeated [default: any operator of the pipeline]
    #[arg(long = "approver", value_name = "NAME", value_delimiter = ',')]
    pub approvers: Option<Vec<String>>,
    /// Nobody may approve a run that they triggered, or that holds a commit of theirs
    #[arg(long)]
    pub not_author: bool,
    /// Take --not-author back
    #[arg(long, conflicts_with = "not_author")]
    pub allow_author: bool,
    /// Only runners with this label deploy to it; may be repeated
    #[arg(long, value_name = "LABEL", value_delimiter = ',')]
    pub runs_on: Option<Vec<String>>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Rollback {
    /// The environment
    pub name: String,
    /// The run to go back to [default: the one that was there before]
    #[arg(long, value_name = "[NAME/]N")]
    pub to: Option<String>,
    /// Needed if several pipelines deploy there
    #[arg(long, value_name = "NAME")]
    pub pipeline: Option<String>,
    /// Also undo the migrations that came after that run
    #[arg(long)]
    pub undo_migrations: bool,
    /// Go through a freeze
    #[arg(long)]
    pub force: bool,
    /// The reason, for the dashboard and the audit log
    #[arg(long, short = 'm', value_name = "TEXT")]
    pub reason: Option<String>,
    /// Show progress until the run ends, and exit with 1 unless it passes
    #[arg(long)]
    pub wait: bool,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Decision {
    /// The run, such as shop/42
    #[arg(value_name = "NAME/N")]
    pub run: RunName,
    /// The stage that waits; needed if there are several
    pub stage: Option<String>,
    /// The reason, which is kept with the run
    #[arg(long, short = 'm', value_name = "TEXT")]
    pub reason: Option<String>,
    /// Show progress until the run ends, and exit with 1 unless it passes
    #[arg(long)]
    pub wait: bool,
}
