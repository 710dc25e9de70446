//! Hashes and checks passwords, with Argon2id.

use std::sync::Arc;

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use pipeline_core::secret::Secret;
use tokio::sync::Semaphore;

use super::throttle::Throttle;
use crate::error::{Error, Result};

const MIN_LENGTH: usize = 8;
const MAX_LENGTH: usize = 1024;

pub struct Passwords {
    pub throttle: Throttle,
    /// Each hash takes 19 MiB, so a crowd of logins takes turns.
    turns: Arc<Semaphore>,
}

impl Default for Passwords {
    fn default() -> Self {
        Self { throttle: Throttle::default(), turns: Arc::new(Semaphore::new(2)) }
    }
}

impl Passwords {
    async fn in_turn<T: Send + 'static>(&self, work: impl FnOnce(Argon2<'_>) -> T + Send + 'static) -> Result<T> {
        let turn = self.turns.clone().acquire_owned().await.map_err(Error::internal)?;
        tokio::task::spawn_blocking(move || (work(Argon2::default()), drop(turn)).0).await.map_err(Error::internal)
    }

    pub async fn hash(&self, password: Secret) -> Result<Secret> {
        if !(MIN_LENGTH..=MAX_LENGTH).contains(&password.expose().chars().count()) {
            return Err(Error::Invalid(format!("a password has from {MIN_LENGTH} to {MAX_LENGTH} characters")));
        }
        let hashed = self.in_turn(move |argon2| argon2.hash_password(password.expose().as_bytes())).await?;
        Ok(hashed.map_err(|error| Error::internal(error.to_string()))?.to_string().into())
    }

    /// Without a hash it takes as long, so that the time does not tell which names exist.
    pub async fn matches(&self, password: Secret, hash: Option<Secret>) -> Result<bool> {
        self.in_turn(move |argon2| match hash.as_ref().and_then(|hash| PasswordHash::new(hash.expose()).ok()) {
            Some(hash) => argon2.verify_password(password.expose().as_bytes(), &hash).is_ok(),
            None => {
                let _ = std::hint::black_box(argon2.hash_password(password.expose().as_bytes()));
                false
            }
        })
        .await
    }
}
