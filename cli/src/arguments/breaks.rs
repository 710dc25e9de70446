//! The arguments of `break`, `tests`, `report` and `notify`.

use std::path::PathBuf;

use clap::Subcommand;
use pipeline_core::ids::RunName;

use super::Format;

#[derive(Subcommand)]
#[command(after_help = "BREAK is a break's number, or the name of a pipeline that has one open break.")]
pub enum Break {
    /// Show the open breaks
    List {
        /// Only this pipeline's
        #[arg(long, value_name = "NAME")]
        pipeline: Option<String>,
        /// Also the latest closed ones, and errors of the machinery
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Show one: suspects, tests, log lines, timeline and messages
    Show {
        /// Its number, or its pipeline's name
        #[arg(value_name = "BREAK")]
        which: String,
        #[command(flatten)]
        format: Format,
    },
    /// Own a break, or hand it over, and hold its ladder
    Claim {
        /// Its number, or its pipeline's name
        #[arg(value_name = "BREAK")]
        which: String,
        /// Hand it to this name or mail address
        #[arg(long, value_name = "WHO")]
        to: Option<String>,
        /// How long the ladder is held [default: as the pipeline says, else 30m]
        #[arg(long = "for", value_name = "TIME")]
        hold: Option<String>,
        /// Shown with the claim
        #[arg(long, short = 'm', value_name = "TEXT")]
        note: Option<String>,
    },
    /// Give a claim up, so that the ladder goes on
    Release {
        /// Its number, or its pipeline's name
        #[arg(value_name = "BREAK")]
        which: String,
    },
    /// Let deployments through although the line is stopped
    Override {
        /// Its number, or its pipeline's name
        #[arg(value_name = "BREAK")]
        which: String,
        /// Only this run [default: all]
        #[arg(long, value_name = "NAME/N")]
        run: Option<RunName>,
        /// The reason, for the audit log
        #[arg(long, short = 'm', value_name = "TEXT")]
        reason: String,
    },
}

#[derive(Subcommand)]
pub enum Tests {
    /// Show a stage's failures, and each test's history
    Show {
        /// The run, such as shop/42
        #[arg(value_name = "NAME/N")]
        run: RunName,
        /// The stage
        stage: String,
        /// Only tests with this in their names, also if they passed
        search: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// List a pipeline's flaky and quarantined tests
    Flaky {
        /// The pipeline
        name: String,
        #[command(flatten)]
        format: Format,
    },
    /// Let a test fail for a time without failing its stage
    Quarantine {
        /// The pipeline
        name: String,
        /// `CLASS::NAME`, or the name alone
        test: String,
        /// For how long, and at most 90d
        #[arg(long = "for", value_name = "TIME", default_value = "7d")]
        duration: String,
        /// The reason, for the dashboard and the audit log
        #[arg(long, short = 'm', value_name = "TEXT")]
        reason: Option<String>,
    },
    /// End a quarantine
    Release {
        /// The pipeline
        name: String,
        /// `CLASS::NAME`, or the name alone
        test: String,
    },
}

#[derive(Subcommand)]
pub enum Report {
    /// Count the cases in JUnit XML, and show the failures
    Junit {
        /// The files to read
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// Exit with 1 if a case failed
        #[arg(long)]
        check: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Count hits and unique users per minute in a web server's log
    AccessLog {
        /// The files to read
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Subcommand)]
pub enum Notify {
    /// Send a test message; by default to every channel of the pipeline's ladder
    Test {
        /// The pipeline
        name: String,
        /// Send a mail here; may be repeated
        #[arg(long, value_name = "ADDRESS")]
        mail: Vec<String>,
        /// Post to this Slack or Mattermost hook; may be repeated
        #[arg(long, value_name = "URL")]
        chat: Vec<String>,
        /// Post to this webhook of Microsoft Teams' Workflows; may be repeated
        #[arg(long, value_name = "URL")]
        teams: Vec<String>,
        /// Post to this Discord webhook; may be repeated
        #[arg(long, value_name = "URL")]
        discord: Vec<String>,
        /// Post JSON here; may be repeated
        #[arg(long, value_name = "URL")]
        webhook: Vec<String>,
        /// Raise an alert with this routing key; may be repeated
        #[arg(long, value_name = "KEY")]
        pagerduty: Vec<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Show the latest messages about a pipeline's breaks, and what became of each
    List {
        /// The pipeline
        name: String,
        #[command(flatten)]
        format: Format,
    },
    /// Print the key with which the pipeline's webhooks are signed
    Key {
        /// The pipeline
        name: String,
        #[command(flatten)]
        format: Format,
    },
}
