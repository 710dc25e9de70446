//! The arguments of the built-in steps, as commands of their own.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::{Format, key_and_value};

#[derive(Subcommand)]
pub enum Puppet {
    /// Check manifests, templates, data, Ruby and the Puppetfile for syntax, then style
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
    /// Compile the catalog of each role or node, with no host
    Compile(Compile),
    /// Show how the catalogs differ from those of another commit
    Diff {
        #[command(flatten)]
        compile: Compile,
        /// The branch, tag or commit to compare with
        #[arg(long, value_name = "REF")]
        from: String,
    },
    /// Apply Puppet code to a fleet that `hosts provision` has made
    Apply(Apply),
}

/// What compiling and applying have in common.
#[derive(Args)]
#[group(skip)]
pub struct PuppetCode {
    /// A manifest within the code, or `roles` for none but the roles [default: Puppet's main manifest]
    #[arg(long, value_name = "FILE")]
    pub manifest: Option<String>,
    /// Puppet's environment [default: production]
    #[arg(long, value_name = "NAME")]
    pub environment: Option<String>,
    /// The private key for hiera-eyaml
    #[arg(long, value_name = "FILE")]
    pub eyaml_key: Option<String>,
    /// A YAML file with any of the step's arguments, such as `modules` and `parameters`
    #[arg(long, value_name = "FILE")]
    pub file: Option<PathBuf>,
}

#[derive(Args)]
#[group(skip)]
pub struct Compile {
    /// The control repository, or a folder that is laid out like one
    #[arg(value_name = "DIR")]
    pub path: PathBuf,
    /// Compile this class; may be repeated [default: every role and node]
    #[arg(long = "role", value_name = "CLASS")]
    pub roles: Vec<String>,
    /// Compile the node with this certname; may be repeated
    #[arg(long = "node", value_name = "NAME")]
    pub nodes: Vec<String>,
    /// Use facterdb's facts for this system, such as `ubuntu-20.04`; may be repeated [default: its newest Debian]
    #[arg(long, value_name = "NAME")]
    pub os: Vec<String>,
    /// Use the facts in this JSON or YAML file; may be repeated
    #[arg(long = "facts", value_name = "FILE")]
    pub facts_files: Vec<PathBuf>,
    /// Use the hosts and facts of the last apply to this fleet
    #[arg(long, value_name = "FLEET")]
    pub facts_from: Option<String>,
    /// Set a fact; may be repeated
    #[arg(long = "fact", value_name = "K=V", value_parser = key_and_value)]
    pub facts: Vec<(String, String)>,
    /// Set a trusted fact, such as `pp_role`; may be repeated
    #[arg(long, value_name = "K=V", value_parser = key_and_value)]
    pub trusted: Vec<(String, String)>,
    #[command(flatten)]
    pub code: PuppetCode,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
#[group(skip)]
pub struct Apply {
    /// The fleet, as `hosts list` names it
    pub fleet: String,
    /// The control repository, or a folder that is laid out like one
    #[arg(long, value_name = "DIR")]
    pub path: Option<PathBuf>,
    /// Only hosts with this role; may be repeated
    #[arg(long = "role", value_name = "ROLE")]
    pub roles: Vec<String>,
    #[command(flatten)]
    pub code: PuppetCode,
    /// A folder to ship as the inputs
    #[arg(long, value_name = "DIR")]
    pub inputs: Option<PathBuf>,
    /// So many hosts at a time, stopping at the first batch that fails [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    pub batch: Option<u16>,
    /// Report what would change, with diffs, and change nothing
    #[arg(long)]
    pub noop: bool,
    /// Apply even to a host whose own settings say `noop`
    #[arg(long, conflicts_with = "noop")]
    pub no_noop: bool,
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
    #[arg(long, value_parser = pipeline_core::fleet::ProviderKind::NAMES)]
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
