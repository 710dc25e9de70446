//! Random values from the kernel.

use pipeline_core::secret::Secret;

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}

/// 256 random bits, behind a prefix by which a leaked token can be recognised.
pub fn new_token() -> Secret {
    format!("pl_{}", hex::encode(random::<32>())).into()
}
