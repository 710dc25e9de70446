//! The hosts of a topology. Each is a kept fleet of its own, so that it can come and go alone.

use std::collections::{BTreeMap, BTreeSet};

use pipeline_core::definition::built_in::{self, TARGETS};
use pipeline_core::language::parse_data;
use pipeline_core::text::wording::suggest;
use pipeline_topology::{Goal, Placement, State, Topology, fleet_name};
use serde::Deserialize;

use super::Rollout;
use super::project::TARGETS_FILE;
use crate::error::{Error, Result};
use crate::hosts;
use crate::recipe::{self, Group, Recipe};

/// How a host is come by.
#[derive(Debug, Clone, Default, Deserialize)]
pub struct Target {
    wait: Option<String>,
    #[serde(flatten)]
    recipe: Recipe,
}

impl Target {
    /// From a file that names each.
    pub fn read(shown: &str, bytes: &[u8]) -> Result<BTreeMap<String, Self>> {
        let resolved =
            built_in::resolve(&parse_data(shown, TARGETS, bytes)?, TARGETS, &|name| std::env::var(name).ok());
        Ok(serde_json::from_value(resolved.map_err(|problem| Error::Refused(format!("{shown}: {problem}")))?)?)
    }

    /// With one host: for hosts that exist, the first that is not among those taken.
    fn for_one(&self, component: &str, taken: &BTreeSet<String>) -> Result<Recipe> {
        let group = if self.recipe.adopts_hosts() {
            self.recipe.hosts.iter().find(|it| !taken.contains(&place(it))).cloned()
        } else if self.recipe.hosts.is_empty() {
            Some(Group::default())
        } else {
            return Err(Error::Refused("a target has `hosts` only with the `ssh` provider".into()));
        };
        let group =
            group.ok_or_else(|| Error::Refused("its target has no host left; add one to its `hosts`".into()))?;
        let recipe = Recipe {
            hosts: vec![Group { roles: vec![component.into()], count: None, min: None, ..group }],
            ..self.recipe.clone()
        };
        recipe.check().map(|()| recipe)
    }
}

fn place(group: &Group) -> String {
    format!("{}:{}", group.address.as_deref().unwrap_or_default(), group.ssh_port.unwrap_or(22))
}

pub struct Provisioner<'a> {
    rollout: &'a Rollout<'a>,
    targets: BTreeMap<String, Target>,
}

impl<'a> Provisioner<'a> {
    pub fn of(rollout: &'a Rollout<'a>) -> Result<Self> {
        let file = rollout.project.file(TARGETS_FILE).map(std::fs::read).transpose()?;
        let mut targets = file
            .map(|bytes| Target::read(&rollout.project.shown(TARGETS_FILE), &bytes))
            .transpose()?
            .unwrap_or_default();
        targets.extend(rollout.options.targets.clone());
        Ok(Self { rollout, targets })
    }

    pub fn targets(&self) -> BTreeSet<String> {
        self.targets.keys().cloned().collect()
    }

    fn fleet(&self, path: &str) -> String {
        fleet_name(&self.rollout.environment, &self.rollout.name, path)
    }

    /// The one that it is associated with, else its component's, else `default`.
    fn target(&self, topology: &Topology, path: &str) -> Result<&Target> {
        let it = &topology.instances[path];
        let name = it.target.as_deref().unwrap_or(if self.targets.contains_key(&it.component) {
            &it.component
        } else {
            "default"
        });
        self.targets.get(name).ok_or_else(|| {
            let help = suggest(name, "targets", self.targets.keys().map(String::as_str));
            let hint = if it.target.is_some() { String::new() } else { format!(" or `{}`", it.component) };
            Error::Refused(format!("there is no target `{name}`{hint} in `targets` or {TARGETS_FILE}; {help}"))
        })
    }

    /// What to provision. A host that exists is noted as taken.
    pub fn order(&self, topology: &mut Topology, path: &str) -> Result<recipe::Options> {
        let others = topology.instances.iter().filter(|(other, _)| *other != path);
        let target = self.target(topology, path)?;
        let taken = others.filter_map(|(_, it)| it.placement.borrowed.clone()).collect();
        let it = topology.instances.entry(path.into()).or_default();
        let recipe = target.for_one(&it.component, &taken)?;
        it.placement.borrowed = recipe.adopts_hosts().then(|| place(&recipe.hosts[0]));
        Ok(recipe::Options {
            fleet: self.fleet(path),
            keep: true,
            wait: target.wait.clone(),
            recipe,
            ..Default::default()
        })
    }

    /// Refuses before anything is made if some host could not be ordered.
    pub fn check(&self, topology: &Topology) -> Result {
        let mut trial = topology.clone();
        trial
            .instances
            .values_mut()
            .filter(|it| it.goal == Goal::NotDeployed)
            .for_each(|it| it.placement.borrowed = None);
        let mut due = topology
            .instances
            .iter()
            .filter(|(_, it)| it.is_host() && it.goal != Goal::NotDeployed && it.state != State::Started);
        due.try_for_each(|(path, _)| self.order(&mut trial, path).map(drop).map_err(|error| error.of(path)))
    }

    pub async fn make(&self, options: recipe::Options) -> Result<Placement> {
        let borrowed = options.recipe.adopts_hosts().then(|| place(&options.recipe.hosts[0]));
        Ok(Placement { host: hosts::bring_up(self.rollout.context, options).await?.hosts.pop(), borrowed })
    }

    pub async fn destroy(&self, path: &str) -> Result {
        hosts::destroy(self.rollout.context, &self.fleet(path)).await
    }

    /// Someone may have used `pipeline hosts destroy`.
    pub async fn notice_losses(&self, topology: &mut Topology) -> Result {
        let up = topology.instances.iter().filter(|(_, it)| it.is_host() && it.state == State::Started);
        for path in up.map(|(path, _)| path.clone()).collect::<Vec<_>>() {
            if hosts::if_ready(self.rollout.context, &self.fleet(&path)).await?.is_none() {
                tell!("The host of {path} has been destroyed");
                topology.lose(&path);
            }
        }
        Ok(())
    }
}
