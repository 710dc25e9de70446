//! Topologies: Roboconf's model of an application, and what must be done to make hosts match it.

pub mod commands;
mod course;
mod descriptor;
mod findings;
mod graph;
mod instances;
mod lists;
mod manifest;
mod outlook;
mod page;
mod recipes;
mod revision;
mod soundness;
mod sources;
mod state;
mod syntax;
mod template;
mod values;

use std::collections::BTreeMap;

pub use self::course::{Change, Course, Task};
pub use self::descriptor::{DESCRIPTOR, Descriptor};
pub use self::findings::Finding;
use self::findings::Findings;
pub use self::graph::{Component, Graph};
pub use self::manifest::parameter_name;
pub use self::recipes::{Action, Entry, FileAction, Installer, Recipe};
pub use self::revision::{MAX_DEPLOYED, Setting};
pub use self::sources::MAX_FILE_SIZE;
pub use self::state::{Found, Goal, Import, Instance, Offers, Placement, Spec, State, Topology, Wanted};
pub use self::template::render;
use crate::ids::Digest;
use crate::reports::Severity;

/// A project's files, by their paths from its top.
pub type Files = BTreeMap<String, File>;

#[derive(Debug, Clone)]
pub struct File {
    pub digest: Digest,
    /// `None` past [`MAX_FILE_SIZE`], and for what is only shipped.
    pub bytes: Option<Vec<u8>>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Reading {
    /// A part of a graph, which need not stand alone. A project without a descriptor is one too.
    pub is_recipe: bool,
    /// Leaves the recipe folders unread.
    pub is_model_only: bool,
}

#[derive(Debug, Default)]
pub struct Model {
    pub descriptor: Option<Descriptor>,
    pub graph: Graph,
    /// The graph file that leads to the others, from `graph/`.
    pub entry_point: String,
    /// By their paths, as the instance files declare them.
    pub instances: BTreeMap<String, Instance>,
    /// By their components.
    pub recipes: BTreeMap<String, Recipe>,
    /// By their names.
    pub commands: BTreeMap<String, commands::Script>,
}

impl Model {
    /// As much as can be read, with all that is wrong. `shown` goes before each file's path in a finding.
    pub fn read(files: &Files, shown: &str, reading: Reading) -> (Self, Vec<Finding>) {
        let mut project = sources::Project { files, shown, findings: Findings::default() };
        let descriptor = descriptor::read(&mut project);
        let is_recipe = reading.is_recipe || descriptor.is_none();
        let mut model = Self::default();
        let entry = descriptor.as_ref().map_or_else(|| project.first_graph(), |it| it.graph_entry.clone());
        if let Some(entry) = entry {
            model.graph = Graph::of(&project.blocks("graph", &entry), &mut project.findings);
            soundness::check(&model.graph, is_recipe, &entry, &mut project.findings);
            model.entry_point = entry.text;
        }
        if !reading.is_model_only {
            model.recipes = recipes::read(&model.graph, &mut project);
        }
        if let Some(descriptor) = descriptor.as_ref().filter(|_| !is_recipe) {
            if !model.graph.components.is_empty() {
                descriptor.check_exports(&model.graph, &mut project.findings);
            }
            if let Some(entry) = &descriptor.instance_entry {
                let blocks = project.blocks("instances", entry);
                model.instances = instances::read(&blocks, &model.graph, &mut project.findings);
            }
            model.commands = commands::scripts(&mut project);
            commands::check_all(&model, &mut project.findings);
        } else if descriptor.is_none() {
            project.warn_of_ignored_instances();
        }
        (Self { descriptor, ..model }, project.findings.located())
    }
}

pub fn has_errors(findings: &[Finding]) -> bool {
    findings.iter().any(|finding| finding.severity == Severity::Error)
}

/// The fleet of one host. No name that a file can give holds `~`.
pub fn fleet_name(environment: &str, topology: &str, path: &str) -> String {
    let name = crate::names::name_from(path);
    // Two paths can come to the same name.
    let mark = if path[1..] == name { String::new() } else { format!("-{}", &Digest::of(path).short()[..6]) };
    format!("{environment}~{topology}~{name}{mark}")
}
