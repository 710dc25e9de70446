//! Topologies: Roboconf's model of an application, and what must be done to make hosts match it.

pub mod api;
pub mod commands;
mod descriptor;
pub mod error;
mod executor;
mod files;
mod findings;
mod graph;
mod instances;
mod lists;
mod manifest;
mod model;
mod page;
mod planner;
mod reader;
mod recipes;
mod request;
mod revision;
mod soundness;
mod sources;
mod state;
mod syntax;
mod template;
mod values;

use pipeline_core::ids::Digest;

pub use descriptor::{DESCRIPTOR, Descriptor};
pub use executor::{Change, Executor, Task};
pub use files::{File, Files};
pub use findings::{Finding, has_errors};
pub use graph::{Component, Graph};
pub use manifest::parameter_name;
pub use model::{Model, Script};
pub use reader::Reading;
pub use recipes::{Action, Entry, FileAction, Installer, Recipe};
pub use request::Request;
pub use revision::{MAX_DEPLOYED, Setting};
pub use sources::MAX_FILE_SIZE;
pub use state::{Found, Goal, Import, Instance, Offers, Placement, Spec, State, Topology, Wanted};
pub use template::render;

/// The fleet of one host. No name that a file can give holds `~`.
pub fn fleet_name(environment: &str, topology: &str, path: &str) -> String {
    let name = pipeline_core::names::name_from(path);
    // Two paths can come to the same name.
    let mark = if path[1..] == name { String::new() } else { format!("-{}", &Digest::of(path).short()[..6]) };
    format!("{environment}~{topology}~{name}{mark}")
}
