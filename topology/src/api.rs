//! What the HTTP API says about topologies, and takes for them.

use std::collections::BTreeMap;

use pipeline_core::Variables;
use pipeline_core::text::quoting::in_url;
use pipeline_core::time::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::state::{Instance, State, Topology};

pub fn topology_path(pipeline: &str, environment: &str, name: &str) -> String {
    format!("{}/topologies/{}/{}", pipeline_core::api::pipeline_path(pipeline), in_url(environment), in_url(name))
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Topologies {
    pub topologies: Vec<TopologyState>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct TopologyState {
    pub name: String,
    pub version: String,
    pub environment: String,
    /// With the next two, `None` if no server keeps it.
    pub pipeline: Option<String>,
    /// The run that applied its model.
    pub run: Option<i64>,
    pub changed_at: Option<Timestamp>,
    pub commands: Vec<String>,
    /// A parent comes before its children.
    pub instances: Vec<InstanceState>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct InstanceState {
    pub path: String,
    pub component: String,
    pub state: State,
    /// The path of the host that it is on, or its own.
    pub host: String,
    /// Where runners reach that.
    pub address: Option<String>,
    pub exports: Variables,
    /// For each prefix, the paths of the instances that it has been told of.
    pub imports: BTreeMap<String, Vec<String>>,
    pub problem: Option<String>,
}

impl TopologyState {
    pub fn of(environment: &str, topology: &Topology) -> Self {
        let instance = |(path, it): (&String, &Instance)| {
            let prefixes = it.deployed.iter().flat_map(|spec| spec.imports.keys());
            let told = |prefix: &String| it.told.get(prefix).into_iter().flat_map(|all| all.keys().cloned()).collect();
            let root = || &path[..path[1..].find('/').map_or(path.len(), |end| end + 1)];
            InstanceState {
                path: path.clone(),
                component: it.component.clone(),
                state: it.state,
                host: topology.host_path(path).unwrap_or_else(root).into(),
                address: topology.host_of(path).map(|host| host.address.clone()),
                exports: topology.own_values(path),
                imports: prefixes.map(|prefix| (prefix.clone(), told(prefix))).collect(),
                problem: it.problem.as_ref().map(|(action, why)| format!("{action} failed: {why}")),
            }
        };
        Self {
            name: topology.name.clone(),
            version: topology.version.clone(),
            environment: environment.into(),
            pipeline: None,
            run: None,
            changed_at: None,
            commands: topology.commands.clone(),
            instances: topology.instances.iter().map(instance).collect(),
        }
    }

    pub fn path(&self) -> String {
        topology_path(self.pipeline.as_deref().unwrap_or_default(), &self.environment, &self.name)
    }
}

/// One of the three.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RunCommands {
    /// The name of one of the model's commands files.
    pub commands: Option<String>,
    pub text: Option<String>,
    pub undeploy: bool,
}
