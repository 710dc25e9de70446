//! The `docker` provider: containers that run sshd, made through the engine's API.

use std::collections::{BTreeSet, HashMap};

use bollard::Docker;
use bollard::errors::Error::DockerResponseServerError;
use bollard::models::{ContainerCreateBody, HostConfig, PortBinding, SystemInfoCgroupVersionEnum};
use bollard::query_parameters::{CreateContainerOptions, ListContainersOptions, LogsOptions, RemoveContainerOptions};
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use pipeline_core::fleet::Host;

use super::request::FleetRequest;
use crate::error::{Error, Result};
use crate::recipe::{HostSpec, Init};

const FLEET_LABEL: &str = "pipeline.fleet";
const HOST_LABEL: &str = "pipeline.host";
const HOST_KEY_MARK: &str = "host key: ";

const START: &str = include_str!("docker-start.sh");

/// The first version of Docker that can give a container a writable cgroup of version 2.
const WRITABLE_CGROUPS_SINCE: u32 = 28;

pub struct Engine(Docker);

impl Engine {
    /// Finds it by `DOCKER_HOST`, or at the usual socket. Returns it with what tells it from another.
    pub async fn connect() -> Result<(Self, String)> {
        let reach = async {
            let docker = Docker::connect_with_defaults()?.negotiate_version().await?;
            let about = docker.info().await?;
            let components = docker.version().await?.components.unwrap_or_default();
            // Podman makes up a new id for each call.
            let place = if components.iter().any(|component| component.name.contains("Podman")) {
                let storage = about.docker_root_dir.unwrap_or_default();
                format!("Podman on {}, with its storage in {storage}", about.name.unwrap_or_default())
            } else {
                format!("the Docker engine {}", about.id.unwrap_or_default())
            };
            Ok::<_, bollard::errors::Error>((Self(docker), place))
        };
        reach.await.map_err(|error| {
            Error::Failed(format!("cannot reach the Docker engine: {error}; start it, or set DOCKER_HOST"))
        })
    }

    /// Pulls the images that the engine lacks.
    pub async fn prepare(&self, wanted: &[HostSpec]) -> Result {
        for image in wanted.iter().filter_map(|host| host.group.image.as_deref()).collect::<BTreeSet<_>>() {
            if self.0.inspect_image(image).await.is_err() {
                tell!("Pulling {image}");
                pipeline_docker::pull(&self.0, image, None).await.map_err(|error| match error.is_outage {
                    true => Error::Outage(error.to_string()),
                    false => Error::failed(error),
                })?;
            }
        }
        Ok(())
    }

    pub async fn create(&self, request: &FleetRequest<'_>, wanted: &HostSpec) -> Result<Host> {
        let recipe = &request.record.recipe;
        let user = wanted.group.user.as_deref().unwrap_or("root");
        let name = format!("pipeline-{}-{}", request.fleet.id, wanted.number);
        // Ports stay on loopback unless the hosts are to be reached from other machines.
        let listen_on = match recipe.publish_at.as_deref() {
            None => "127.0.0.1",
            Some(address) if address.starts_with("127.") => address,
            Some(_) => "0.0.0.0",
        };
        let ports: Vec<u16> =
            wanted.group.ports.iter().copied().chain(recipe.publish_at.as_ref().map(|_| 22)).collect();
        let binding = Some(vec![PortBinding { host_ip: Some(listen_on.into()), host_port: None }]);
        let (hostname, domainname) = names_of(wanted);
        let (init, host_config) = match recipe.init {
            // Something has to reap the daemons that Puppet starts and stops.
            Init::Minimal => ("minimal", HostConfig { init: Some(true), ..Default::default() }),
            Init::Systemd => ("systemd", self.for_systemd().await?),
        };
        let body = ContainerCreateBody {
            image: wanted.group.image.clone(),
            hostname: Some(hostname),
            domainname,
            // Tells systemd to leave the machine's own hardware alone.
            env: (recipe.init == Init::Systemd).then(|| vec!["container=docker".into()]),
            user: Some("0".into()),
            entrypoint: Some(["/bin/sh", "-ec", START, "sh", user, request.public_key, init].map(String::from).into()),
            labels: Some(
                [(FLEET_LABEL.into(), request.fleet.id.clone()), (HOST_LABEL.into(), wanted.name.clone())].into(),
            ),
            exposed_ports: Some(ports.iter().map(|port| format!("{port}/tcp")).collect()),
            host_config: Some(HostConfig {
                network_mode: recipe.network.clone(),
                port_bindings: Some(ports.iter().map(|port| (format!("{port}/tcp"), binding.clone())).collect()),
                ..host_config
            }),
            ..Default::default()
        };
        let options = CreateContainerOptions { name: Some(name.clone()), ..Default::default() };
        self.0.create_container(Some(options), body).await.map_err(Error::cannot("create the container"))?;
        self.0.start_container(&name, None).await.map_err(Error::cannot("start the container"))?;
        let host_key = self.host_key(&name).await?;

        let network = self
            .0
            .inspect_container(&name, None)
            .await
            .map_err(Error::cannot("inspect the container"))?
            .network_settings
            .unwrap_or_default();
        let own_address = network
            .networks
            .into_iter()
            .flatten()
            .find_map(|(_, network)| network.ip_address.filter(|it| !it.is_empty()));
        let private_address = own_address.ok_or_else(|| Error::Failed("the container has no address".into()))?;
        let published = |port: u16| {
            network
                .ports
                .as_ref()?
                .get(&format!("{port}/tcp"))?
                .as_ref()?
                .first()?
                .host_port
                .as_ref()?
                .parse::<u16>()
                .ok()
        };
        let outside = recipe.publish_at.as_deref().unwrap_or(listen_on);
        Ok(Host {
            address: recipe.publish_at.clone().unwrap_or(private_address.clone()),
            ssh_port: recipe.publish_at.as_ref().and(published(22)).unwrap_or(22),
            ports: wanted
                .group
                .ports
                .iter()
                .filter_map(|&port| Some((port.to_string(), format!("{outside}:{}", published(port)?))))
                .collect(),
            user: user.into(),
            private_address,
            host_key,
            ..Host::default()
        })
    }

