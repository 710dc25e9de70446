//! Which step of which instance comes next, and what its end means.
//!
//! Each answer is worked out from the stored state alone, so a deploy that was cut off goes on.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::fmt::Display;

use pipeline_core::Variables;
use serde::Serialize;

use crate::planner::{Planner, Priority};
use crate::recipes::Action;
use crate::state::{Goal, Instance, Offers, Spec, State, Topology, is_within, parent_of};

#[derive(Debug, Clone, Serialize)]
pub struct Task {
    pub action: Action,
    pub path: String,
    /// Empty where the goal is reason enough.
    pub why: String,
    #[serde(skip)]
    pub spec: Spec,
    /// The path of its host.
    #[serde(skip)]
    pub host: String,
    #[serde(skip)]
    pub imports: Offers,
    /// What an update tells of.
    #[serde(skip)]
    pub change: Option<Change>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Change {
    pub prefix: String,
    pub path: String,
    pub values: Variables,
    pub has_come: bool,
}

impl std::fmt::Display for Task {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}", self.action, self.path)?;
        if self.why.is_empty() { Ok(()) } else { write!(f, ", because {}", self.why) }
    }
}

#[derive(Debug, Default)]
pub struct Executor {
    /// What other topologies show.
    externals: Offers,
    /// Whether instances whose model has changed are deployed anew.
    renews: bool,
    /// A host does one thing at a time, since its package manager does.
    busy: BTreeSet<String>,
    pub failures: BTreeMap<(String, Action), String>,
}

impl Executor {
    pub fn new(externals: Offers, renews: bool) -> Self {
        Self { externals, renews, ..Self::default() }
    }

    /// All that would be done if nothing failed, and the topology that would leave.
    pub fn rehearse(mut self, mut topology: Topology) -> (Vec<Task>, Topology) {
        let mut all = Vec::new();
        loop {
            let tasks = self.begin(&mut topology);
            if tasks.is_empty() {
                return (all, topology);
            }
            tasks.iter().for_each(|task| self.end(&mut topology, task, Ok::<(), Infallible>(())));
            all.extend(tasks);
        }
    }

    /// Marks as begun all that can be done now. With none, and none under way, the work is done.
    pub fn begin(&mut self, topology: &mut Topology) -> Vec<Task> {
        topology.sweep();
        for priority in [Priority::Now, Priority::DownIfStuck, Priority::UpIfStuck] {
            let is_stuck = priority != Priority::Now;
            if is_stuck && !self.busy.is_empty() {
                break;
            }
            let mut tasks = self.due(topology, priority);
            if !is_stuck || (tasks.is_empty() && priority == Priority::UpIfStuck) {
                let renewed = self.planner(topology).renewals(is_stuck);
                if !renewed.is_empty() {
                    renewed.into_iter().for_each(|path| topology.instances.entry(path).or_default().restarts = true);
                    return self.begin(topology);
                }
            }
            tasks.retain(|task| self.busy.insert(task.host.clone()));
            if !tasks.is_empty() {
                tasks.iter().for_each(|task| mark(topology.instances.entry(task.path.clone()).or_default(), task));
                self.relabel(topology);
                return tasks;
            }
        }
        self.relabel(topology);
        Vec::new()
    }

    fn planner<'a>(&'a self, topology: &'a Topology) -> Planner<'a> {
        Planner::of(topology, &self.externals, self.renews)
    }

    fn due(&self, topology: &Topology, priority: Priority) -> Vec<Task> {
        let planner = self.planner(topology);
        let mut hosts = self.busy.clone();
        let mut tasks = Vec::new();
        for path in topology.instances.keys() {
            let host = topology.host_path(path).unwrap_or(path);
            if !hosts.contains(host)
                && let Some(task) = planner.task(path, host, priority)
            {
                hosts.insert(host.into());
                tasks.push(task);
            }
        }
        // One that goes without waiting may be all that the others wait for.
        tasks.truncate(if priority == Priority::DownIfStuck { 1 } else { usize::MAX });
        tasks
    }

