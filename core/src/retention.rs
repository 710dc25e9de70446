//! Which runs give up their logs and artifacts.

use std::collections::HashMap;
use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::ids::Digest;
use crate::text::wording::counted;
use crate::time::{Timestamp, as_text, exact};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// A run expires once it is past any of these. Without any, none does.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Retention")]
pub struct Policy {
    /// The time since a run ended, such as `90d`.
    pub age: Option<Age>,
    /// How many of its latest runs each pipeline keeps.
    pub count: Option<u32>,
    /// The logs and artifacts of all runs together, such as `200 GiB`. The oldest go first.
    #[schemars(with = "Option<String>")]
    #[serde(serialize_with = "in_bytes")]
    pub size: Option<ByteSize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct Age(
    #[serde(with = "as_text")]
    #[schemars(with = "String")]
    pub Duration,
);

/// Its own form is rounded.
fn in_bytes<S: serde::Serializer>(size: &Option<ByteSize>, serializer: S) -> Result<S::Ok, S::Error> {
    size.map(|size| format!("{} B", size.0)).serialize(serializer)
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let in_days = |time: Duration| match time.as_secs() {
            seconds if seconds % DAY.as_secs() == 0 => counted((seconds / DAY.as_secs()) as usize, "day"),
            _ => exact(time),
        };
        let limits = [
            self.age.map(|age| format!("for {}", in_days(age.0))),
            self.count.map(|count| format!("for the latest {} of each pipeline", counted(count as usize, "run"))),
            self.size.map(|size| format!("up to {size} in all")),
        ];
        match Vec::from_iter(limits.into_iter().flatten()) {
            none if none.is_empty() => f.write_str("for ever"),
            limits => f.write_str(&limits.join(", ")),
        }
    }
}

/// A run that has not expired.
#[derive(Debug, Clone)]
pub struct Stored {
    /// How many runs its pipeline has made since.
    pub later_runs: u64,
    /// `None` while it is open.
    pub ended_at: Option<Timestamp>,
    pub is_needed: bool,
    /// Set if its pipeline has a policy of its own: whether that policy lets it expire.
    pub own_verdict: Option<bool>,
    /// The `keep` of one of its artifacts is not over, so only a limit on size lets it expire.
    pub has_kept_artifact: bool,
    pub log_size: u64,
    /// All that it has made or was handed, with their sizes. Several runs may have the same.
    pub artifacts: Vec<(Digest, u64)>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Verdict {
    /// Places in the list.
    pub expiring: Vec<usize>,
    pub freed: u64,
    pub kept: u64,
}

/// Each holds the prefix of the key that is at fault.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum BadLimit {
    #[error("`{0}age` must be at least a day; write it like `90d` or `6months`")]
    Age(&'static str),
    #[error("`{0}count` must be at least 1; leave it out if it is no limit")]
    Count(&'static str),
    #[error("`{0}size` must be at least 1 MiB; write it like `200GiB`")]
    Size(&'static str),
}

impl Policy {
    pub fn is_none(&self) -> bool {
        *self == Self::default()
    }

    /// A slip of the unit would remove nearly everything: `6m` is six minutes, and `200` is bytes.
    /// `prefix` stands before each limit's name in the message.
    pub fn check(&self, prefix: &'static str) -> Result<(), BadLimit> {
        if self.age.is_some_and(|age| age.0 < DAY) {
            Err(BadLimit::Age(prefix))
        } else if self.count == Some(0) {
            Err(BadLimit::Count(prefix))
        } else if self.size.is_some_and(|size| size < ByteSize::mib(1)) {
            Err(BadLimit::Size(prefix))
        } else {
            Ok(())
        }
    }

    /// `runs` are those of all pipelines, oldest first.
    pub fn judge(&self, runs: &[Stored], now: Timestamp) -> Verdict {
        let mut holders: HashMap<Digest, usize> = HashMap::new();
        let mut verdict = Verdict { kept: runs.iter().map(|run| run.log_size).sum(), ..Verdict::default() };
        for (digest, size) in runs.iter().flat_map(|run| &run.artifacts) {
            let count = holders.entry(*digest).or_default();
            verdict.kept += if *count == 0 { *size } else { 0 };
            *count += 1;
        }
        let is_past = |run: &Stored| {
            let is_old = self.age.zip(run.ended_at).is_some_and(|(age, ended_at)| now.since(ended_at) > age.0)
                || self.count.is_some_and(|count| run.later_runs >= count.into());
            run.own_verdict.unwrap_or(is_old && !run.has_kept_artifact)
        };
        let free_to_go = runs.iter().enumerate().filter(|(_, run)| !run.is_needed && run.ended_at.is_some());
        let (past, mut rest): (Vec<_>, Vec<_>) = free_to_go.partition(|(_, run)| is_past(run));
        rest.sort_by_key(|(_, run)| run.has_kept_artifact);
        for (place, run) in past.into_iter().chain(rest) {
            if !is_past(run) && self.size.is_none_or(|size| verdict.kept <= size.0) {
                break;
            }
            let mut freed = run.log_size;
            for (digest, size) in &run.artifacts {
                let count = holders.entry(*digest).or_insert(1);
                *count -= 1;
                freed += if *count == 0 { *size } else { 0 };
            }
            verdict.expiring.push(place);
            verdict.freed += freed;
            verdict.kept = verdict.kept.saturating_sub(freed);
        }
        verdict
    }
}
