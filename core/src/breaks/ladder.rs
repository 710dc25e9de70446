//! Who hears of a break, and when.
//!
//! A ladder has a clock of its own, which stands still during a claim and outside working hours. So
//! rungs keep their distances, and do not all fire at the end of a pause.

use std::time::Duration;

use chrono::{DateTime, Datelike, NaiveTime, TimeZone};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::definition::{Escalation, Hours, Recipient, Rung};
use crate::time::Timestamp;

pub const DEFAULT_HOLD: Duration = Duration::from_secs(30 * 60);

impl Hours {
    /// The working spans that end after `since`, each cut to start no sooner.
    fn spans(&self, since: Timestamp) -> impl Iterator<Item = (Timestamp, Timestamp)> {
        let zone = crate::formats::crontab::zone(&self.timezone).unwrap_or(chrono_tz::UTC);
        let today = DateTime::from_timestamp_millis(since.0).unwrap_or_default().with_timezone(&zone).date_naive();
        let days = today.pred_opt().unwrap_or(today).iter_days().take(100_000);
        let span = move |day: chrono::NaiveDate| {
            // A time that the clocks jump over counts as the one an hour later.
            let instant = |minutes: u32| {
                let local = |minutes: u32| {
                    zone.from_local_datetime(
                        &(day.and_time(NaiveTime::MIN) + chrono::Duration::minutes(minutes.into())),
                    )
                    .earliest()
                };
                local(minutes).or(local(minutes + 60)).map(|time| Timestamp(time.timestamp_millis()))
            };
            let end = instant(if self.to > self.from { self.to } else { self.to + 24 * 60 })?;
            (end > since).then_some((instant(self.from)?.max(since), end))
        };
        days.filter(|day| self.days[day.weekday().num_days_from_monday() as usize]).filter_map(span)
    }

    fn between(&self, since: Timestamp, until: Timestamp) -> Duration {
        self.spans(since).take_while(|(start, _)| *start < until).map(|(start, end)| end.min(until).since(start)).sum()
    }

    fn after(&self, since: Timestamp, mut left: Duration) -> Option<Timestamp> {
        self.spans(since).find_map(|(start, end)| match left.checked_sub(end.since(start)) {
            Some(rest) => {
                left = rest;
                None
            }
            None => Some(start + left),
        })
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Claim")]
pub struct BreakOwner {
    pub by: String,
    pub at: Timestamp,
    /// The ladder goes on from then, and the break keeps its owner.
    pub until: Timestamp,
    pub note: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Ladder {
    pub escalation: Escalation,
    /// How many rungs have fired.
    pub fired: usize,
    pub claim: Option<BreakOwner>,
    /// Each hears of the fix.
    pub told: Vec<Recipient>,
    /// The clock showed this much at `since`, which is in the future during a claim.
    elapsed: Duration,
    since: Timestamp,
}

impl Ladder {
    pub fn new(escalation: Escalation, now: Timestamp) -> Self {
        Self { escalation, fired: 0, claim: None, told: Vec::new(), elapsed: Duration::ZERO, since: now }
    }

    /// A rung without a delay does not wait for working hours: whoever pushed is at work.
    pub fn next_at(&self) -> Option<Timestamp> {
        let rung = self.escalation.rungs.get(self.fired)?;
        let left = rung.after.saturating_sub(self.elapsed);
        match &self.escalation.hours {
            Some(hours) if !rung.after.is_zero() => hours.after(self.since, left),
            _ => Some(self.since + left),
        }
    }

    /// The next rung, if it is due, which then counts as fired.
    pub fn climb(&mut self, now: Timestamp) -> Option<Rung> {
        self.next_at().filter(|due| *due <= now)?;
        self.fired += 1;
        self.escalation.rungs.get(self.fired - 1).cloned()
    }

    /// `None` gives it up.
    pub fn set_claim(&mut self, claim: Option<BreakOwner>, now: Timestamp) {
        self.elapsed +=
            self.escalation.hours.as_ref().map_or(now.since(self.since), |hours| hours.between(self.since, now));
        self.since = claim.as_ref().map_or(now, |claim| claim.until);
        self.claim = claim;
    }

    /// Returns whether this is the first that they hear.
    pub fn tell(&mut self, recipient: &Recipient) -> bool {
        let is_first = !self.told.contains(recipient);
        self.told.extend(is_first.then(|| recipient.clone()));
        is_first
    }
}
