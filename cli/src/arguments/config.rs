//! The arguments of `config`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use pipeline_core::ids::RunName;

use super::{Format, key_and_value};

#[derive(Subcommand)]
pub enum Config {
    /// Show each setting, the layer that it comes from, and what it hides
    Explain {
        /// Only this setting, or those below it
        key: Option<String>,
        /// The environment whose settings count
        #[arg(long, short, alias = "env", value_name = "ENV")]
        environment: Option<String>,
        /// Ask the server what a stage of this run was given
        #[arg(long, value_name = "NAME/N", requires = "stage", conflicts_with_all = ["environment", "file", "path", "application", "params"])]
        run: Option<RunName>,
        /// As this stage gets them
        #[arg(long, value_name = "STAGE")]
        stage: Option<String>,
        #[command(flatten)]
        place: SettingsPlace,
        #[command(flatten)]
        format: Format,
    },
    /// Show the settings in which two environments differ
    Diff {
        /// One environment
        #[arg(value_name = "ENV")]
        first: String,
        /// The one to compare it with
        #[arg(value_name = "OTHER")]
        second: String,
        #[command(flatten)]
        place: SettingsPlace,
        #[command(flatten)]
        format: Format,
    },
    /// Print a template with the settings filled in; secrets come from variables of their names
    Render {
        /// The file with `${name}` placeholders
        template: PathBuf,
        /// The environment whose settings count
        #[arg(long, short, alias = "env", value_name = "ENV")]
        environment: Option<String>,
        #[command(flatten)]
        place: SettingsPlace,
    },
}

#[derive(Args)]
pub struct SettingsPlace {
    /// The pipeline file that declares the settings [default: .pipeline.yml or pipeline.yml]
    #[arg(long, short, value_name = "FILE")]
    pub file: Option<PathBuf>,
    /// The folder of the layers, in place of a pipeline file
    #[arg(long, value_name = "DIR", conflicts_with = "file")]
    pub path: Option<PathBuf>,
    /// Whose settings [default: as the pipeline file says, else the pipeline's name]
    #[arg(long, alias = "app", value_name = "NAME")]
    pub application: Option<String>,
    /// Add this host's layer
    #[arg(long, value_name = "NAME")]
    pub host: Option<String>,
    /// As a run's parameter, above all layers; may be repeated
    #[arg(long = "param", value_name = "K=V", value_parser = key_and_value)]
    pub params: Vec<(String, String)>,
    /// Add your own file, as `pipeline run` does
    #[arg(long)]
    pub local: bool,
}
