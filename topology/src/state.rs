//! What is deployed, and what is to be. It is stored, so a field added later needs a default.

use std::collections::{BTreeMap, BTreeSet};

use pipeline_core::Variables;
use pipeline_core::fleet::Host;
use pipeline_core::ids::Digest;
use pipeline_core::run::Status;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::TopologyError;
use crate::lists::split;
use crate::recipes::{Action, Installer, Recipe};

/// For each prefix, the paths of the instances that export it, each with its values by local names.
pub type Offers = BTreeMap<String, BTreeMap<String, Variables>>;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Topology {
    pub name: String,
    pub version: String,
    /// Of the model that was last applied, and of the arguments of the step that did so.
    pub package: Option<Digest>,
    pub step: Option<Digest>,
    /// That model's commands files.
    pub commands: Vec<String>,
    pub exports_prefix: Option<String>,
    /// What other topologies can import: each alias, with the variable that it stands for.
    pub aliases: Variables,
    /// By their paths, so a parent comes before its children.
    pub instances: BTreeMap<String, Instance>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Instance {
    pub component: String,
    pub overrides: Variables,
    /// The random ports, by their local names.
    pub ports: BTreeMap<String, u16>,
    pub target: Option<String>,
    /// By the instance files, rather than made by a command.
    pub is_declared: bool,
    pub goal: Goal,
    /// It leaves the model once it is undeployed.
    #[serde(rename = "is_doomed")] // Its name in version 0.1.0.
    pub is_being_removed: bool,
    pub state: State,
    /// What may be on the host.
    pub deployed: Option<Spec>,
    /// Its deploy or undeploy has begun, and has not been seen to pass.
    pub is_partial: bool,
    /// It is to be stopped, though its goal is to run.
    pub restarts: bool,
    /// The imports that it has been given.
    pub told: Offers,
    pub placement: Placement,
    /// The step that has failed. It is not tried again until someone asks.
    pub problem: Option<(Action, String)>,
    /// What the model makes of it now.
    #[serde(skip)]
    pub wanted: Option<Spec>,
    /// A start or stop was cut off, so it may not be running.
    #[serde(skip)]
    pub is_in_doubt: bool,
}

/// What a step asks its server for.
#[derive(Debug, Serialize, Deserialize)]
pub struct Wanted {
    pub environment: String,
    pub name: String,
    /// To change it, rather than to look.
    pub takes: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Found {
    pub topology: Topology,
    /// What the others in its environment show.
    pub externals: Offers,
}

/// Empty but for an instance of a `target`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Placement {
    pub host: Option<Host>,
    /// The address and SSH port of one that was there before, and stays when it is undeployed.
    pub borrowed: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Spec {
    pub component: String,
    pub recipe: Recipe,
    /// By full names.
    pub exports: Variables,
    /// What its recipe sees, by local names.
    pub own: Variables,
    pub imports: BTreeMap<String, Import>,
    /// Of the step's `variables`. They may be secret, so this is never shown.
    pub variables: Option<Digest>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Import {
    /// Local names, or `*`.
    pub names: BTreeSet<String>,
    pub is_optional: bool,
    pub is_external: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    #[default]
    NotDeployed,
    Stopped,
    Started,
}

impl Goal {
    pub const HELP: &str = "write NOT_DEPLOYED, DEPLOYED_STOPPED or DEPLOYED_STARTED";

    /// From the name of a stable state.
    pub fn from_words(text: &str) -> Option<Self> {
        let text = text.to_lowercase();
        let words = text.split(|c: char| c == '_' || c.is_whitespace()).filter(|word| !matches!(*word, "" | "and"));
        match words.collect::<Vec<_>>()[..] {
            ["not", "deployed"] => Some(Self::NotDeployed),
            ["deployed", "stopped"] => Some(Self::Stopped),
            ["deployed", "started"] | ["unresolved"] | ["waiting", "for", "ancestor"] => Some(Self::Started),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "LifeState")]
pub enum State {
    #[default]
    NotDeployed,
    Deploying,
    Stopped,
    Unresolved,
    WaitingForAncestor,
    Starting,
    Started,
    Stopping,
    Undeploying,
}

impl std::fmt::Display for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::NotDeployed => "not deployed",
            Self::Deploying => "deploying",
            Self::Stopped => "stopped",
            Self::Unresolved => "unresolved",
            Self::WaitingForAncestor => "waiting for ancestor",
            Self::Starting => "starting",
            Self::Started => "started",
            Self::Stopping => "stopping",
            Self::Undeploying => "undeploying",
        })
    }
}

impl State {
    pub fn is_changing(self) -> bool {
        matches!(self, Self::Deploying | Self::Starting | Self::Stopping | Self::Undeploying)
    }

    /// The status whose colour and mark it is shown with.
    pub fn tone(self) -> Status {
        match self {
            Self::NotDeployed => Status::Skipped,
            Self::Stopped => Status::Cancelled,
            Self::Unresolved | Self::WaitingForAncestor => Status::Blocked,
            Self::Started => Status::Passed,
            _ => Status::Running,
        }
    }
}

