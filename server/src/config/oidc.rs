//! The settings for logging in through OpenID Connect.

use std::collections::BTreeMap;
use std::time::Duration;

use pipeline_core::access::{Rights, Role};
use pipeline_core::secret::Secret;
use pipeline_core::time;
use schemars::JsonSchema;
use serde::Deserialize;
use url::{Host, Url};

use super::invalid::InvalidSetting;

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Oidc {
    /// As the provider's tokens name it.
    pub issuer: String,
    pub client_id: String,
    pub client_secret: Option<Secret>,
    /// What the login page calls the provider. By default its host.
    pub label: Option<String>,
    /// Asked for besides `openid`.
    #[serde(default = "usual_scopes")]
    pub scopes: Vec<String>,
    /// By default `preferred_username`, or else `email`.
    pub name_claim: Option<String>,
    #[serde(default = "usual_groups_claim")]
    pub groups_claim: String,
    /// A change of groups holds from the next login.
    #[serde(default = "usual_lifetime", with = "time::as_text")]
    #[schemars(with = "String")]
    pub login_lifetime: Duration,
    /// The roles of each group. Who is in none of them cannot log in.
    pub groups: BTreeMap<String, Roles>,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "expected `viewer`, `operator` or `admin`, or a table with `role` and `pipelines`"
)]
pub enum Roles {
    Everywhere(Role),
    Several {
        role: Option<Role>,
        #[serde(default)]
        pipelines: BTreeMap<String, Role>,
    },
}

fn usual_scopes() -> Vec<String> {
    vec!["profile".into(), "email".into()]
}

fn usual_groups_claim() -> String {
    "groups".into()
}

fn usual_lifetime() -> Duration {
    Duration::from_secs(12 * 3600)
}

impl Roles {
    fn rights(&self) -> Rights {
        match self.clone() {
            Self::Everywhere(role) => Rights::everywhere(role),
            Self::Several { role, pipelines } => Rights { role, pipelines, labels: None },
        }
    }
}

impl Oidc {
    pub fn rights_of(&self, groups: &[String]) -> Rights {
        groups
            .iter()
            .filter_map(|group| self.groups.get(group))
            .fold(Rights::default(), |all, its| all.with(&its.rights()))
    }

    pub fn label(&self) -> String {
        let host = || Some(Url::parse(&self.issuer).ok()?.host_str()?.into());
        self.label.clone().or_else(host).unwrap_or_default()
    }

    /// Whether nobody on the way can read or change what is sent there.
    pub fn is_private(url: &Url) -> bool {
        let is_loopback = match url.host() {
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            None => false,
        };
        url.scheme() == "https" || (url.scheme() == "http" && is_loopback)
    }

    pub(super) fn check(&self) -> Result<(), InvalidSetting> {
        if !Url::parse(&self.issuer).is_ok_and(|url| Self::is_private(&url)) {
            return Err(InvalidSetting::Value { key: "oidc.issuer", problem: "must start with https://" });
        } else if self.groups.is_empty() {
            return Err(InvalidSetting::Value {
                key: "oidc.groups",
                problem: "is empty, so nobody could log in; add a line such as `developers = \"operator\"`",
            });
        } else if !(60..=30 * 24 * 3600).contains(&self.login_lifetime.as_secs()) {
            return Err(InvalidSetting::Value { key: "oidc.login_lifetime", problem: "must be from 1m to 30d" });
        }
        self.groups.iter().try_for_each(|(group, roles)| match roles.rights() {
            rights if rights.has(Role::Runner) => Err(InvalidSetting::Entry {
                key: "oidc.groups",
                problem: format!("the people of `{group}` cannot be runners"),
            }),
            rights => rights
                .check()
                .map_err(|error| InvalidSetting::Entry { key: "oidc.groups", problem: format!("`{group}`: {error}") }),
        })
    }
}