    /// systemd needs a cgroup that it can write to. The container is never privileged.
    async fn for_systemd(&self) -> Result<HostConfig> {
        let engine = self.0.info().await.map_err(Error::cannot("ask the engine about its cgroups"))?;
        let version = engine.server_version.unwrap_or_default();
        let major: u32 = version.split('.').next().and_then(|major| major.parse().ok()).unwrap_or(0);
        let tmpfs = ["/run", "/run/lock"].map(|folder| (folder.to_owned(), "mode=755,exec".to_owned()));
        let mut config = HostConfig { tmpfs: Some(tmpfs.into()), init: Some(false), ..Default::default() };
        match engine.cgroup_version {
            Some(SystemInfoCgroupVersionEnum::_2) if major >= WRITABLE_CGROUPS_SINCE => {
                config.security_opt = Some(vec!["writable-cgroups=true".into()]);
            }
            Some(SystemInfoCgroupVersionEnum::_2) => {
                return Err(Error::Refused(format!(
                    "systemd cannot be the init on this engine: with cgroup v2 that needs Docker \
                     {WRITABLE_CGROUPS_SINCE} or later, and this is {version}; upgrade the engine, or leave out `init`"
                )));
            }
            // This hierarchy only names groups of processes, and controls no resource.
            _ => config.binds = Some(vec!["/sys/fs/cgroup/systemd:/sys/fs/cgroup/systemd".into()]),
        }
        Ok(config)
    }

    async fn host_key(&self, container: &str) -> Result<String> {
        let mut output = self
            .0
            .logs(container, Some(LogsOptions { follow: true, stdout: true, stderr: true, ..Default::default() }));
        let mut said = String::new();
        while let Some(part) = output.next().await {
            said += &part.map_err(Error::cannot("read the container's output"))?.to_string();
            if let Some((key, _)) = said.split_once(HOST_KEY_MARK).and_then(|(_, rest)| rest.split_once('\n')) {
                return Ok(key.trim().into());
            }
        }
        Err(Error::Failed(format!("the container stopped: {}", said.trim())))
    }

    pub async fn destroy(&self, request: &FleetRequest<'_>, only: Option<&HostSpec>) -> Result {
        let labels = [
            Some(format!("{FLEET_LABEL}={}", request.fleet.id)),
            only.map(|host| format!("{HOST_LABEL}={}", host.name)),
        ];
        let filters = Some(HashMap::from([("label".to_owned(), labels.into_iter().flatten().collect())]));
        let remove = async |id: &str| match self
            .0
            .remove_container(id, Some(RemoveContainerOptions { force: true, v: true, link: false }))
            .await
        {
            // Gone, or going.
            Ok(()) | Err(DockerResponseServerError { status_code: 404 | 409, .. }) => Ok(()),
            Err(error) => Err(Error::cannot("remove a container")(error)),
        };
        // Until two looks in a row find none: the engine finishes a creation that was interrupted.
        let mut was_empty = false;
        for _ in 0..200 {
            let wanted = ListContainersOptions { all: true, filters: filters.clone(), ..Default::default() };
            let containers =
                self.0.list_containers(Some(wanted)).await.map_err(Error::cannot("list the containers"))?;
            if std::mem::replace(&mut was_empty, containers.is_empty()) && was_empty {
                return Ok(());
            }
            try_join_all(containers.iter().filter_map(|container| container.id.as_deref()).map(remove)).await?;
            tokio::time::sleep(std::time::Duration::from_millis(250)).await;
        }
        Err(Error::Failed("the engine does not remove the containers".into()))
    }
}

/// The container's host name and domain: its `hostname`, or else its `certname`, or else its name in the fleet.
fn names_of(wanted: &HostSpec) -> (String, Option<String>) {
    let given = wanted.group.hostname.as_deref().or(wanted.group.identity.certname.as_deref());
    let (name, domain) = match given.and_then(|name| name.split_once('.')) {
        Some((name, domain)) => (name, Some(domain.into())),
        None => (given.unwrap_or(&wanted.name), None),
    };
    let name: String = name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '-' }).collect();
    (name[name.len().saturating_sub(63)..].trim_matches('-').into(), domain)
}
