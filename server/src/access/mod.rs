//! Finds out who is calling.

pub mod logins;
pub mod tokens;

use pipeline_core::access::{Rights, Role};
use pipeline_core::secret::Secret;

/// Whoever a request comes from.
#[derive(Debug, Clone)]
pub struct Actor {
    pub name: String,
    pub rights: Rights,
}

impl Actor {
    pub fn new(name: impl Into<String>, rights: Rights) -> Self {
        Self { name: name.into(), rights }
    }

    pub fn sees(&self, pipeline: &str) -> bool {
        self.rights.has_on(pipeline, Role::Viewer)
    }
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}

/// 256 random bits, behind a prefix by which a leaked token can be recognised.
pub fn new_token() -> Secret {
    format!("pl_{}", hex::encode(random::<32>())).into()
}
