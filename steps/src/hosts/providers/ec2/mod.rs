//! The `ec2` provider. Instances get their keys through cloud-init.

mod api;
mod firewall;

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::time::Duration;

use backon::BackoffBuilder;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pipeline_core::fleet::Host;
use serde_json::json;

use self::api::{Api, Call, Element, Fault, backoff, variable};
use crate::error::{Error, Result};
use crate::hosts::providers::request::FleetRequest;
use crate::hosts::ssh::{self, Keys};
use crate::recipe::{HostSpec, Recipe};

const FLEET_TAG: &str = "pipeline-fleet";
const HOST_TAG: &str = "pipeline-host";
const DEFAULT_TYPE: &str = "t3.small";
/// Made on each instance, since every image has another user of its own.
const DEFAULT_USER: &str = "pipeline";
const POLL: Duration = Duration::from_secs(2);

pub struct Cloud {
    api: Api,
    prepared: OnceCell<Prepared>,
}

struct Prepared {
    /// The id that each `image` stands for.
    images: BTreeMap<String, String>,
    /// For each group of hosts.
    security_groups: Vec<Vec<String>>,
}

struct Instance {
    id: String,
    state: String,
    reason: Option<String>,
    public_address: Option<String>,
    private_address: Option<String>,
}

/// The name of the fleet's key pair, and the start of its security groups' names.
fn own_name(request: &FleetRequest<'_>) -> String {
    format!("pipeline-{}", request.fleet.id)
}

/// Tags are given in the call that makes the thing, so that nothing ever exists without them.
fn tagged(call: Call, request: &FleetRequest<'_>, kinds: &[&str], host: Option<&HostSpec>) -> Call {
    let mut tags = BTreeMap::from_iter(host.map(|host| ("Name".to_owned(), host.name.clone())));
    tags.extend(request.record.recipe.tags.clone());
    tags.extend(
        [(FLEET_TAG.into(), request.fleet.id.clone())]
            .into_iter()
            .chain(host.map(|host| (HOST_TAG.into(), host.name.clone()))),
    );
    kinds.iter().zip(1..).fold(call, |call, (kind, n): (_, u32)| {
        let call = call.with(format!("TagSpecification.{n}.ResourceType"), kind);
        call.with_each(&format!("TagSpecification.{n}.Tag.#.Key"), tags.keys())
            .with_each(&format!("TagSpecification.{n}.Tag.#.Value"), tags.values())
    })
}

impl Cloud {
    /// Returns it with what tells its place from another.
    pub fn connect(recipe: &Recipe) -> Result<(Self, String)> {
        let region = recipe.region.clone().or_else(|| variable(&["AWS_REGION", "AWS_DEFAULT_REGION"]));
        let region =
            region.ok_or_else(|| Error::Refused("the `ec2` provider needs a `region`, or AWS_REGION".into()))?;
        let api = Api::new(&region)?;
        let place = format!("{region} at {}", api.endpoint);
        Ok((Self { api, prepared: OnceCell::new() }, place))
    }

    pub async fn prepare(&self, request: &FleetRequest<'_>, wanted: &[HostSpec]) -> Result {
        let mut images = BTreeMap::new();
        for image in wanted.iter().filter_map(|host| host.group.image.as_ref()) {
            if !images.contains_key(image) {
                images.insert(image.clone(), self.find_image(image).await?);
            }
        }
        if request.record.recipe.key_pair.is_none() {
            let call = Call::new("ImportKeyPair")
                .with("KeyName", own_name(request))
                .with("PublicKeyMaterial", STANDARD.encode(request.public_key));
            ignoring(".Duplicate", self.api.call(&tagged(call, request, &["key-pair"], None)).await)?;
        }
        let security_groups = firewall::open(&self.api, request).await?;
        let _ = self.prepared.set(Prepared { images, security_groups });
        Ok(())
    }

    /// An id, or `OWNER/NAME` with `*` in the name for the newest that matches.
    async fn find_image(&self, image: &str) -> Result<String> {
        let Some((owner, name)) = image.split_once('/') else { return Ok(image.into()) };
        let call =
            Call::new("DescribeImages").with("Owner.1", owner).filtered(&[("name", name), ("state", "available")]);
        let found =
            self.api.list(call, "imagesSet/item", |image| (image.text("creationDate"), image.text("imageId"))).await?;
        let id = found
            .into_iter()
            .max()
            .and_then(|(_, id)| id)
            .ok_or_else(|| Error::Failed(format!("{owner} has no image named `{name}`")))?;
        tell!("{image} is {id}");
        Ok(id)
    }

    async fn instances(&self, request: &FleetRequest<'_>, only: Option<&HostSpec>) -> Result<Vec<Instance>> {
        let fleet = format!("tag:{FLEET_TAG}");
        let host = format!("tag:{HOST_TAG}");
        let filters: Vec<_> = [(fleet.as_str(), request.fleet.id.as_str())]
            .into_iter()
            .chain(only.map(|it| (host.as_str(), it.name.as_str())))
            .collect();
        let instance = |element: &Element| Instance {
            id: element.text("instanceId").unwrap_or_default(),
            state: element.text("instanceState/name").unwrap_or_default(),
            reason: element.text("stateReason/message"),
            public_address: element.text("ipAddress"),
            private_address: element.text("privateIpAddress"),
        };
        self.api
            .list(Call::new("DescribeInstances").filtered(&filters), "reservationSet/item/instancesSet/item", instance)
            .await
    }

