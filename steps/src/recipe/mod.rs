//! What a fleet is to be.

mod identity;
mod module_source;

use std::collections::BTreeMap;
use std::path::PathBuf;

use pipeline_core::Variables;
use pipeline_core::definition::built_in::MAX_HOSTS;
use pipeline_core::fleet::{FleetAccess, ProviderKind};
use pipeline_core::secret::Secret;
use serde::{Deserialize, Serialize};

pub use self::identity::Identity;
pub(crate) use self::identity::numbered;
pub use self::module_source::Source;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::site::{Parameters, Style};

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
    /// `None` until the arguments or the Whirr file have named one.
    pub provider: Option<ProviderKind>,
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
    pub init: Init,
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
    pub hostname: Option<String>,
    #[serde(flatten)]
    pub identity: Identity,
}

/// The first process of a Docker host.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Init {
    /// The engine's own, which only reaps processes.
    #[default]
    Minimal,
    Systemd,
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
pub struct HostSpec {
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
    pub fn provider(&self) -> Result<ProviderKind> {
        self.provider.ok_or_else(|| Error::Refused("name a `provider` for the hosts".into()))
    }

    /// Whether its hosts exist already, and are only adopted.
    pub fn adopts_hosts(&self) -> bool {
        self.provider.is_some_and(|provider| !provider.creates_hosts())
    }

    pub fn wanted(&self, fleet: &str) -> Vec<HostSpec> {
        let groups = self.hosts.iter().enumerate();
        let hosts = groups.flat_map(|(index, group)| (1..=group.count()).map(move |nth| (index, group, nth)));
        let wanted = |((group_index, group, nth), number): ((usize, &Group, usize), usize)| {
            let mut ports = [&self.ports[..], &group.ports].concat();
            ports.sort_unstable();
            ports.dedup();
            let or = |own: &Option<String>, fleets: &Option<String>| own.clone().or(fleets.clone());
            let image = or(&group.image, &self.image);
            let machine_type = or(&group.machine_type, &self.machine_type);
            let user = or(&group.user, &self.user);
            let hostname = group.hostname.as_deref().map(|name| identity::numbered(name, nth));
            let certname = group.identity.certname.as_deref().map(|name| identity::numbered(name, nth));
            let identity = Identity { certname: certname.or(hostname.clone()), ..group.identity.clone() };
            let group = Group { ports, image, machine_type, user, hostname, identity, ..group.clone() };
            HostSpec { name: format!("{fleet}-{number}"), number, group_index, group }
        };
        hosts.zip(1..).map(wanted).collect()
    }

    /// All that can be told to be wrong before anything is made.
    pub fn check(&self) -> Result {
        let refuse = |problem: &str| Err(Error::Refused(problem.into()));
        if !(1..=MAX_HOSTS as usize).contains(&self.hosts.iter().map(Group::count).sum()) {
            return refuse(&format!("a fleet has from 1 to {MAX_HOSTS} hosts"));
        }
        let provider = self.provider()?;
        for HostSpec { group, .. } in self.wanted("") {
            group.hostname.iter().try_for_each(|name| identity::check_hostname(name))?;
            group.identity.check()?;
            let names_a_host = group.address.is_some() || group.host_key.is_some() || group.ssh_port.is_some();
            if !provider.creates_hosts() && group.hostname.is_some() {
                return refuse("a host that exists keeps its own `hostname`; give it a `certname`");
            } else if group.min() > group.count() {
                return refuse("a group's `min` is above its `count`");
            } else if provider.needs_image() && group.image.is_none() {
                return refuse(&format!("the `{provider}` provider needs an `image`"));
            } else if !provider.creates_hosts() && (group.address.is_none() || group.count() > 1) {
                return refuse(&format!(
                    "with the `{provider}` provider each entry of `hosts` is one host, with its `address`"
                ));
            } else if provider.creates_hosts() && names_a_host {
                return refuse("`address`, `ssh_port` and `host_key` are for hosts that exist; use the `ssh` provider");
            }
        }
        match provider {
            ProviderKind::Exec if self.program.is_empty() => refuse("the `exec` provider needs a `program`"),
            ProviderKind::Ec2 if self.allow_from.is_empty() && self.security_groups.is_empty() => refuse(
                "say who may reach the hosts: `allow_from` (`whirr.client-cidrs`) with address ranges, or `security_groups`; \
                 this machine's public address is never looked up",
            ),
            _ => Ok(()),
        }
    }

    /// Whether hosts made for one serve the other. What Puppet does to them may differ.
    pub fn makes_the_same_hosts_as(&self, other: &Self) -> bool {
        let machines = |recipe: &Self| {
            let group = |group: &Group| Group { identity: Identity::default(), ..group.clone() };
            Self { hosts: recipe.hosts.iter().map(group).collect(), puppet: Puppet::default(), ..recipe.clone() }
        };
        machines(self) == machines(other)
    }
}
