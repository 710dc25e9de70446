//! Where hosts come from. Each provider marks all that it makes with the fleet's id, and can
//! destroy by that id alone, however little of the fleet came to exist.

mod docker;
mod ec2;
mod exec;
mod existing;

use pipeline_core::fleet::{Fleet, Host};

use super::recipe::{Record, Wanted};
use crate::{Context, Error, Result};

pub enum Provider {
    Docker(docker::Engine),
    Ec2(ec2::Cloud),
    Exec,
    Existing,
}

/// The fleet that a provider is working on.
pub struct Order<'a> {
    pub context: &'a Context,
    pub fleet: &'a Fleet,
    pub record: &'a Record,
    /// For `authorized_keys`.
    pub public_key: &'a str,
}

impl Provider {
    /// Notes in the record where the hosts will be, or checks that this is where they are.
    pub async fn connect(record: &mut Record) -> Result<Self> {
        let (provider, place) = match record.recipe.provider.as_str() {
            "docker" => docker::Engine::connect().await.map(|(engine, id)| (Self::Docker(engine), id))?,
            "ec2" => ec2::Cloud::connect(&record.recipe).map(|(cloud, endpoint)| (Self::Ec2(cloud), endpoint))?,
            "exec" => return Ok(Self::Exec),
            "ssh" => return Ok(Self::Existing),
            other => return Err(Error::Refused(format!("there is no provider `{other}`"))),
        };
        match record.place.get_or_insert_with(|| place.clone()) {
            known if *known == place => Ok(provider),
            known => Err(Error::Failed(format!(
                "the hosts are on {known}, and this machine reaches {place}; use one that reaches the first"
            ))),
        }
    }

    /// Whether a new host may answer before it has been given its keys.
    pub fn boots(&self) -> bool {
        matches!(self, Self::Ec2(_) | Self::Exec)
    }

    /// What all hosts share: an image, a key pair, a security group.
    pub async fn prepare(&self, order: &Order<'_>, wanted: &[Wanted]) -> Result {
        match self {
            Self::Docker(engine) => engine.prepare(wanted).await,
            Self::Ec2(cloud) => cloud.prepare(order, wanted).await,
            Self::Exec | Self::Existing => Ok(()),
        }
    }

    pub async fn create(&self, order: &Order<'_>, wanted: &Wanted) -> Result<Host> {
        let mut host = match self {
            Self::Docker(engine) => engine.create(order, wanted).await,
            Self::Ec2(cloud) => cloud.create(order, wanted).await,
            Self::Exec => exec::create(order, wanted).await,
            Self::Existing => existing::adopt(order, wanted).await,
        }?;
        (host.name, host.roles) = (wanted.name.clone(), wanted.group.roles.clone());
        if host.private_address.is_empty() {
            host.private_address.clone_from(&host.address);
        }
        let address = if host.address.contains(':') { format!("[{}]", host.address) } else { host.address.clone() };
        for port in &wanted.group.ports {
            host.ports.entry(port.to_string()).or_insert_with(|| format!("{address}:{port}"));
        }
        Ok(host)
    }

    /// One host, or with `None` everything. What is not there counts as destroyed.
    pub async fn destroy(&self, order: &Order<'_>, only: Option<&Wanted>) -> Result {
        match self {
            Self::Docker(engine) => engine.destroy(order, only).await,
            Self::Ec2(cloud) => cloud.destroy(order, only).await,
            Self::Exec => exec::destroy(order, only).await,
            Self::Existing => Ok(()),
        }
    }
}
