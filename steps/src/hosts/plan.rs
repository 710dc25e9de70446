//! Says what `provision` and `puppet_apply` would do, and touches nothing.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::error::Result;
use crate::recipe::{HostSpec, Options};
use crate::site;
use crate::whirr::{Cluster, Unsupported};

#[derive(Debug, Serialize)]
pub struct Plan {
    pub fleet: String,
    /// Empty if the file names none that is run here.
    pub provider: String,
    pub hosts: Vec<PlannedHost>,
    /// Where each comes from.
    pub modules: BTreeMap<String, String>,
    pub unsupported: Vec<Unsupported>,
    /// Why `provision` would refuse it as it stands.
    pub refusal: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct PlannedHost {
    pub name: String,
    /// As the file writes them.
    pub roles: Vec<String>,
    /// How many of the hosts with these roles must come up.
    pub min: usize,
    pub ports: Vec<u16>,
    pub image: Option<String>,
    #[serde(rename = "type")]
    pub machine_type: Option<String>,
    pub address: Option<String>,
    /// `None` if its roles are not Puppet classes.
    pub site_pp: Option<String>,
}

pub fn plan(options: &Options) -> Result<Plan> {
    let cluster = match &options.whirr {
        Some(file) => Cluster::read(file, &options.properties, &options.recipe)?,
        None => Cluster::of(&options.fleet, options.recipe.clone()),
    };
    let fleet = if options.fleet.is_empty() { cluster.name.clone() } else { options.fleet.clone() };
    let puppet = &cluster.recipe.puppet;
    let host = |HostSpec { name, group, group_index, .. }| PlannedHost {
        name,
        site_pp: site::manifest(&group.roles, &puppet.parameters, puppet.style)
            .ok()
            .filter(|_| !group.roles.is_empty()),
        roles: cluster.written_roles[group_index].clone(),
        min: group.min(),
        ports: group.ports,
        image: group.image,
        machine_type: group.machine_type,
        address: group.address,
    };
    Ok(Plan {
        provider: cluster.recipe.provider.map(|provider| provider.to_string()).unwrap_or_default(),
        hosts: cluster.recipe.wanted(&fleet).into_iter().map(host).collect(),
        modules: puppet.modules.iter().map(|(name, source)| (name.clone(), source.to_string())).collect(),
        refusal: cluster.runnable().and_then(|recipe| recipe.check()).err().map(|error| error.to_string()),
        unsupported: cluster.unsupported,
        fleet,
    })
}
