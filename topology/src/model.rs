//! What the files of a project declare.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::descriptor::Descriptor;
use crate::findings::Source;
use crate::graph::Graph;
use crate::recipes::Recipe;
use crate::state::Instance;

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
    pub commands: BTreeMap<String, Script>,
}

#[derive(Debug, Clone)]
pub struct Script(pub(crate) Arc<Source>);
