//! Who hears of a break, and when.
//!
//! A ladder has a clock of its own, which stands still during a claim and outside working hours. So
//! rungs keep their distances, and do not all fire at the end of a pause.

use std::time::Duration;

use chrono::{DateTime, Datelike, NaiveTime, TimeZone};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::time::{Timestamp, as_text};

pub const DEFAULT_HOLD: Duration = Duration::from_secs(30 * 60);

/// A URL or key may be `${secret:NAME}`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case", try_from = "Written", into = "Written")]
pub enum Recipient {
    Culprits,
    Owner,
    Mail(String),
    Chat(String),
    Webhook(String),
    PagerDuty(String),
}

/// As in a pipeline file.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "an address, or one of `chat`, `webhook` and `pagerduty` with its target")]
#[schemars(rename = "WrittenRecipient")]
enum Written {
    Word(String),
    Channel(std::collections::BTreeMap<String, String>),
}

impl TryFrom<Written> for Recipient {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        match written {
            Written::Word(word) => Self::from_word(&word),
            Written::Channel(mut one) if one.len() == 1 => {
                one.pop_first().map_or(Err(String::new()), |(kind, target)| Self::channel(&kind, &target))
            }
            Written::Channel(_) => Err("name one channel in each item".into()),
        }
    }
}

impl From<Recipient> for Written {
    fn from(recipient: Recipient) -> Self {
        match recipient.target() {
            Some(target) => Self::Channel([(recipient.kind().into(), target.into())].into()),
            None => Self::Word(recipient.to_string()),
        }
    }
}

impl Recipient {
    pub fn mail(address: &str) -> Self {
        Self::Mail(address.to_lowercase())
    }

    pub fn from_word(word: &str) -> Result<Self, String> {
        match word {
            "culprits" => Ok(Self::Culprits),
            "owner" => Ok(Self::Owner),
            _ if Self::is_address(word) => Ok(Self::mail(word)),
            _ => Err(format!("`{}` is not a mail address, `culprits` or `owner`", crate::wording::shortened(word))),
        }
    }

    pub fn is_address(text: &str) -> bool {
        let is_part = |part: &str| {
            !part.is_empty()
                && !part.contains(|c: char| c.is_whitespace() || c.is_control() || "@<>,;:\"()[]\\".contains(c))
        };
        text.len() <= 254 && text.split_once('@').is_some_and(|(user, host)| is_part(user) && is_part(host))
    }

    pub fn channel(kind: &str, target: &str) -> Result<Self, String> {
        let channel = match kind {
            "chat" | "slack" => Self::Chat(target.into()),
            "webhook" => Self::Webhook(target.into()),
            "pagerduty" => Self::PagerDuty(target.into()),
            _ => return Err(format!("`{}` is not `chat`, `webhook` or `pagerduty`", crate::wording::shortened(kind))),
        };
        let is_url = target.starts_with("https://") || target.starts_with("http://");
        match channel.secret() {
            Some(name) => crate::names::check_variable_name(name).map_err(|error| error.to_string())?,
            None if kind != "pagerduty" && !is_url => {
                return Err(format!("a {kind} needs an http or https URL, or `${{secret:NAME}}`"));
            }
            None => {}
        }
        Ok(channel)
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Culprits | Self::Owner | Self::Mail(_) => "mail",
            Self::Chat(_) => "chat",
            Self::Webhook(_) => "webhook",
            Self::PagerDuty(_) => "pagerduty",
        }
    }

    pub fn target(&self) -> Option<&str> {
        if let Self::Chat(target) | Self::Webhook(target) | Self::PagerDuty(target) = self {
            Some(target)
        } else {
            None
        }
    }

    /// The name of the secret that holds its target.
    pub fn secret(&self) -> Option<&str> {
        self.target()?.strip_prefix("${secret:")?.strip_suffix('}')
    }
}

/// Without the path of a URL or a routing key, which are credentials.
impl std::fmt::Display for Recipient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let host = || self.target()?.split_once("://")?.1.split(['/', '?', '#']).next()?.rsplit('@').next();
        match (self, self.secret().or_else(host)) {
            (Self::Culprits, _) => f.write_str("culprits"),
            (Self::Owner, _) => f.write_str("owner"),
            (Self::Mail(address), _) => f.write_str(address),
            (_, Some(place)) => write!(f, "{} {place}", self.kind()),
            (_, None) => f.write_str(self.kind()),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Rung {
    /// From the opening, by the ladder's clock.
    #[serde(with = "as_text")]
    pub after: Duration,
    pub notify: Vec<Recipient>,
    pub stop_the_line: bool,
    pub trigger: Vec<String>,
    #[serde(default)]
    pub commands: Vec<Remedy>,
}

/// A commands file of a topology that the pipeline has deployed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Remedy {
    pub run: String,
    pub environment: String,
    /// Needed if it has several there.
    pub topology: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Hours {
    /// Monday first.
    pub days: [bool; 7],
    /// Minutes from midnight. An end that is not after the start is on the next day.
    pub from: u32,
    pub to: u32,
    pub timezone: String,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Escalation {
    pub rungs: Vec<Rung>,
    /// How long a claim holds it, unless the claim says.
    pub hold: Option<Duration>,
    pub hours: Option<Hours>,
}

impl Escalation {
    pub fn can_stop_the_line(&self) -> bool {
        self.rungs.iter().any(|rung| rung.stop_the_line)
    }
}

impl Hours {
    /// The working spans that end after `since`, each cut to start no sooner.
    fn spans(&self, since: Timestamp) -> impl Iterator<Item = (Timestamp, Timestamp)> {
        let zone = crate::schedule::zone(&self.timezone).unwrap_or(chrono_tz::UTC);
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
pub struct Claim {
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
    pub claim: Option<Claim>,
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
    pub fn set_claim(&mut self, claim: Option<Claim>, now: Timestamp) {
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
