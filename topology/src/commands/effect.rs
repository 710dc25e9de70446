//! What an instruction needs, and what it does to a topology.

use pipeline_core::text::wording::{listed, shortened, suggest};
use serde::{Deserialize, Serialize};

use super::{CommandContext, Fault, fault};
use crate::graph::Component;
use crate::instances::{NAME_HELP, is_name};
use crate::model::Model;
use crate::revision::MAX_DEPLOYED;
use crate::state::{Goal, Instance, Topology, parent_of};
use crate::values;

/// What `%TMP%` stands for, from the workspace.
pub const TMP: &str = ".pipeline/tmp";

#[derive(Debug, Clone, PartialEq)]
pub enum Instruction {
    Create {
        component: String,
        name: String,
        parent: Option<String>,
    },
    Replicate {
        path: String,
        name: String,
    },
    Rename {
        path: String,
        name: String,
    },
    Associate {
        path: String,
        target: String,
    },
    ToInstance(Operation, String),
    /// To each instance of that very component.
    ToComponent(Operation, String),
    Email(Mail),
    Write {
        file: String,
        text: String,
        appends: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Operation {
    /// Of the instance itself. Its descendants follow it down, but not up.
    Change(Goal),
    StartAll,
    /// A host stays up.
    StopAll,
    Delete,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Mail {
    pub to: Vec<String>,
    pub subject: String,
    pub body: String,
}

fn component<'a>(model: &'a Model, name: &str) -> Result<&'a Component, Fault> {
    let help = || suggest(name, "components", model.graph.components.keys().map(String::as_str));
    model.graph.components.get(name).ok_or_else(|| (format!("there is no component `{}`", shortened(name)), help()))
}

fn beside(path: &str, name: &str) -> String {
    format!("{}/{name}", parent_of(path).unwrap_or_default())
}

impl Topology {
    pub(super) fn find(&self, path: &str) -> Result<&Instance, Fault> {
        let help = || match path.starts_with('/') {
            true => suggest(path, "instances", self.instances.keys().map(String::as_str)),
            false => "a path starts with `/`".into(),
        };
        self.instances.get(path).ok_or_else(|| (format!("there is no instance `{}`", shortened(path)), help()))
    }

    fn is_host(&self, path: &str, model: &Model) -> bool {
        model.graph.components.get(&self.instances[path].component).is_some_and(Component::is_host)
    }

    fn admit_name(&self, name: &str, path: &str, added: usize) -> Result<(), Fault> {
        if !is_name(name) {
            fault(format!("`{}` cannot be the name of an instance", shortened(name)), NAME_HELP)
        } else if self.instances.contains_key(path) {
            fault(format!("there is an instance `{path}` already"), "choose another name, as with `$(SMART_INDEX)`")
        } else if added > 0 && self.instances.len() + added > MAX_DEPLOYED {
            fault(format!("a topology has at most {MAX_DEPLOYED} instances"), "delete some")
        } else {
            Ok(())
        }
    }

    fn instances_of(&self, component: &str) -> Vec<String> {
        self.instances.iter().filter(|(_, it)| it.component == component).map(|(path, _)| path.clone()).collect()
    }

    fn check_operation(
        &self,
        operation: Operation,
        path: &str,
        model: &Model,
        around: &CommandContext,
    ) -> Result<(), Fault> {
        self.find(path)?;
        let goal = match operation {
            Operation::Change(Goal::Stopped) if self.is_host(path, model) => {
                return fault(format!("`{path}` is a host, which cannot be stopped"), "`stop all` stops what is on it");
            }
            Operation::Change(goal) => goal,
            Operation::StartAll => Goal::Started,
            _ => Goal::NotDeployed,
        };
        match parent_of(path).filter(|parent| around.targets.is_some() && self.instances[*parent].goal < goal) {
            Some(parent) => {
                fault(format!("`{path}` cannot come up before `{parent}` has"), "deploy and start that first")
            }
            None => Ok(()),
        }
    }