    pub async fn create(&self, request: &FleetRequest<'_>, wanted: &HostSpec) -> Result<Host> {
        let user = wanted.group.user.as_deref().unwrap_or(DEFAULT_USER);
        let host_keys = ssh::new_keys(request.context).await?;
        let user_data = cloud_config(user, wanted.group.hostname.as_deref(), request.public_key, &host_keys);
        self.launch(request, wanted, &user_data).await?;
        loop {
            // A new instance may not be listed at once.
            match self.instances(request, Some(wanted)).await?.pop() {
                Some(Instance { state, public_address, private_address: Some(private_address), .. })
                    if state == "running" =>
                {
                    let address = public_address.unwrap_or(private_address.clone());
                    return Ok(Host {
                        address,
                        private_address,
                        ssh_port: 22,
                        user: user.into(),
                        host_key: host_keys.public,
                        ..Host::default()
                    });
                }
                Some(Instance { id, state, reason, .. }) if !matches!(state.as_str(), "pending" | "running") => {
                    return Err(Error::Failed(format!("{id} is {state}: {}", reason.unwrap_or_default())));
                }
                _ => tokio::time::sleep(POLL).await,
            }
        }
    }

    async fn launch(&self, request: &FleetRequest<'_>, wanted: &HostSpec, user_data: &str) -> Result {
        let recipe = &request.record.recipe;
        let prepared = self.prepared.get().ok_or_else(|| Error::Failed("the fleet was not prepared".into()))?;
        let call = Call::new("RunInstances")
            .with("ImageId", &prepared.images[wanted.group.image.as_deref().unwrap_or_default()])
            .with("InstanceType", wanted.group.machine_type.as_deref().unwrap_or(DEFAULT_TYPE))
            .with("MinCount", 1)
            .with("MaxCount", 1)
            .with("KeyName", recipe.key_pair.clone().unwrap_or_else(|| own_name(request)))
            .with("ClientToken", format!("{}-{}", own_name(request), wanted.number))
            .with("UserData", STANDARD.encode(user_data))
            .with_each("SubnetId", &recipe.subnet)
            .with_each("SecurityGroupId.#", &prepared.security_groups[wanted.group_index]);
        let call = tagged(call, request, &["instance", "volume"], Some(wanted));
        // A security group or key pair that was just made may not be known everywhere yet.
        let is_too_early = |fault: &Fault| {
            fault.is("InvalidGroup.NotFound") || (fault.is("InvalidKeyPair.NotFound") && recipe.key_pair.is_none())
        };
        for pause in backoff(Duration::from_millis(300), 5).build() {
            match self.api.call_while(&call, is_too_early).await {
                // The token makes a repeat safe on EC2, but not on everything that speaks its API.
                Err(fault) if fault.code.is_none() => tokio::time::sleep(pause).await,
                launched => return Ok(launched.map(drop)?),
            }
            if !self.instances(request, Some(wanted)).await?.is_empty() {
                return Ok(());
            }
        }
        Ok(self.api.call_while(&call, is_too_early).await.map(drop)?)
    }

    pub async fn destroy(&self, request: &FleetRequest<'_>, only: Option<&HostSpec>) -> Result {
        let started = tokio::time::Instant::now();
        loop {
            let mut left = self.instances(request, only).await?;
            left.retain(|instance| instance.state != "terminated");
            let alive: Vec<&str> = left
                .iter()
                .filter(|instance| instance.state != "shutting-down")
                .map(|instance| instance.id.as_str())
                .collect();
            if left.is_empty() {
                break;
            } else if started.elapsed() > Duration::from_secs(20 * 60) {
                return Err(Error::Failed(format!("{} is still {}", left[0].id, left[0].state)));
            } else if !alive.is_empty() {
                self.api.call(&Call::new("TerminateInstances").with_each("InstanceId.#", alive)).await?;
            }
            tokio::time::sleep(POLL.min(started.elapsed())).await;
        }
        if only.is_none() {
            // EC2 refuses this while an instance that was not listed yet is in the group.
            firewall::remove(&self.api, request).await?;
            ignoring(".NotFound", self.api.call(&Call::new("DeleteKeyPair").with("KeyName", own_name(request))).await)?;
        }
        Ok(())
    }
}

/// For a call whose earlier sending may have done the work.
fn ignoring(ending: &str, answer: Result<Element, Fault>) -> Result {
    match answer {
        Err(fault) if !fault.is(ending) => Err(fault.into()),
        _ => Ok(()),
    }
}

/// The host key is made here and handed over, so that the first connection can already be checked.
fn cloud_config(user: &str, hostname: Option<&str>, public_key: &str, host_keys: &Keys) -> String {
    let own = json!({ "name": user, "sudo": "ALL=(ALL) NOPASSWD:ALL", "shell": "/bin/sh", "ssh_authorized_keys": [public_key] });
    let mut config = json!({
        "users": ["default", own],
        "disable_root": user != "root",
        "ssh_authorized_keys": [public_key],
        "ssh_keys": { "ed25519_private": host_keys.private, "ed25519_public": host_keys.public },
    });
    if let Some(name) = hostname {
        config["fqdn"] = name.into();
        config["hostname"] = name.split('.').next().into();
        config["manage_etc_hosts"] = "localhost".into();
    }
    format!("#cloud-config\n{config}\n")
}
