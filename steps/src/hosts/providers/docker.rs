//! The `docker` provider: containers that run sshd, made through the engine's API.

use std::collections::{BTreeSet, HashMap};

use bollard::Docker;
use bollard::errors::Error::DockerResponseServerError;
use bollard::models::{ContainerCreateBody, HostConfig, PortBinding};
use bollard::query_parameters::{
    CreateContainerOptions, CreateImageOptions, ListContainersOptions, LogsOptions, RemoveContainerOptions,
};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};
use pipeline_core::fleet::Host;

use super::Order;
use crate::hosts::recipe::Wanted;
use crate::{Error, Result};

const FLEET_LABEL: &str = "pipeline.fleet";
const HOST_LABEL: &str = "pipeline.host";
const HOST_KEY_MARK: &str = "host key: ";

/// A container makes a host key of its own, and tells it through the engine, which is already trusted.
const START: &str = r#"
[ -x /usr/sbin/sshd ] || { echo "the image has no /usr/sbin/sshd"; exit 1; }
home=$(grep "^$1:" /etc/passwd | cut -d: -f6)
[ -n "$home" ] || { echo "the image has no user $1"; exit 1; }
mkdir -p /run/sshd "$home/.ssh"
printf '%s\n' "$2" >"$home/.ssh/authorized_keys"
chown -R "$1" "$home/.ssh"
chmod -R go= "$home/.ssh"
key=/etc/ssh/pipeline_host_key
[ -e $key ] || ssh-keygen -q -t ed25519 -N '' -C '' -f $key
echo "host key: $(cat $key.pub)"
exec /usr/sbin/sshd -D -e -h $key -o PasswordAuthentication=no
"#;

pub struct Engine(Docker);

impl Engine {
    /// Finds it by `DOCKER_HOST`, or at the usual socket. Returns it with what tells it from another.
    pub async fn connect() -> Result<(Self, String)> {
        let reach = async {
            let docker = Docker::connect_with_defaults()?.negotiate_version().await?;
            let id = docker.info().await?.id.unwrap_or_default();
            Ok::<_, bollard::errors::Error>((Self(docker), format!("the Docker engine {id}")))
        };
        reach.await.map_err(|error| {
            Error::Failed(format!("cannot reach the Docker engine: {error}; start it, or set DOCKER_HOST"))
        })
    }

    /// Pulls the images that the engine lacks.
    pub async fn prepare(&self, wanted: &[Wanted]) -> Result {
        for image in wanted.iter().filter_map(|host| host.group.image.as_deref()).collect::<BTreeSet<_>>() {
            if self.0.inspect_image(image).await.is_err() {
                tell!("Pulling {image}");
                // Without a tag the engine would pull them all.
                let tag = (!image.rsplit('/').next().unwrap_or(image).contains([':', '@'])).then(|| "latest".into());
                let pull = self.0.create_image(
                    Some(CreateImageOptions { from_image: Some(image.into()), tag, ..Default::default() }),
                    None,
                    None,
                );
                pull.try_for_each(async |_| Ok(())).await.map_err(Error::cannot(format!("pull the image {image}")))?;
            }
        }
        Ok(())
    }

    pub async fn create(&self, order: &Order<'_>, wanted: &Wanted) -> Result<Host> {
        let (recipe, user) = (&order.record.recipe, wanted.group.user.as_deref().unwrap_or("root"));
        let name = format!("pipeline-{}-{}", order.fleet.id, wanted.number);
        // Ports stay on loopback unless the hosts are to be reached from other machines.
        let listen_on = match recipe.publish_at.as_deref() {
            None => "127.0.0.1",
            Some(address) if address.starts_with("127.") => address,
            Some(_) => "0.0.0.0",
        };
        let ports: Vec<u16> =
            wanted.group.ports.iter().copied().chain(recipe.publish_at.as_ref().map(|_| 22)).collect();
        let binding = Some(vec![PortBinding { host_ip: Some(listen_on.into()), host_port: None }]);
        let hostname: String = wanted.name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '-' }).collect();
        let body = ContainerCreateBody {
            image: wanted.group.image.clone(),
            hostname: Some(hostname[hostname.len().saturating_sub(63)..].trim_matches('-').into()),
            user: Some("0".into()),
            entrypoint: Some(["/bin/sh", "-ec", START, "sh", user, order.public_key].map(String::from).into()),
            labels: Some(
                [(FLEET_LABEL.into(), order.fleet.id.clone()), (HOST_LABEL.into(), wanted.name.clone())].into(),
            ),
            exposed_ports: Some(ports.iter().map(|port| format!("{port}/tcp")).collect()),
            host_config: Some(HostConfig {
                // Something has to reap the daemons that Puppet starts and stops.
                init: Some(true),
                network_mode: recipe.network.clone(),
                port_bindings: Some(ports.iter().map(|port| (format!("{port}/tcp"), binding.clone())).collect()),
                ..Default::default()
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

    pub async fn destroy(&self, order: &Order<'_>, only: Option<&Wanted>) -> Result {
        let labels =
            [Some(format!("{FLEET_LABEL}={}", order.fleet.id)), only.map(|host| format!("{HOST_LABEL}={}", host.name))];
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
