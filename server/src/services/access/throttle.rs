//! Limits how often a password can be guessed.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use pipeline_core::ids::Digest;

use crate::error::{Error, Result};

const WINDOW: Duration = Duration::from_secs(15 * 60);
const MAX_COUNTERS: usize = 100_000;

/// The tightest limit is on one name from one address, so a stranger cannot easily lock its owner out.
const PER_NAME_AND_ADDRESS: u32 = 5;
const PER_ADDRESS: u32 = 30;
const PER_NAME: u32 = 100;

type Key = (Option<Digest>, Option<IpAddr>);

#[derive(Default)]
pub struct Throttle(Mutex<HashMap<Key, (Instant, u32)>>);

fn counters(name: &str, address: IpAddr) -> [(Key, u32); 3] {
    // Whoever has one IPv6 address has a /64 of them.
    let address = Some(match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    });
    let name = Some(Digest::of(name));
    [((name, address), PER_NAME_AND_ADDRESS), ((None, address), PER_ADDRESS), ((name, None), PER_NAME)]
}

impl Throttle {
    fn counts(&self) -> MutexGuard<'_, HashMap<Key, (Instant, u32)>> {
        self.0.lock()
    }

    /// Counts a try as failed before it is checked, so that many at once get no further than one by one.
    pub fn charge(&self, name: &str, address: IpAddr) -> Result<()> {
        let mut counts = self.counts();
        let counters = counters(name, address);
        if counts.len() >= MAX_COUNTERS {
            counts.retain(|_, (since, _)| since.elapsed() < WINDOW);
        }
        let wait = |(key, limit): &(Key, u32)| {
            WINDOW.checked_sub(counts.get(key).filter(|(_, tries)| tries >= limit)?.0.elapsed())
        };
        if let Some(wait) = counters.iter().filter_map(wait).max().or((counts.len() >= MAX_COUNTERS).then_some(WINDOW))
        {
            return Err(Error::TooManyTries { seconds: wait.as_secs() + 1 });
        }
        for (key, _) in counters {
            let (since, tries) =
                counts.get(&key).copied().filter(|(since, _)| since.elapsed() < WINDOW).unwrap_or((Instant::now(), 0));
            counts.insert(key, (since, tries + 1));
        }
        Ok(())
    }

    /// The try was right.
    pub fn refund(&self, name: &str, address: IpAddr) {
        let mut counts = self.counts();
        let [(own, _), shared @ ..] = counters(name, address);
        counts.remove(&own);
        for (key, _) in shared {
            counts.entry(key).and_modify(|(_, tries)| *tries = tries.saturating_sub(1));
        }
    }
}
