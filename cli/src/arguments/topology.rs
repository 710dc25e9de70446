//! The arguments of `topology`.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::{Format, key_and_value};

#[derive(Subcommand)]
#[command(
    after_help = "DIR is a model's folder or its package. With one, the state is kept on this machine; without one, a command is about what the server has deployed."
)]
pub enum Topology {
    /// Report all that is wrong with a model or a recipe
    Check {
        /// The model's folder or package
        #[arg(value_name = "DIR")]
        path: PathBuf,
        /// Leave the recipe folders unchecked
        #[arg(long)]
        model_only: bool,
        /// Take it for a part of a graph, although it has a descriptor
        #[arg(long)]
        recipe: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Show what `apply` would do, and touch nothing
    #[command(mut_arg("path", |path| path.required(true)))]
    Plan(Deployment),
    /// Make the hosts, and deploy and start the instances, with no server
    #[command(mut_arg("path", |path| path.required(true)))]
    Apply(Deployment),
    /// Run a commands file
    Run {
        /// The name of one of the model's, a path with a `/`, or `-` for standard input
        commands: String,
        #[command(flatten)]
        deployment: Deployment,
    },
    /// Stop and undeploy every instance, and destroy the hosts
    Undeploy(Deployment),
    /// Show the instances, their states and their imports
    Show(Deployment),
    /// Write one archive with the model and every recipe that it needs
    Package {
        /// The model's folder or package
        #[arg(value_name = "DIR")]
        path: PathBuf,
        /// The archive to write
        #[arg(long, short, value_name = "FILE", default_value = "topology.tar")]
        out: PathBuf,
    },
    /// Print a recipe's page, in Markdown
    Doc {
        /// The model's folder or package
        #[arg(value_name = "DIR")]
        path: PathBuf,
        /// Write it here
        #[arg(long, short, value_name = "FILE")]
        out: Option<PathBuf>,
    },
}

#[derive(Args)]
pub struct Deployment {
    /// The model's folder or package
    #[arg(value_name = "DIR")]
    pub path: Option<PathBuf>,
    /// The environment that it is in [default with DIR: local]
    #[arg(long, value_name = "ENV", required_unless_present = "path")]
    pub environment: Option<String>,
    /// The pipeline that deploys it; with this, `plan` looks at the server's state
    #[arg(long, value_name = "NAME", requires = "environment", conflicts_with = "state")]
    pub pipeline: Option<String>,
    /// The topology's name [default: the descriptor's]
    #[arg(long)]
    pub name: Option<String>,
    /// A YAML file of targets, which win over the model's targets.yml
    #[arg(long, value_name = "FILE", requires = "path")]
    pub targets: Option<PathBuf>,
    /// For the environment of every recipe; may be repeated
    #[arg(long = "variable", value_name = "K=V", value_parser = key_and_value, requires = "path")]
    pub variables: Vec<(String, String)>,
    /// Never give out this port; may be repeated
    #[arg(long = "forbid-port", value_name = "PORT", requires = "path")]
    pub forbidden_ports: Vec<u16>,
    /// Also remove the instances that commands have made
    #[arg(long, requires = "path")]
    pub prune: bool,
    /// Keep the state in this file, rather than in the user's state folder
    #[arg(long, value_name = "FILE", requires = "path")]
    pub state: Option<PathBuf>,
    /// On the server: show progress until the run ends, and exit with 1 unless it passes
    #[arg(long)]
    pub wait: bool,
    #[command(flatten)]
    pub format: Format,
}
