//! The container that a stage's steps run in, and the services beside it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Variables;

/// Among the labels that a stage is queued under, if it has an image. No file can give it.
pub const HAS_IMAGE: &str = "~image";

/// A runner that offers this takes only those stages.
pub const CONTAINERS_ONLY: &str = "containers-only";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Container {
    pub image: Image,
    /// In place of the runner's own user.
    pub is_root: bool,
    pub services: Vec<Service>,
    /// Those of the stage's secrets that are only for pulling, and that no step gets.
    pub withheld: Vec<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Image {
    pub name: String,
    pub is_always_pulled: bool,
    /// The user, and the name of the secret that holds the password.
    pub login: Option<(String, String)>,
    pub milli_cpus: Option<u32>,
    pub memory: Option<u64>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Service {
    pub name: String,
    pub image: Image,
    pub env: Variables,
    pub command: Vec<String>,
    /// A script that passes once the service is ready. Without one, the image's own check counts.
    pub health: Option<String>,
    #[serde(with = "crate::time::as_text")]
    pub wait: Duration,
}

impl Container {
    pub fn images(&self) -> impl Iterator<Item = &Image> {
        [&self.image].into_iter().chain(self.services.iter().map(|service| &service.image))
    }
}

/// The tag to pull an image by, if its name has none. Without a tag the Docker engine would pull them all.
pub fn implied_tag(image: &str) -> Option<String> {
    let last_part = image.rsplit('/').next().unwrap_or(image);
    (!last_part.contains([':', '@'])).then(|| "latest".into())
}
