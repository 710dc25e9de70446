//! The stages of a pipeline as a graph. Stages are named by position.

use std::collections::{HashMap, VecDeque};

use petgraph::Direction;
use petgraph::algo::{kosaraju_scc, toposort};
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::{Dfs, Reversed, Walker};

use crate::definition::{Definition, Stage};
use crate::text::wording::{shortened, suggest};

/// An edge leads from a need to the stage that needs it.
#[derive(Debug)]
pub struct Dag {
    graph: DiGraph<(), ()>,
    positions: HashMap<String, usize>,
}

impl Dag {
    /// Needs that name no stage are left out, so that a faulty file can still be checked further.
    pub fn new(stages: &[Stage]) -> Self {
        let mut graph = DiGraph::new();
        let positions: HashMap<_, _> =
            stages.iter().map(|stage| (stage.name.clone(), graph.add_node(()).index())).collect();
        for (position, stage) in stages.iter().enumerate() {
            // petgraph yields neighbours newest first.
            for &need in stage.needs.iter().rev().filter_map(|need| positions.get(need)) {
                graph.add_edge(NodeIndex::new(need), NodeIndex::new(position), ());
            }
        }
        Self { graph, positions }
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.positions.get(name).copied()
    }

    pub fn needs(&self, stage: usize) -> impl Iterator<Item = usize> {
        self.graph.neighbors_directed(NodeIndex::new(stage), Direction::Incoming).map(NodeIndex::index)
    }

    /// All that the stage needs, directly or not.
    pub fn ancestors(&self, stage: usize) -> impl Iterator<Item = usize> {
        let reversed = Reversed(&self.graph);
        Dfs::new(reversed, NodeIndex::new(stage)).iter(reversed).skip(1).map(NodeIndex::index)
    }

    pub fn descendants(&self, stage: usize) -> impl Iterator<Item = usize> {
        Dfs::new(&self.graph, NodeIndex::new(stage)).iter(&self.graph).skip(1).map(NodeIndex::index)
    }

    /// One cycle from each knot of the graph. Each stage needs the next, and the last needs the first.
    pub fn cycles(&self) -> Vec<Vec<usize>> {
        let knots = kosaraju_scc(&self.graph);
        let tangled = knots.iter().filter(|knot| knot.len() > 1 || self.graph.contains_edge(knot[0], knot[0]));
        tangled.filter_map(|knot| self.shortest_cycle(knot.iter().min()?.index())).collect()
    }

    fn shortest_cycle(&self, start: usize) -> Option<Vec<usize>> {
        let mut needed_by = HashMap::new();
        let mut frontier = VecDeque::from([start]);
        while let Some(stage) = frontier.pop_front() {
            for need in self.needs(stage) {
                if need == start {
                    let mut cycle: Vec<_> = std::iter::successors(Some(stage), |s| needed_by.get(s).copied()).collect();
                    cycle.reverse();
                    return Some(cycle);
                }
                needed_by.entry(need).or_insert_with(|| {
                    frontier.push_back(need);
                    stage
                });
            }
        }
        None
    }
}

/// A definition with its graph worked out, ready to be run.
#[derive(Debug)]
pub struct Plan {
    pub definition: Definition,
    pub dag: Dag,
    order: Vec<usize>,
}

#[derive(Debug, thiserror::Error)]
#[error("the stages of `{0}` need each other in a cycle")]
pub struct Cyclic(String);

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct UnknownStage(String);

impl Plan {
    pub fn new(definition: Definition) -> Result<Self, Cyclic> {
        let dag = Dag::new(&definition.stages);
        let order = toposort(&dag.graph, None).map_err(|_| Cyclic(definition.name.clone()))?;
        Ok(Self { order: order.into_iter().map(NodeIndex::index).collect(), definition, dag })
    }

    /// Every position, each after all that it needs.
    pub fn order(&self) -> &[usize] {
        &self.order
    }

    pub fn stage(&self, position: usize) -> &Stage {
        &self.definition.stages[position]
    }

    /// Whether an attempt that fails can leave an artifact.
    pub fn saves_on_failure(&self) -> bool {
        self.definition.stages.iter().flat_map(|stage| stage.artifact_options.values()).any(|it| it.when.admits(true))
    }

    pub fn builder_of(&self, artifact: &str) -> Option<usize> {
        self.definition.stages.iter().position(|stage| stage.artifacts.contains_key(artifact))
    }

    pub fn position(&self, name: &str) -> Result<usize, UnknownStage> {
        self.dag.position(name).map_or_else(|| self.definition.position(name), Ok)
    }
}

impl Definition {
    pub fn position(&self, name: &str) -> Result<usize, UnknownStage> {
        self.stages.iter().position(|stage| stage.name == name).ok_or_else(|| {
            let help = suggest(name, "stages", self.stages.iter().map(|stage| stage.name.as_str()));
            UnknownStage(format!("`{}` has no stage `{}`; {help}", self.name, shortened(name)))
        })
    }
}
