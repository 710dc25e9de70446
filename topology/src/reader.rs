//! Reads and checks a whole project.

use crate::files::Files;
use crate::findings::{Finding, Findings};
use crate::graph::Graph;
use crate::model::Model;
use crate::{commands, descriptor, instances, recipes, soundness, sources};

#[derive(Debug, Clone, Copy, Default)]
pub struct Reading {
    /// A part of a graph, which need not stand alone. A project without a descriptor is one too.
    pub is_recipe: bool,
    /// Leaves the recipe folders unread.
    pub is_model_only: bool,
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