    /// A host's `placement` is for the caller to fill in first.
    pub fn end(&mut self, topology: &mut Topology, task: &Task, outcome: Result<(), impl Display>) {
        self.busy.remove(&task.host);
        let carried = topology.carried_by(&task.path);
        let Some(it) = topology.instances.get_mut(&task.path) else { return };
        let is_host = it.is_host();
        let is_borrowed = it.placement.borrowed.is_some();
        // What may never have been there need not be seen to go.
        let is_excused = match task.action {
            Action::Stop => it.is_in_doubt,
            Action::Undeploy => it.is_partial && !is_host,
            _ => false,
        };
        it.problem = outcome.err().filter(|_| !is_excused).map(|why| (task.action, why.to_string()));
        self.failures.extend(it.problem.clone().map(|(action, why)| ((task.path.clone(), action), why)));
        let stop = |it: &mut Instance| {
            it.state = State::Stopped;
            it.restarts = false;
            it.is_in_doubt = false;
            it.told = Offers::new();
        };
        match (task.action, it.problem.is_none()) {
            (Action::Deploy, true) => {
                it.is_partial = false;
                it.state = if is_host { State::Started } else { State::Stopped };
            }
            (Action::Deploy, false) => it.state = State::NotDeployed,
            (Action::Start, true) => {
                it.state = State::Started;
                self.failures.remove(&(task.path.clone(), Action::Update));
            }
            (Action::Start, false) => stop(it),
            (Action::Update, true) => it.told = task.imports.clone(),
            (Action::Update, false) => {}
            (Action::Stop, _) => {
                stop(it);
                for path in carried {
                    topology
                        .instances
                        .get_mut(&path)
                        .filter(|it| it.state == State::Started)
                        .into_iter()
                        .for_each(stop);
                }
            }
            (Action::Undeploy, true) => {
                topology.change_subtree(&task.path, Instance::clear);
                // What could not be removed from a host has gone with it.
                self.failures.retain(|(path, _), _| !(is_host && !is_borrowed && is_within(path, &task.path)));
            }
            (Action::Undeploy, false) => (it.state, it.is_partial) = (State::Stopped, it.is_partial || is_host),
        }
    }

    /// Says of each that is not running why.
    fn relabel(&self, topology: &mut Topology) {
        let planner = self.planner(topology);
        let label = |(path, it): (&String, &Instance)| match it.state {
            state if state.is_changing() || state == State::Started => state,
            _ if it.deployed.is_none() || it.is_partial => State::NotDeployed,
            _ if planner.aim(path) != Goal::Started || it.problem.is_some() => State::Stopped,
            _ if parent_of(path).is_some_and(|it| topology.instances[it].state != State::Started) => {
                State::WaitingForAncestor
            }
            _ if planner.missing(path).is_some() => State::Unresolved,
            _ => State::Stopped,
        };
        let labels: Vec<State> = topology.instances.iter().map(label).collect();
        topology.instances.values_mut().zip(labels).for_each(|(it, state)| it.state = state);
    }

    /// Those that are to run and wait for an import, each with the reason.
    pub fn unresolved(&self, topology: &Topology) -> Vec<String> {
        let planner = self.planner(topology);
        let waiting = topology.instances.iter().filter(|(_, it)| it.state == State::Unresolved);
        let reason =
            |path| Some(format!("{path} waits for `{}`, which no started instance exports", planner.missing(path)?));
        waiting.filter_map(|(path, _)| reason(path)).collect()
    }
}

fn mark(it: &mut Instance, task: &Task) {
    match task.action {
        Action::Deploy => (it.state, it.is_partial, it.deployed) = (State::Deploying, true, Some(task.spec.clone())),
        Action::Start => (it.state, it.told) = (State::Starting, task.imports.clone()),
        Action::Update => {}
        Action::Stop => it.state = State::Stopping,
        Action::Undeploy => it.state = State::Undeploying,
    }
}
