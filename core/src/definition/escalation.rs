//! What a pipeline declares about its breaks: who is told, when, and whether to bisect.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::text::wording::shortened;
use crate::time::as_text;

/// A URL or key may be `${secret:NAME}`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case", try_from = "Written", into = "Written")]
pub enum Recipient {
    Culprits,
    Owner,
    Mail(String),
    Chat(String),
    Teams(String),
    Discord(String),
    Webhook(String),
    PagerDuty(String),
}

#[derive(Debug, thiserror::Error)]
pub enum BadRecipient {
    #[error("`{0}` is not a mail address, `culprits` or `owner`")]
    UnknownWord(String),
    #[error("`{0}` is not `chat`, `teams`, `discord`, `webhook` or `pagerduty`")]
    UnknownChannel(String),
    #[error("an item names one channel")]
    NotOneChannel,
    #[error("a {0} needs an http or https URL, or `${{secret:NAME}}`")]
    NoUrl(String),
    #[error(transparent)]
    SecretName(#[from] crate::names::Unusable),
}

/// As in a pipeline file.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "an address, or a channel such as `chat` with its target")]
#[schemars(rename = "WrittenRecipient")]
enum Written {
    SpannedText(String),
    Channel(std::collections::BTreeMap<String, String>),
}

impl TryFrom<Written> for Recipient {
    type Error = BadRecipient;

    fn try_from(written: Written) -> Result<Self, BadRecipient> {
        match written {
            Written::SpannedText(word) => Self::from_word(&word),
            Written::Channel(channels) => match Vec::from_iter(&channels)[..] {
                [(kind, target)] => Self::channel(kind, target),
                _ => Err(BadRecipient::NotOneChannel),
            },
        }
    }
}

impl From<Recipient> for Written {
    fn from(recipient: Recipient) -> Self {
        match recipient.target() {
            Some(target) => Self::Channel([(recipient.kind().into(), target.into())].into()),
            None => Self::SpannedText(recipient.to_string()),
        }
    }
}

impl Recipient {
    pub fn mail(address: &str) -> Self {
        Self::Mail(address.to_lowercase())
    }

    pub fn from_word(word: &str) -> Result<Self, BadRecipient> {
        match word {
            "culprits" => Ok(Self::Culprits),
            "owner" => Ok(Self::Owner),
            _ if Self::is_address(word) => Ok(Self::mail(word)),
            _ => Err(BadRecipient::UnknownWord(shortened(word))),
        }
    }

    pub fn is_address(text: &str) -> bool {
        let is_part = |part: &str| {
            !part.is_empty()
                && !part.contains(|c: char| c.is_whitespace() || c.is_control() || "@<>,;:\"()[]\\".contains(c))
        };
        text.len() <= 254 && text.split_once('@').is_some_and(|(user, host)| is_part(user) && is_part(host))
    }

    pub fn channel(kind: &str, target: &str) -> Result<Self, BadRecipient> {
        let channel = match kind {
            "chat" | "slack" => Self::Chat(target.into()),
            "teams" => Self::Teams(target.into()),
            "discord" => Self::Discord(target.into()),
            "webhook" => Self::Webhook(target.into()),
            "pagerduty" => Self::PagerDuty(target.into()),
            _ => return Err(BadRecipient::UnknownChannel(shortened(kind))),
        };
        let is_url = target.starts_with("https://") || target.starts_with("http://");
        match channel.secret() {
            Some(name) => crate::names::check_variable_name(name)?,
            None if kind != "pagerduty" && !is_url => {
                return Err(BadRecipient::NoUrl(kind.into()));
            }
            None => {}
        }
        Ok(channel)
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Culprits | Self::Owner | Self::Mail(_) => "mail",
            Self::Chat(_) => "chat",
            Self::Teams(_) => "teams",
            Self::Discord(_) => "discord",
            Self::Webhook(_) => "webhook",
            Self::PagerDuty(_) => "pagerduty",
        }
    }

    pub fn target(&self) -> Option<&str> {
        match self {
            Self::Culprits | Self::Owner | Self::Mail(_) => None,
            Self::Chat(target) | Self::Teams(target) | Self::Discord(target) => Some(target),
            Self::Webhook(target) | Self::PagerDuty(target) => Some(target),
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

/// Whether a break may be bisected, and whether its trials may make hosts.
/// What a pipeline allows its bisects.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Allowance {
    Never,
    #[default]
    WithoutFleets,
    WithFleets,
}
