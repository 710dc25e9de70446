//! A named group of hosts with roles, made by `provision`.

use std::collections::BTreeMap;
use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Variables;
use crate::secret::Secret;
use crate::time::Timestamp;

/// Where the hosts of a fleet come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProviderKind {
    Docker,
    /// Hosts that exist already.
    Ssh,
    Ec2,
    /// A program of the user's.
    Exec,
}

impl ProviderKind {
    pub const ALL: &[Self] = &[Self::Docker, Self::Ssh, Self::Ec2, Self::Exec];

    pub const NAMES: [&str; Self::ALL.len()] = {
        let mut names = [""; Self::ALL.len()];
        let mut index = 0;
        while index < names.len() {
            names[index] = Self::ALL[index].name();
            index += 1;
        }
        names
    };

    pub const fn name(self) -> &'static str {
        match self {
            Self::Docker => "docker",
            Self::Ssh => "ssh",
            Self::Ec2 => "ec2",
            Self::Exec => "exec",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.name() == name)
    }

    /// The arguments of `provision` that this provider takes, besides those that every provider takes.
    pub fn own_keys(self) -> &'static [&'static str] {
        match self {
            Self::Docker => &["image", "publish_at", "network", "init"],
            Self::Ssh => &["known_hosts"],
            Self::Ec2 => &["image", "type", "region", "key_pair", "security_groups", "subnet", "tags", "allow_from"],
            Self::Exec => &["image", "type", "allow_from", "program", "options"],
        }
    }

    /// Whether `provision` makes the hosts and `destroy` removes them.
    pub fn creates_hosts(self) -> bool {
        match self {
            Self::Docker | Self::Ec2 | Self::Exec => true,
            Self::Ssh => false,
        }
    }

    pub fn needs_image(self) -> bool {
        match self {
            Self::Docker | Self::Ec2 => true,
            Self::Ssh | Self::Exec => false,
        }
    }
}

impl fmt::Display for ProviderKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// All that anyone who may see the pipeline may know of a fleet.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Fleet {
    /// Random. All that a provider makes is marked with it, so the intent alone is enough to destroy it.
    pub id: String,
    pub name: String,
    pub provider: String,
    pub state: FleetState,
    /// Whether it belongs to the pipeline rather than to one run.
    pub kept: bool,
    pub expires_at: Option<Timestamp>,
    pub hosts: Vec<Host>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum FleetState {
    /// The intent is recorded; any of its hosts may exist.
    Creating,
    Ready,
    Destroying,
}

impl FleetState {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Creating => "creating",
            Self::Ready => "ready",
            Self::Destroying => "destroying",
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Host {
    pub name: String,
    pub roles: Vec<String>,
    /// Where runners reach it.
    pub address: String,
    /// Where its peers reach it.
    pub private_address: String,
    pub ssh_port: u16,
    pub user: String,
    /// Its public keys as `known_hosts` has them, without the name, one to a line.
    pub host_key: String,
    /// For each port that was opened, the `address:port` at which it is reached.
    pub ports: BTreeMap<String, String>,
}

/// A fleet with what it takes to enter and to destroy it.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct FleetAccess {
    pub fleet: Fleet,
    /// `None` leaves it to the SSH agent and configuration of whoever connects.
    pub private_key: Option<Secret>,
    /// The steps' own record of what was asked for, as JSON. It may hold secrets.
    pub recipe: Secret,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct FoundFleet {
    pub access: FleetAccess,
    /// Someone else is creating or destroying it right now.
    pub is_busy: bool,
}

impl Fleet {
    /// `FLEET_TRIAL` with every address, `FLEET_TRIAL_SHOP_WEB` with those of a role, and
    /// `FLEET_TRIAL_PORT_80` with where a port is reached. Each is a list with spaces between.
    pub fn variables(&self) -> Variables {
        Self::variables_of(&self.name, &self.hosts)
    }

    pub fn variables_of(fleet: &str, hosts: &[Host]) -> Variables {
        let mut variables = Variables::new();
        for host in hosts {
            let by_role = host.roles.iter().map(|role| (role.clone(), &host.address));
            let by_port = host.ports.iter().map(|(port, place)| (format!("port {port}"), place));
            for (part, value) in [(String::new(), &host.address)].into_iter().chain(by_role).chain(by_port) {
                let name = format!("fleet {fleet} {part}").to_ascii_uppercase();
                let words: Vec<&str> =
                    name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
                variables
                    .entry(words.join("_"))
                    .and_modify(|list| *list += &format!(" {value}"))
                    .or_insert(value.clone());
            }
        }
        variables
    }
}
