//! What a fleet is to be.

use std::collections::BTreeMap;
use std::path::PathBuf;

use pipeline_core::Variables;
use pipeline_core::built_in::MAX_HOSTS;
use pipeline_core::fleet::FleetAccess;
use pipeline_core::secret::Secret;
use serde::{Deserialize, Serialize};

use crate::puppet::modules::Source;
use crate::puppet::site::{Parameters, Style};
use crate::{Context, Error, Result};

/// The arguments of `provision`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Options {
    pub fleet: String,
    /// A cluster file, which the other arguments win over.
    pub whirr: Option<PathBuf>,
    /// Keys of that file, and values for its `${sys:…}`.
    pub properties: Variables,
    pub keep: bool,
    pub ttl: Option<String>,
    pub wait: Option<String>,
    pub wait_for_ssh: Option<bool>,
    #[serde(flatten)]
    pub recipe: Recipe,
}

/// It is stored with the fleet, so a field added later needs a default.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Recipe {
    pub provider: String,
    pub hosts: Vec<Group>,
    pub ports: Vec<u16>,
    pub user: Option<String>,
    /// A file, or the key itself.
    pub private_key: Option<Secret>,
    pub image: Option<String>,
    #[serde(rename = "type")]
    pub machine_type: Option<String>,
    pub publish_at: Option<String>,
    pub network: Option<String>,
    pub known_hosts: Option<PathBuf>,
    pub region: Option<String>,
    pub key_pair: Option<String>,
    pub security_groups: Vec<String>,
    pub subnet: Option<String>,
    pub tags: Variables,
    pub allow_from: Vec<String>,
    pub program: Vec<String>,
    pub options: serde_json::Map<String, serde_json::Value>,
    #[serde(skip)]
    pub puppet: Puppet,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Group {
    pub count: Option<usize>,
    /// How many must come up; by default all.
    pub min: Option<usize>,
    pub roles: Vec<String>,
    pub ports: Vec<u16>,
    pub image: Option<String>,
    #[serde(rename = "type")]
    pub machine_type: Option<String>,
    pub address: Option<String>,
    pub ssh_port: Option<u16>,
    pub user: Option<String>,
    pub host_key: Option<String>,
}

/// What a Whirr file says about Puppet. It is never stored: see [`Record::whirr`].
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Puppet {
    pub modules: BTreeMap<String, Source>,
    pub parameters: Parameters,
    pub variables: Variables,
    pub style: Style,
}

/// One host that is to be, with the fleet's settings filled into its group's.
#[derive(Debug, Clone)]
pub struct Wanted {
    pub name: String,
    /// From 1, across the fleet.
    pub number: usize,
    pub group_index: usize,
    pub group: Group,
}

/// What is kept with a fleet, so that it can be destroyed from anywhere.
#[derive(Debug, Serialize, Deserialize)]
pub struct Record {
    pub recipe: Recipe,
    /// Which Docker engine or EC2 endpoint has the hosts. Another would find none, and call that done.
    pub place: Option<String>,
    /// Where it was made from.
    pub folder: PathBuf,
    /// The cluster file and its properties. `puppet_apply` reads it anew, so that modules and
    /// parameters come from that run's own commit, and secrets from that stage's own.
    pub whirr: Option<(PathBuf, Variables)>,
}

impl Record {
    /// Where its relative paths start. A stage has its own checkout; a subcommand may be anywhere.
    pub fn start(&self, context: &Context) -> Result<PathBuf> {
        Ok(if context.is_in_stage() || !self.folder.is_dir() { std::env::current_dir()? } else { self.folder.clone() })
    }

    pub fn of(access: &FleetAccess) -> Result<Self> {
        serde_json::from_str(access.recipe.expose()).map_err(Error::cannot("read the fleet's record"))
    }
}

impl Group {
    pub fn count(&self) -> usize {
        self.count.unwrap_or(1)
    }

    pub fn min(&self) -> usize {
        self.min.unwrap_or(self.count())
    }
}

impl Recipe {
    pub fn wanted(&self, fleet: &str) -> Vec<Wanted> {
        let hosts = self.hosts.iter().enumerate().flat_map(|group| std::iter::repeat_n(group, group.1.count()));
        let wanted = |((group_index, group), number): ((usize, &Group), usize)| {
            let mut ports = [&self.ports[..], &group.ports].concat();
            ports.sort_unstable();
            ports.dedup();
            let or = |own: &Option<String>, fleets: &Option<String>| own.clone().or(fleets.clone());
            let (image, machine_type) = (or(&group.image, &self.image), or(&group.machine_type, &self.machine_type));
            let group = Group { ports, image, machine_type, user: or(&group.user, &self.user), ..group.clone() };
            Wanted { name: format!("{fleet}-{number}"), number, group_index, group }
        };
        hosts.zip(1..).map(wanted).collect()
    }

    /// All that can be told to be wrong before anything is made.
    pub fn check(&self) -> Result {
        let refuse = |problem: &str| Err(Error::Refused(problem.into()));
        if !(1..=MAX_HOSTS as usize).contains(&self.hosts.iter().map(Group::count).sum()) {
            return refuse(&format!("a fleet has from 1 to {MAX_HOSTS} hosts"));
        }
        let provider = self.provider.as_str();
        for Wanted { group, .. } in self.wanted("") {
            match provider {
                _ if group.min() > group.count() => return refuse("a group's `min` is above its `count`"),
                "docker" | "ec2" if group.image.is_none() => {
                    return refuse(&format!("the `{provider}` provider needs an `image`"));
                }
                "ssh" if group.address.is_none() || group.count() > 1 => {
                    return refuse("with the `ssh` provider each entry of `hosts` is one host, with its `address`");
                }
                "docker" | "ec2" | "exec"
                    if group.address.is_some() || group.host_key.is_some() || group.ssh_port.is_some() =>
                {
                    return refuse(
                        "`address`, `ssh_port` and `host_key` are for hosts that exist; use the `ssh` provider",
                    );
                }
                _ => {}
            }
        }
        match provider {
            "exec" if self.program.is_empty() => refuse("the `exec` provider needs a `program`"),
            "ec2" if self.allow_from.is_empty() && self.security_groups.is_empty() => refuse(
                "say who may reach the hosts: `allow_from` (`whirr.client-cidrs`) with address ranges, or `security_groups`; \
                 this machine's public address is never looked up",
            ),
            _ => Ok(()),
        }
    }

    /// Whether hosts made for one serve the other. What Puppet does to them may differ.
    pub fn makes_the_same_hosts_as(&self, other: &Self) -> bool {
        *self == Self { puppet: self.puppet.clone(), ..other.clone() }
    }
}
