//! Brings what a topology is to be in line with a model. Nothing on a host changes here.

use std::collections::{BTreeMap, BTreeSet};

use pipeline_core::ids::Digest;
use pipeline_core::text::wording::listed;

use crate::error::TopologyError;
use crate::lists::split;
use crate::model::Model;
use crate::recipes::Action;
use crate::state::{Goal, Instance, Spec, State, Topology, parent_of};
use crate::values;

/// The state is stored whole after every step.
pub const MAX_DEPLOYED: usize = 1000;

const PORTS: std::ops::RangeInclusive<u16> = 10_000..=65_499;

/// What the step adds to the model.
#[derive(Debug, Clone, Default)]
pub struct Setting {
    pub forbidden_ports: BTreeSet<u16>,
    pub variables: Option<Digest>,
}

impl Topology {
    /// The declared instances become as the files say. Those that commands have made stay, unless `prunes`.
    pub fn declare(&mut self, model: &Model, prunes: bool) {
        let mut unwanted: Vec<String> = Vec::new();
        for (path, it) in &mut self.instances {
            it.problem = None;
            if !model.instances.contains_key(path) && (it.is_declared || prunes) {
                unwanted.push(path.clone());
            }
        }
        unwanted.iter().for_each(|path| self.remove(path));
        for (path, declared) in &model.instances {
            let it = self.instances.entry(path.clone()).or_default();
            it.component = declared.component.clone();
            it.overrides = declared.overrides.clone();
            it.is_declared = true;
            it.is_being_removed = false;
            it.goal = declared.goal;
            it.target = declared.target.clone().or(it.target.take());
        }
        if let Some(descriptor) = &model.descriptor {
            self.version = descriptor.version.clone();
            self.exports_prefix = descriptor.exports_prefix.clone();
            self.aliases = descriptor.exports.iter().map(|(alias, name)| (alias.clone(), name.text.clone())).collect();
        }
        self.commands = model.commands.keys().cloned().collect();
    }

    /// Where commands start if nothing has been applied: the declared instances, none of them deployed.
    pub fn declare_undeployed(&mut self, model: &Model) {
        self.declare(model, false);
        self.instances.values_mut().for_each(|it| it.goal = Goal::NotDeployed);
    }

    /// It is to be undeployed, and then forgotten. The empty path stands for all.
    pub fn remove(&mut self, path: &str) {
        self.change_subtree(path, |it| (it.goal, it.is_being_removed, it.problem) = (Goal::NotDeployed, true, None));
    }

    /// Forgets the removed instances that are gone.
    pub(super) fn sweep(&mut self) {
        let to_remove = self.instances.iter().filter(|(_, it)| it.is_being_removed && it.goal == Goal::NotDeployed);
        let subtrees: Vec<Vec<String>> = to_remove.map(|(path, _)| self.subtree(path)).collect();
        for subtree in subtrees {
            if subtree.iter().all(|path| self.instances.get(path).is_none_or(|it| it.deployed.is_none())) {
                subtree.iter().for_each(|path| drop(self.instances.remove(path)));
            }
        }
    }

    /// After a step was cut off, or a stop has failed, assumes the worst of what it was doing.
    pub fn recover(&mut self) {
        for it in self.instances.values_mut().filter(|it| it.has_failed(Action::Stop)) {
            it.state = State::Stopping;
            it.problem = None;
        }
        let changing = self.instances.iter().filter(|(_, it)| it.state.is_changing());
        for (path, state) in changing.map(|(path, it)| (path.clone(), it.state)).collect::<Vec<_>>() {
            let in_part = |it: &mut Instance| (it.state, it.is_partial) = (State::NotDeployed, it.deployed.is_some());
            let in_doubt = |it: &mut Instance| (it.state, it.restarts, it.is_in_doubt) = (State::Started, true, true);
            match state {
                State::Undeploying => self.change_subtree(&path, in_part),
                State::Deploying => drop(self.instances.entry(path).and_modify(in_part)),
                _ => drop(self.instances.entry(path).and_modify(in_doubt)),
            }
        }
    }

