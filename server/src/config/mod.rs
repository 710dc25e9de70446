//! The server's settings. Each has a default, so a configuration file is optional.

mod invalid;
mod oidc;
mod sources;

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use pipeline_core::definition::{Labels, Recipient};
use pipeline_core::protocol::lease::Lease;
use pipeline_core::retention::Policy;
use pipeline_core::secret::Secret;
use pipeline_core::{names, time};
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use self::invalid::InvalidSetting;

pub use self::oidc::Oidc;
pub use self::sources::{BadConfig, variables};

/// In the data folder.
pub(crate) const DEFAULT_KEY_FILE: &str = "secret-key";

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub data: PathBuf,
    pub listen: String,
    /// Where people reach the server, if not at `listen`. Its path becomes the prefix of every link.
    #[schemars(with = "Option<String>")]
    pub public_url: Option<Url>,
    /// A `postgres://` or `sqlite://` URL. Without it, SQLite in the data folder.
    pub database: Option<Secret>,
    /// `s3://BUCKET/PREFIX`, or a folder. Without it, `blobs` in the data folder.
    pub blobs: Option<String>,
    /// A folder of pipeline files to add at start.
    pub pipelines: Option<PathBuf>,
    pub local_slots: Option<u32>,
    pub local_labels: Labels,
    /// How much disk space the built-in runner uses for checkouts that later stages may need.
    #[schemars(with = "String")]
    pub local_keep_size: ByteSize,
    pub lease: Lease,
    #[serde(with = "time::as_text")]
    #[schemars(with = "String")]
    pub queue_timeout: Duration,
    pub limits: Limits,
    pub retention: Policy,
    pub tls: Option<Tls>,
    /// Peers whose `X-Forwarded-For` is believed.
    pub trusted_proxies: Vec<IpAddr>,
    /// Lets a caller without credentials do what a viewer can.
    pub anonymous_read: bool,
    /// Without it, `secret-key` in the data folder.
    pub secret_key_file: Option<PathBuf>,
    pub oidc: Option<Oidc>,
    pub mail: Option<Mail>,
    /// The hosts to which a pipeline file may have messages posted.
    pub notify_allow: Vec<String>,
    /// Who hears when the machinery fails.
    pub operators: Vec<Recipient>,
    pub pagerduty_url: String,
    /// How much is logged: `warn`, `info` or `debug`, for all or as `TARGET=LEVEL`.
    pub log: Option<String>,
    pub log_format: LogFormat,
    /// Used in place of the one in the data folder.
    #[serde(skip)]
    pub admin_token: Option<Secret>,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    #[schemars(with = "String")]
    pub request_size: ByteSize,
    #[schemars(with = "String")]
    pub log_size: ByteSize,
    #[schemars(with = "String")]
    pub artifact_size: ByteSize,
    /// Of all caches together.
    #[schemars(with = "String")]
    pub cache_size: ByteSize,
    pub stages: usize,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Mail {
    pub host: String,
    pub port: Option<u16>,
    #[serde(default)]
    pub security: Security,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub from: String,
    /// Trusted besides the system's certificates.
    pub ca_file: Option<PathBuf>,
    /// The only ones that get mail. Empty means any.
    #[serde(default)]
    pub domains: Vec<String>,
    /// In place of `password`.
    pub oauth: Option<MailOauth>,
}

/// Where the access token for XOAUTH2 comes from.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MailOauth {
    pub token_url: String,
    pub client_id: String,
    pub client_secret: Secret,
    pub scope: Option<String>,
    pub refresh_token: Option<Secret>,
}

#[derive(Debug, Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Security {
    #[default]
    Starttls,
    Tls,
    None,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// PEM files.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// The server's certificate, then the rest of its chain.
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            data: "pipeline-data".into(),
            listen: "127.0.0.1:8153".into(),
            public_url: None,
            database: None,
            blobs: None,
            pipelines: None,
            local_slots: None,
            local_keep_size: ByteSize::gib(10),
            local_labels: ["linux".into(), "local".into()].into(),
            lease: Lease::default(),
            queue_timeout: Duration::from_secs(3600),
            limits: Limits::default(),
            retention: Policy::default(),
            oidc: None,
            log: None,
            log_format: LogFormat::default(),
            tls: None,
            trusted_proxies: Vec::new(),
            anonymous_read: false,
            secret_key_file: None,
            mail: None,
            notify_allow: Vec::new(),
            operators: Vec::new(),
            pagerduty_url: "https://events.pagerduty.com/v2/enqueue".into(),
            admin_token: None,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            request_size: ByteSize::mib(8),
            log_size: ByteSize::gib(4),
            artifact_size: ByteSize::gib(50),
            cache_size: ByteSize::gib(10),
            stages: 5000,
        }
    }
}

impl Config {
    pub fn has_postgres(&self) -> bool {
        self.database.as_ref().is_some_and(|url| url.expose().starts_with("postgres"))
    }

    pub fn key_file(&self) -> PathBuf {
        self.secret_key_file.clone().unwrap_or_else(|| self.data.join(DEFAULT_KEY_FILE))
    }

    /// Whether there may be other servers.
    pub fn is_shared(&self) -> bool {
        self.has_postgres() && self.blobs.is_some()
    }

    /// What stands before every path: nothing, or `/ci`.
    pub fn base(&self) -> &str {
        self.public_url.as_ref().map_or("", |url| url.path().trim_end_matches('/'))
    }

    /// Whether people reach the server over TLS.
    pub fn is_https(&self) -> bool {
        self.public_url.as_ref().map_or(self.tls.is_some(), |url| url.scheme() == "https")
    }

    fn check(&self) -> Result<(), InvalidSetting> {
        if self.public_url.as_ref().is_some_and(|url| !matches!(url.scheme(), "http" | "https")) {
            return Err(InvalidSetting::Value { key: "public_url", problem: "must start with https:// or http://" });
        }
        if !(1..=24 * 3600).contains(&self.lease.0.as_secs()) {
            return Err(InvalidSetting::Value { key: "lease", problem: "must be from 1s to 24h" });
        }
        if let Some(mail) = &self.mail {
            mail.from.parse::<lettre::message::Mailbox>().map_err(|_| InvalidSetting::Value {
                key: "mail.from",
                problem: "is not an address, or `Name <address>`",
            })?;
            if mail.user.is_some() != (mail.password.is_some() || mail.oauth.is_some()) {
                let problem = "and `mail.password` go together, or `mail.user` and `mail.oauth`";
                return Err(InvalidSetting::Value { key: "mail.user", problem });
            }
            let is_private = |text: &str| text.parse().is_ok_and(|url| Oidc::is_private(&url));
            if mail.oauth.as_ref().is_some_and(|oauth| !is_private(&oauth.token_url)) {
                return Err(InvalidSetting::Value { key: "mail.oauth.token_url", problem: "must start with https://" });
            }
        }
        self.oidc.iter().try_for_each(Oidc::check)?;
        self.retention.check("retention.")?;
        if self.queue_timeout < Duration::from_secs(1) {
            return Err(InvalidSetting::Value { key: "queue_timeout", problem: "must be at least 1s" });
        }
        if self.limits.request_size < ByteSize::kib(16) {
            return Err(InvalidSetting::Value { key: "limits.request_size", problem: "must be at least 16 KiB" });
        }
        self.local_labels
            .iter()
            .try_for_each(|label| names::check_label(label))
            .map_err(|error| InvalidSetting::Entry { key: "local_labels", problem: error.to_string() })
    }
}
