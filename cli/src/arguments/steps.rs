//! The arguments of the built-in steps, as commands of their own.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::{Format, key_and_value};

#[derive(Subcommand)]
pub enum Puppet {
    /// Check manifests, templates and data for syntax, then style
    Check {
        /// The Puppet code
        #[arg(value_name = "DIR")]
        path: PathBuf,
        /// Pass over what matches this glob; may be repeated
        #[arg(long, value_name = "GLOB")]
        ignore: Vec<String>,
        /// Check syntax only
        #[arg(long)]
        no_lint: bool,
        /// Exit with 1 on warnings too
        #[arg(long)]
        fail_on_warnings: bool,
        /// Let puppet-lint mend what it can, in place
        #[arg(long, conflicts_with = "no_lint")]
        fix: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Apply Puppet code to a fleet that `hosts provision` has made
    Apply(Apply),
}

#[derive(Args)]
#[group(skip)]
pub struct Apply {
    /// The fleet, as `hosts list` names it
    pub fleet: String,
    /// The Puppet code, laid out as an environment
    #[arg(long, value_name = "DIR")]
    pub path: Option<PathBuf>,
    /// The manifest within it, or `roles` to generate one [default: manifests/site.pp, if it is there]
    #[arg(long, value_name = "FILE")]
    pub manifest: Option<String>,
    /// Only hosts with this role; may be repeated
    #[arg(long = "role", value_name = "ROLE")]
    pub roles: Vec<String>,
    /// A YAML file with any of the step's arguments, such as `modules` and `parameters`
    #[arg(long, value_name = "FILE")]
    pub file: Option<PathBuf>,
    /// A folder to ship as the inputs
    #[arg(long, value_name = "DIR")]
    pub inputs: Option<PathBuf>,
    /// So many hosts at a time, stopping at the first batch that fails [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    pub batch: Option<u16>,
    /// Report what would change, and change nothing
    #[arg(long)]
    pub noop: bool,
    /// Apply twice, and fail if the second run changes anything
    #[arg(long)]
    pub idempotent: bool,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Subcommand)]
#[command(after_help = "A server's fleets have a `/` in their names. The others are recorded on this machine.")]
pub enum Hosts {
    /// Print the hosts, modules and each site.pp of a file, and touch nothing
    Plan(FleetFile),
    /// Make the hosts of a file, with no server
    Provision(FleetFile),
    /// List the fleets of this machine, and of the server if one is set
    List(Format),
    /// Log in to a host, or run a command on it
    Ssh {
        /// The fleet, as `hosts list` names it
        fleet: String,
        /// Its name, number or role [default: the first]
        host: Option<String>,
        /// What to run there [default: a shell]
        #[arg(last = true)]
        command: Vec<String>,
    },
    /// Destroy a fleet's hosts
    Destroy {
        /// The fleet, as `hosts list` names it
        fleet: String,
        /// Drop the record and leave the hosts, for when their provider is gone for good
        #[arg(long)]
        forget: bool,
    },
}

#[derive(Args)]
pub struct FleetFile {
    /// A Whirr cluster file, or a YAML file with the arguments of `provision`
    pub file: PathBuf,
    /// The fleet's name, in place of the file's
    #[arg(long, value_name = "NAME")]
    pub fleet: Option<String>,
    /// The provider, in place of the file's
    #[arg(long, value_parser = pipeline_core::built_in::PROVIDERS)]
    pub provider: Option<String>,
    /// The image, in place of the file's
    #[arg(long)]
    pub image: Option<String>,
    /// Set a key of a Whirr file, or a `${sys:…}` property; may be repeated
    #[arg(long = "property", short = 'D', value_name = "K=V", value_parser = key_and_value)]
    pub properties: Vec<(String, String)>,
    /// Give it no time to live
    #[arg(long)]
    pub keep: bool,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Features {
    /// The features [default: features]
    pub path: Option<PathBuf>,
    /// Put this fleet's addresses in the environment
    #[arg(long, value_name = "NAME")]
    pub fleet: Option<String>,
    /// What runs them [default: behave if the steps are in Python, else cucumber]
    #[arg(long, value_parser = ["cucumber", "behave"])]
    pub tool: Option<String>,
    /// A script to run in place of either
    #[arg(long, conflicts_with_all = ["tool", "arguments"])]
    pub command: Option<String>,
    /// Keep the JUnit XML in this folder
    #[arg(long, value_name = "DIR")]
    pub junit: Option<PathBuf>,
    /// For the tool, such as tags
    #[arg(last = true)]
    pub arguments: Vec<String>,
}
