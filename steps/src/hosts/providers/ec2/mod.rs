//! The `ec2` provider. Instances get their keys through cloud-init.

mod api;
mod firewall;

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pipeline_core::fleet::Host;
use serde_json::json;

use self::api::{Api, Call, Element, Fault, back_off, variable};
use super::Order;
use crate::hosts::recipe::{Recipe, Wanted};
use crate::hosts::ssh::{self, Keys};
use crate::{Error, Result};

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
fn own_name(order: &Order<'_>) -> String {
    format!("pipeline-{}", order.fleet.id)
}

/// Tags are given in the call that makes the thing, so that nothing ever exists without them.
fn tagged(call: Call, order: &Order<'_>, kinds: &[&str], host: Option<&Wanted>) -> Call {
    let mut tags = BTreeMap::from_iter(host.map(|host| ("Name".to_owned(), host.name.clone())));
    tags.extend(order.record.recipe.tags.clone());
    tags.extend(
        [(FLEET_TAG.into(), order.fleet.id.clone())]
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

    pub async fn prepare(&self, order: &Order<'_>, wanted: &[Wanted]) -> Result {
        let mut images = BTreeMap::new();
        for image in wanted.iter().filter_map(|host| host.group.image.as_ref()) {
            if !images.contains_key(image) {
                images.insert(image.clone(), self.find_image(image).await?);
            }
        }
        if order.record.recipe.key_pair.is_none() {
            let call = Call::new("ImportKeyPair")
                .with("KeyName", own_name(order))
                .with("PublicKeyMaterial", STANDARD.encode(order.public_key));
            ignoring(".Duplicate", self.api.call(&tagged(call, order, &["key-pair"], None)).await)?;
        }
        let security_groups = firewall::open(&self.api, order).await?;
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

    async fn instances(&self, order: &Order<'_>, only: Option<&Wanted>) -> Result<Vec<Instance>> {
        let (fleet, host) = (format!("tag:{FLEET_TAG}"), format!("tag:{HOST_TAG}"));
        let filters: Vec<_> = [(fleet.as_str(), order.fleet.id.as_str())]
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

    pub async fn create(&self, order: &Order<'_>, wanted: &Wanted) -> Result<Host> {
        let (user, host_keys) =
            (wanted.group.user.as_deref().unwrap_or(DEFAULT_USER), ssh::new_keys(order.context).await?);
        self.launch(order, wanted, &cloud_config(user, order.public_key, &host_keys)).await?;
        loop {
            // A new instance may not be listed at once.
            match self.instances(order, Some(wanted)).await?.pop() {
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

    async fn launch(&self, order: &Order<'_>, wanted: &Wanted, user_data: &str) -> Result {
        let (recipe, prepared) = (
            &order.record.recipe,
            self.prepared.get().ok_or_else(|| Error::Failed("the fleet was not prepared".into()))?,
        );
        let call = Call::new("RunInstances")
            .with("ImageId", &prepared.images[wanted.group.image.as_deref().unwrap_or_default()])
            .with("InstanceType", wanted.group.machine_type.as_deref().unwrap_or(DEFAULT_TYPE))
            .with("MinCount", 1)
            .with("MaxCount", 1)
            .with("KeyName", recipe.key_pair.clone().unwrap_or_else(|| own_name(order)))
            .with("ClientToken", format!("{}-{}", own_name(order), wanted.number))
            .with("UserData", STANDARD.encode(user_data))
            .with_each("SubnetId", &recipe.subnet)
            .with_each("SecurityGroupId.#", &prepared.security_groups[wanted.group_index]);
        let call = tagged(call, order, &["instance", "volume"], Some(wanted));
        // A security group or key pair that was just made may not be known everywhere yet.
        let is_too_early = |fault: &Fault| {
            fault.is("InvalidGroup.NotFound") || (fault.is("InvalidKeyPair.NotFound") && recipe.key_pair.is_none())
        };
        let mut tries = 0;
        loop {
            match self.api.call_while(&call, is_too_early).await {
                // The token makes a repeat safe on EC2, but not on everything that speaks its API.
                Err(fault) if fault.code.is_none() && tries < 5 => back_off(tries + 2).await,
                launched => return Ok(launched.map(drop)?),
            }
            if !self.instances(order, Some(wanted)).await?.is_empty() {
                return Ok(());
            }
            tries += 1;
        }
    }

    pub async fn destroy(&self, order: &Order<'_>, only: Option<&Wanted>) -> Result {
        let started = tokio::time::Instant::now();
        loop {
            let mut left = self.instances(order, only).await?;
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
            firewall::remove(&self.api, order).await?;
            ignoring(".NotFound", self.api.call(&Call::new("DeleteKeyPair").with("KeyName", own_name(order))).await)?;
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
fn cloud_config(user: &str, public_key: &str, host_keys: &Keys) -> String {
    let own = json!({ "name": user, "sudo": "ALL=(ALL) NOPASSWD:ALL", "shell": "/bin/sh", "ssh_authorized_keys": [public_key] });
    let config = json!({
        "users": ["default", own],
        "disable_root": user != "root",
        "ssh_authorized_keys": [public_key],
        "ssh_keys": { "ed25519_private": host_keys.private, "ed25519_public": host_keys.public },
    });
    format!("#cloud-config\n{config}\n")
}