    /// Gives out ports, and works out what the model makes of each instance. Returns remarks for the log.
    pub fn resolve(&mut self, model: &Model, setting: &Setting) -> Result<Vec<String>, TopologyError> {
        if self.instances.len() > MAX_DEPLOYED {
            return Err(TopologyError::TooManyInstances { limit: MAX_DEPLOYED });
        }
        let mut remarks = Vec::new();
        for path in Vec::from_iter(self.instances.keys().cloned()) {
            let parent = parent_of(&path).map(|it| self.instances[it].component.as_str());
            let it = &self.instances[&path];
            let fits = model.graph.components.contains_key(&it.component)
                && model.graph.misplacement(&it.component, parent).is_none();
            if !fits && (!it.is_being_removed || it.goal != Goal::NotDeployed) {
                remarks.push(format!("{path} goes, because the graph has no such `{}` any more", it.component));
                self.remove(&path);
            }
        }
        self.give_out_ports(model, setting, &mut remarks)?;
        for (path, it) in &mut self.instances {
            let is_going = it.is_being_removed && it.goal == Goal::NotDeployed;
            let Some(component) = model.graph.components.get(&it.component).filter(|_| !is_going) else { continue };
            let no_installer =
                || TopologyError::NoInstaller { path: path.clone(), installer: component.installer().to_string() };
            let recipe = model.recipes.get(&it.component).ok_or_else(no_installer)?.clone();
            let lacking = values::lacking(component, &it.overrides);
            if !lacking.is_empty() {
                return Err(TopologyError::MissingValues { path: path.clone(), names: listed(lacking) });
            }
            let (exports, own) = values::resolve(path, it, component);
            // Whoever cannot see the old digest cannot tell a change either.
            let is_known = it.deployed.as_ref().is_none_or(|it| it.variables.is_some());
            let variables = setting.variables.filter(|_| is_known);
            let spec =
                Spec { component: it.component.clone(), recipe, exports, own, imports: component.wants(), variables };
            if component.is_host() && it.is_host() && it.deployed.is_some() {
                it.deployed = Some(spec.clone());
            }
            it.wanted = Some(spec);
        }
        Ok(remarks)
    }

    /// Those that are given out stay. Forced ones come next, and the rest get the lowest that are free.
    fn give_out_ports(
        &mut self,
        model: &Model,
        setting: &Setting,
        remarks: &mut Vec<String>,
    ) -> Result<(), TopologyError> {
        let mut taken = BTreeMap::<String, BTreeSet<u16>>::new();
        let mut wishes = Vec::new();
        for (path, it) in &self.instances {
            let component = |path: &str| model.graph.components.get(&self.instances[path].component);
            let mut upwards = std::iter::successors(Some(path.as_str()), |path| parent_of(path));
            let host = upwards.find(|path| component(path).is_some_and(|it| it.is_host())).unwrap_or_default();
            taken.entry(host.into()).or_default().extend(it.ports.values());
            let mut forced = BTreeMap::<&str, Option<u16>>::new();
            for (component, (full, _)) in component(path).into_iter().flat_map(|component| {
                component.exports.iter().filter(|(_, export)| export.is_random_port).map(move |it| (component, it))
            }) {
                let port = values::given(&it.overrides, component, full).and_then(|text| text.trim().parse().ok());
                let wish = forced.entry(split(full).1).or_default();
                *wish = wish.or(port);
            }
            wishes
                .extend(forced.into_iter().map(|(name, port)| (port, path.clone(), name.to_owned(), host.to_owned())));
        }
        wishes.sort_by_key(|(forced, ..)| forced.is_none());
        for (forced, path, name, host) in wishes {
            let taken = taken.entry(host).or_default();
            let ports = &mut self.instances.entry(path.clone()).or_default().ports;
            let held = ports.get(&name).copied();
            let lowest = || PORTS.clone().find(|port| !taken.contains(port) && !setting.forbidden_ports.contains(port));
            let port = forced.filter(|port| !taken.contains(port)).or(held).or_else(lowest);
            let port = port.ok_or_else(|| TopologyError::NoPortLeft { path: path.clone(), name: name.clone() })?;
            if let Some(forced) = forced.filter(|forced| *forced != port && held.is_none()) {
                remarks.push(format!("{path} gets {port} for `{name}`, because {forced} is given out on its host"));
            }
            taken.insert(port);
            ports.insert(name, port);
        }
        Ok(())
    }
}
