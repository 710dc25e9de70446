//! Lists the refs of a repository over HTTP without starting git, which costs ten times as much.
//!
//! Git remains the authority: it is asked whenever this does not work, and it alone fetches.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use pipeline_core::formats::git_refs::Advertisement;
use pipeline_core::git::GitUrl;
use pipeline_core::ids::Digest;
use reqwest::header::{CACHE_CONTROL, CONTENT_TYPE, USER_AGENT};

use super::git::Git;
use crate::adapters::http_client::{HttpClient, read_limited};

const SMART_TYPE: &str = "application/x-git-upload-pack-advertisement";
const MAX_SIZE: usize = 32 << 20;
const TIMEOUT: Duration = Duration::from_secs(15);

/// How long to rely on git's configuration as it was read, and on the finding that only git can list a repository.
const REMEMBER_FOR: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct HttpListing {
    /// When git's configuration was read, and whether it leaves HTTP as it is.
    configuration: tokio::sync::Mutex<Option<(Instant, bool)>>,
    left_to_git: parking_lot::Mutex<HashMap<Digest, Instant>>,
}

fn is_http(url: &GitUrl) -> bool {
    url.to_string().split_once("://").is_some_and(|(scheme, _)| matches!(scheme, "http" | "https"))
}

/// Whether a variable tells git how to treat the certificate of this repository's server.
fn has_tls_variable(url: &GitUrl) -> bool {
    url.to_string().starts_with("https://")
        && std::env::vars_os().any(|(name, _)| name.as_encoded_bytes().starts_with(b"GIT_SSL_"))
}

impl HttpListing {
    /// Git may be told to rewrite addresses, add headers, use a proxy or trust other certificates.
    async fn is_git_unconfigured(&self, git: &Git) -> bool {
        let mut known = self.configuration.lock().await;
        if known.is_none_or(|(read_at, _)| read_at.elapsed() > REMEMBER_FOR) {
            let names = git.text(&["config", "--list", "--name-only"]).await;
            let matters = |name: &str| {
                name.starts_with("url.") || (name.starts_with("http.") && !name.starts_with("http.lowspeed"))
            };
            *known = Some((Instant::now(), names.is_ok_and(|names| !names.lines().any(matters))));
        }
        known.is_some_and(|(_, is_unconfigured)| is_unconfigured)
    }

    /// `None` if git must be asked.
    pub async fn list(&self, http: &HttpClient, git: &Git) -> Option<Advertisement> {
        let is_left_to_git = self.left_to_git.lock().get(&git.url.key()).is_some_and(|at| at.elapsed() < REMEMBER_FOR);
        if !is_http(&git.url) || is_left_to_git || has_tls_variable(&git.url) || !self.is_git_unconfigured(git).await {
            return None;
        }
        let client = http.get().ok()?;
        let get = async |path: &str| {
            let mut request = client.get(format!("{}/{path}", git.url.to_string().trim_end_matches('/')));
            if let Some((user, password)) = git.url.credentials() {
                request = request.basic_auth(user.expose(), Some(password.expose()));
            }
            // Some forges answer only a client whose name starts like git's.
            request = request.header(USER_AGENT, concat!("git/2 pipeline/", env!("CARGO_PKG_VERSION")));
            let response = request.header(CACHE_CONTROL, "no-cache").timeout(TIMEOUT).send().await.ok();
            let response = response.filter(|response| response.status() == reqwest::StatusCode::OK)?;
            let is_smart = response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind == SMART_TYPE);
            Some((is_smart, read_limited(response, MAX_SIZE).await?))
        };
        match get("info/refs?service=git-upload-pack").await? {
            (true, body) => Advertisement::parse_smart(&body),
            (false, body) => Advertisement::parse_dumb(&body, &get("HEAD").await?.1),
        }
    }

    /// For when git has succeeded where [`Self::list`] had not.
    pub fn leave_to_git(&self, url: &GitUrl) {
        let mut left = self.left_to_git.lock();
        if is_http(url) && left.get(&url.key()).is_none_or(|at| at.elapsed() >= REMEMBER_FOR) {
            left.insert(url.key(), Instant::now());
        }
    }
}