    pub(super) fn admit(&self, instruction: &Instruction, model: &Model, around: &CommandContext) -> Result<(), Fault> {
        match instruction {
            Instruction::Create { component: kind, name, parent } => {
                let lacking = values::lacking(component(model, kind)?, &Default::default());
                let within = parent.as_deref().map(|path| self.find(path)).transpose()?;
                model.graph.misplacement(kind, within.map(|it| it.component.as_str())).map_or(Ok(()), Err)?;
                if !lacking.is_empty() {
                    return fault(
                        format!("`{kind}` has no default for {}", listed(lacking)),
                        "add one, or use `replicate`",
                    );
                }
                self.admit_name(name, &format!("{}/{name}", parent.as_deref().unwrap_or_default()), 1)
            }
            Instruction::Replicate { path, name } => match self.find(path).map(|_| parent_of(path))? {
                Some(_) => fault(format!("`{path}` is not a root"), "replicate its host, or use `create`"),
                None => self.admit_name(name, &beside(path, name), self.subtree(path).len()),
            },
            Instruction::Rename { path, name } => {
                self.find(path)?;
                let mut upwards = std::iter::successors(Some(path.as_str()), |path| parent_of(path));
                let host = upwards.find(|path| self.is_host(path, model)).map(|path| (path, &self.instances[path]));
                match host.filter(|(_, it)| it.deployed.is_some() || it.goal != Goal::NotDeployed) {
                    Some((host, _)) => {
                        fault(format!("`{host}` is deployed"), "undeploy it before anything on it is renamed")
                    }
                    None => self.admit_name(name, &beside(path, name), 0),
                }
            }
            Instruction::Associate { path, target } => match (self.find(path)?, &around.targets) {
                _ if !self.is_host(path, model) => {
                    fault(format!("`{path}` is not a host"), "name an instance of a `target`")
                }
                (_, Some(known)) if !known.contains(target) => fault(
                    format!("there is no target `{}`", shortened(target)),
                    suggest(target, "targets", known.iter().map(String::as_str)),
                ),
                (it, _) if it.goal != Goal::NotDeployed => fault(format!("`{path}` is deployed"), "undeploy it first"),
                _ => Ok(()),
            },
            Instruction::ToInstance(operation, path) => self.check_operation(*operation, path, model, around),
            Instruction::ToComponent(operation, name) => {
                component(model, name)?;
                self.instances_of(name)
                    .iter()
                    .try_for_each(|path| self.check_operation(*operation, path, model, around))
            }
            Instruction::Email(mail) if mail.to.is_empty() && !around.has_recipients => {
                fault("this mail has no recipient", "name one, or give the step `recipients`")
            }
            Instruction::Email(_) | Instruction::Write { .. } => Ok(()),
        }
    }

    /// Changes what the topology is to be. Mail and files are for the caller.
    pub fn obey(&mut self, instruction: &Instruction, model: &Model) {
        match instruction {
            Instruction::Create { component, name, parent } => {
                self.instances
                    .insert(format!("{}/{name}", parent.as_deref().unwrap_or_default()), Instance::of(component));
            }
            Instruction::Replicate { path, name } => {
                for old in self.subtree(path) {
                    let Instance { component, overrides, target, .. } = self.instances[&old].clone();
                    let copy = Instance { component, overrides, target, ..Instance::default() };
                    self.instances.insert(beside(path, name) + &old[path.len()..], copy);
                }
            }
            Instruction::Rename { path, name } => {
                for old in self.subtree(path) {
                    let moved = Instance { is_declared: false, ..self.instances.remove(&old).unwrap_or_default() };
                    self.instances.insert(beside(path, name) + &old[path.len()..], moved);
                }
            }
            Instruction::Associate { path, target } => {
                self.instances.entry(path.clone()).and_modify(|it| it.target = Some(target.clone()));
            }
            Instruction::ToInstance(operation, path) => self.aim(*operation, path, model),
            Instruction::ToComponent(operation, name) => {
                self.instances_of(name).iter().for_each(|it| self.aim(*operation, it, model))
            }
            Instruction::Email(_) | Instruction::Write { .. } => {}
        }
    }

    fn aim(&mut self, operation: Operation, top: &str, model: &Model) {
        for path in self.subtree(top) {
            let is_host = self.is_host(&path, model);
            let Some(it) = self.instances.get_mut(&path) else { continue };
            it.goal = match operation {
                Operation::Delete => {
                    it.is_being_removed |= path == top;
                    continue;
                }
                Operation::StartAll => Goal::Started,
                Operation::Change(goal) if path == top => goal,
                Operation::Change(Goal::Started) => continue,
                Operation::Change(Goal::NotDeployed) => Goal::NotDeployed,
                Operation::Change(Goal::Stopped) | Operation::StopAll if is_host => continue,
                Operation::Change(Goal::Stopped) | Operation::StopAll => it.goal.min(Goal::Stopped),
            };
            it.problem = None;
        }
    }

    /// As it will stand once the hosts have followed.
    pub(super) fn assume_done(&mut self) {
        let is_gone = |it: &&mut Instance| it.goal == Goal::NotDeployed && it.problem.is_none();
        self.instances.values_mut().filter(is_gone).for_each(Instance::clear);
        self.sweep();
    }
}
