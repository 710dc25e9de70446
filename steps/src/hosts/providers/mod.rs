//! Where hosts come from. Each provider marks all that it makes with the fleet's id, and can
//! destroy by that id alone, however little of the fleet came to exist.

mod docker;
mod ec2;
mod exec;
mod existing;
mod request;

use pipeline_core::fleet::{Host, ProviderKind};

pub use self::request::FleetRequest;
use crate::error::{Error, Result};
use crate::recipe::{HostSpec, Record};

pub enum Provider {
    Docker(docker::Engine),
    Ec2(ec2::Cloud),
    Exec,
    Existing,
}

impl Provider {
    /// Notes in the record where the hosts will be, or checks that this is where they are.
    pub async fn connect(record: &mut Record) -> Result<Self> {
        let (provider, place) = match record.recipe.provider()? {
            ProviderKind::Docker => docker::Engine::connect().await.map(|(engine, id)| (Self::Docker(engine), id))?,
            ProviderKind::Ec2 => {
                ec2::Cloud::connect(&record.recipe).map(|(cloud, endpoint)| (Self::Ec2(cloud), endpoint))?
            }
            ProviderKind::Exec => return Ok(Self::Exec),
            ProviderKind::Ssh => return Ok(Self::Existing),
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
    pub async fn prepare(&self, request: &FleetRequest<'_>, wanted: &[HostSpec]) -> Result {
        match self {
            Self::Docker(engine) => engine.prepare(wanted).await,
            Self::Ec2(cloud) => cloud.prepare(request, wanted).await,
            Self::Exec | Self::Existing => Ok(()),
        }
    }

    pub async fn create(&self, request: &FleetRequest<'_>, wanted: &HostSpec) -> Result<Host> {
        let mut host = match self {
            Self::Docker(engine) => engine.create(request, wanted).await,
            Self::Ec2(cloud) => cloud.create(request, wanted).await,
            Self::Exec => exec::create(request, wanted).await,
            Self::Existing => existing::adopt(request, wanted).await,
        }?;
        host.name = wanted.name.clone();
        host.roles = wanted.group.roles.clone();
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
    pub async fn destroy(&self, request: &FleetRequest<'_>, only: Option<&HostSpec>) -> Result {
        match self {
            Self::Docker(engine) => engine.destroy(request, only).await,
            Self::Ec2(cloud) => cloud.destroy(request, only).await,
            Self::Exec => exec::destroy(request, only).await,
            Self::Existing => Ok(()),
        }
    }
}
