//! Keeps the short-lived tokens that other services issue, until they are about to expire.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pipeline_core::ids::Digest;
use pipeline_core::secret::Secret;

use super::delivery_error::DeliveryError;

/// A token must outlast the call that it is taken for, which may be a long fetch.
const RENEW_BEFORE: Duration = Duration::from_secs(10 * 60);

/// By a digest of the credentials that each was issued for.
#[derive(Default)]
pub struct AccessTokens(Mutex<HashMap<Digest, (Secret, Instant)>>);

impl AccessTokens {
    /// `issue` gives a new token and its lifetime. It is awaited only if no token is kept.
    pub async fn get(
        &self,
        key: Digest,
        issue: impl Future<Output = Result<(Secret, Duration), DeliveryError>>,
    ) -> Result<Secret, DeliveryError> {
        let kept = {
            let mut tokens = self.0.lock();
            tokens.retain(|_, (_, renew_at)| Instant::now() < *renew_at);
            tokens.get(&key).map(|(token, _)| token.clone())
        };
        if let Some(token) = kept {
            return Ok(token);
        }
        let (token, lifetime) = issue.await?;
        let usable_for = lifetime.min(Duration::from_secs(24 * 3600)).saturating_sub(RENEW_BEFORE);
        self.0.lock().insert(key, (token.clone(), Instant::now() + usable_for));
        Ok(token)
    }

    /// For a token that the service has refused.
    pub fn forget(&self, key: Digest) {
        self.0.lock().remove(&key);
    }
}
