//! The server's settings. Each has a default, so a configuration file is optional.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use pipeline_core::breaks::Recipient;
use pipeline_core::definition::Labels;
use pipeline_core::lease::Lease;
use pipeline_core::secret::Secret;
use pipeline_core::{names, text, time};
use serde::Deserialize;
use url::Url;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub data: PathBuf,
    pub listen: String,
    /// Where people reach the server, if not at `listen`. Its path becomes the prefix of every link.
    pub public_url: Option<Url>,
    /// A `postgres://` or `sqlite://` URL. Without it, SQLite in the data folder.
    pub database: Option<Secret>,
    /// `s3://BUCKET/PREFIX`, or a folder. Without it, `blobs` in the data folder.
    pub blobs: Option<String>,
    /// A folder of pipeline files to add at start.
    pub pipelines: Option<PathBuf>,
    pub local_slots: Option<u32>,
    pub local_labels: Labels,
    pub lease: Lease,
    #[serde(with = "time::as_text")]
    pub queue_timeout: Duration,
    pub limits: Limits,
    pub tls: Option<Tls>,
    /// Peers whose `X-Forwarded-For` is believed.
    pub trusted_proxies: Vec<IpAddr>,
    /// Lets a caller without credentials do what a viewer can.
    pub anonymous_read: bool,
    /// Without it, `secret-key` in the data folder.
    pub secret_key_file: Option<PathBuf>,
    pub mail: Option<Mail>,
    /// The hosts to which a pipeline file may have messages posted.
    pub notify_allow: Vec<String>,
    /// Who hears when the machinery fails.
    pub operators: Vec<Recipient>,
    pub pagerduty_url: String,
    /// Used in place of the one in the data folder.
    #[serde(skip)]
    pub admin_token: Option<Secret>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub request_size: ByteSize,
    pub log_size: ByteSize,
    pub artifact_size: ByteSize,
    /// Of all caches together.
    pub cache_size: ByteSize,
    pub stages: usize,
}

#[derive(Debug, Clone, Deserialize)]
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
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Security {
    #[default]
    Starttls,
    Tls,
    None,
}

/// PEM files.
#[derive(Debug, Clone, Deserialize)]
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
            local_labels: ["linux".into(), "local".into()].into(),
            lease: Lease::default(),
            queue_timeout: Duration::from_secs(3600),
            limits: Limits::default(),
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

#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", file.display())]
pub struct BadConfig {
    file: PathBuf,
    problem: String,
}

impl Config {
    /// Reads a TOML file. Relative paths in it start from its folder.
    pub fn read(file: &Path) -> Result<Self, BadConfig> {
        let bad = |problem: String| BadConfig { file: file.into(), problem };
        let bytes = std::fs::read(file).map_err(|error| bad(error.to_string()))?;
        let text =
            text::decode(&bytes).map_err(|it| bad(format!("line {}: {}; save it as UTF-8", it.line(), it.problem)))?;
        let mut config: Self = toml::from_str(&text).map_err(|error| {
            // The error's own rendering quotes the line, which may hold a password.
            let before = &text[..text.floor_char_boundary(error.span().map_or(0, |span| span.start))];
            let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
            bad(format!("line {}, column {column}: {}", before.matches('\n').count() + 1, error.message()))
        })?;
        config.check().map_err(bad)?;
        let folder = file.parent().unwrap_or(Path::new(""));
        let own = [
            Some(&mut config.data),
            config.pipelines.as_mut(),
            config.secret_key_file.as_mut(),
            config.mail.as_mut().and_then(|mail| mail.ca_file.as_mut()),
        ];
        for path in
            own.into_iter().flatten().chain(config.tls.iter_mut().flat_map(|tls| [&mut tls.certificate, &mut tls.key]))
        {
            *path = folder.join(&*path);
        }
        config.blobs = config
            .blobs
            .map(|place| if place.contains("://") { place } else { folder.join(place).to_string_lossy().into() });
        Ok(config)
    }

    pub fn has_postgres(&self) -> bool {
        self.database.as_ref().is_some_and(|url| url.expose().starts_with("postgres"))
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

    fn check(&self) -> Result<(), String> {
        if self.public_url.as_ref().is_some_and(|url| !matches!(url.scheme(), "http" | "https")) {
            return Err("`public_url` must start with https:// or http://".into());
        }
        if !(1..=24 * 3600).contains(&self.lease.0.as_secs()) {
            return Err("`lease` must be from 1s to 24h".into());
        }
        if let Some(mail) = &self.mail {
            mail.from
                .parse::<lettre::message::Mailbox>()
                .map_err(|_| "`mail.from` is not an address, or `Name <address>`")?;
            if mail.user.is_some() != mail.password.is_some() {
                return Err("`mail.user` and `mail.password` go together".into());
            }
        }
        if self.queue_timeout < Duration::from_secs(1) {
            return Err("`queue_timeout` must be at least 1s".into());
        }
        if self.limits.request_size < ByteSize::kib(16) {
            return Err("`limits.request_size` must be at least 16 KiB".into());
        }
        self.local_labels
            .iter()
            .try_for_each(|label| names::check_label(label))
            .map_err(|error| format!("`local_labels`: {error}"))
    }
}