pub fn parent_of(path: &str) -> Option<&str> {
    path.rsplit_once('/').map(|(parent, _)| parent).filter(|parent| !parent.is_empty())
}

pub fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Instance {
    pub fn of(component: &str) -> Self {
        Self { component: component.into(), ..Self::default() }
    }

    /// What is on the host, else what is to be.
    pub fn spec(&self) -> Option<&Spec> {
        self.deployed.as_ref().or(self.wanted.as_ref())
    }

    pub fn is_host(&self) -> bool {
        self.spec().is_some_and(|spec| spec.recipe.installer == Installer::Target)
    }

    pub fn has_failed(&self, action: Action) -> bool {
        self.problem.as_ref().is_some_and(|(failed, _)| *failed == action)
    }

    /// Nothing of it is on any host any more.
    pub(super) fn clear(&mut self) {
        (self.state, self.deployed, self.told, self.placement) = Default::default();
        (self.is_partial, self.restarts, self.problem) = Default::default();
    }
}

impl Topology {
    /// For one that comes from outside: all else counts on paths that form a tree.
    pub fn check(&self) -> Result<(), TopologyError> {
        let is_odd = |path: &&String| {
            !path.starts_with('/') || parent_of(path).is_some_and(|it| !self.instances.contains_key(it))
        };
        self.instances
            .keys()
            .find(is_odd)
            .map_or(Ok(()), |path| Err(TopologyError::NoParent(pipeline_core::text::wording::shortened(path))))
    }

    /// Each has the components that run on it for its roles.
    pub fn hosts(&self) -> Vec<Host> {
        let started = self.instances.iter().filter(|(_, it)| it.state == State::Started);
        let host = |(path, it): (&String, &Instance)| {
            let on_it = started.clone().filter(|(other, _)| self.host_path(other) == Some(path));
            let roles = BTreeSet::from_iter(on_it.map(|(_, it)| it.component.clone())).into_iter().collect();
            Some(Host { roles, ..it.placement.host.clone()? })
        };
        started.clone().filter_map(host).collect()
    }

    /// It and all within it, parents first.
    pub fn subtree(&self, top: &str) -> Vec<String> {
        let after = self.instances.range(top.to_owned()..).map(|(path, _)| path);
        after.take_while(|path| path.starts_with(top)).filter(|path| is_within(path, top)).cloned().collect()
    }

    pub(super) fn change_subtree(&mut self, top: &str, mut change: impl FnMut(&mut Instance)) {
        self.subtree(top).iter().for_each(|path| self.instances.get_mut(path).into_iter().for_each(&mut change));
    }

    /// The path of the nearest host at or above it.
    pub fn host_path<'a>(&self, path: &'a str) -> Option<&'a str> {
        let mut upwards = std::iter::successors(Some(path), |path| parent_of(path));
        upwards.find(|path| self.instances.get(*path).is_some_and(Instance::is_host))
    }

    pub fn host_of(&self, path: &str) -> Option<&Host> {
        self.instances[self.host_path(path)?].placement.host.as_ref()
    }

    /// What these instances export, as they are deployed.
    pub(super) fn offers<'a>(&self, paths: impl Iterator<Item = &'a String>) -> Offers {
        let mut offers = Offers::new();
        for path in paths {
            for (full, value) in self.instances[path].deployed.iter().flat_map(|spec| &spec.exports) {
                let (prefix, local) = split(full);
                let values = offers.entry(prefix.into()).or_default().entry(path.clone()).or_default();
                values.insert(local.into(), self.with_address(path, local, value));
            }
        }
        offers
    }

    /// What the others in an environment show to `external` imports.
    pub fn shown_by<'a>(others: impl Iterator<Item = &'a Self>) -> Offers {
        let mut shown = Offers::new();
        for (it, prefix) in others.filter_map(|it| Some((it, it.exports_prefix.as_ref()?))) {
            let offers = it.offers(it.instances.iter().filter(|(_, it)| it.state == State::Started).map(|it| it.0));
            for (alias, (own, local)) in it.aliases.iter().map(|(alias, full)| (alias, split(full))) {
                for (path, values) in offers.get(own).into_iter().flatten() {
                    let exporter = shown.entry(prefix.clone()).or_default().entry(format!("{}:{path}", it.name));
                    exporter.or_default().extend(values.get(local).map(|value| (alias.clone(), value.clone())));
                }
            }
        }
        shown
    }

    /// For when its host has been destroyed behind our back.
    pub fn lose(&mut self, host: &str) {
        for path in self.subtree(host) {
            if self.host_path(&path) == Some(host) && path != host {
                self.instances.entry(path).and_modify(Instance::clear);
            }
        }
        self.instances.entry(host.into()).and_modify(Instance::clear);
    }

    /// For those who may see it, and need not have its secrets.
    pub fn without_secrets(mut self) -> Self {
        self.instances.values_mut().flat_map(|it| &mut it.deployed).for_each(|spec| spec.variables = None);
        self
    }
}
