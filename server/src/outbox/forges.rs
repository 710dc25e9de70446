//! A commit status, in each forge's words and within its limits.

use std::time::Duration;

use pipeline_core::api::{self, SetForge};
use pipeline_core::git::GitUrl;
use pipeline_core::hooks::Forge;
use pipeline_core::ids::Digest;
use pipeline_core::names::in_url;
use pipeline_core::run::Status;
use pipeline_core::secret::Secret;
use reqwest::{Client, RequestBuilder, Response, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::app::App;
use crate::error::{Error, Result};
use crate::store::CommitStatus;

/// However long a forge asks us to wait.
const LONGEST_WAIT: Duration = Duration::from_secs(2 * 3600);

#[derive(Serialize, Deserialize)]
pub struct Target {
    pub kind: Forge,
    pub api: String,
    pub repository: String,
    token: Secret,
}

pub struct Trouble {
    pub error: String,
    /// The same message would be refused again.
    pub is_final: bool,
    /// What the forge asks for.
    pub wait: Duration,
}

/// At most `limit` characters. GitHub refuses those beyond the basic plane.
fn cut(text: &str, limit: usize) -> String {
    let text: String = text.chars().map(|c| if c.is_control() || c.len_utf16() > 1 { ' ' } else { c }).collect();
    if text.chars().count() <= limit { text } else { text.chars().take(limit - 1).chain(['…']).collect() }
}

impl Target {
    pub fn new(SetForge { kind, token, api, repository }: SetForge, source: &GitUrl) -> Result<Self> {
        let site = source.site();
        let usual = site.as_ref().map(|(origin, _)| match kind {
            Forge::Github if origin == "https://github.com" => "https://api.github.com".into(),
            Forge::Github => format!("{origin}/api/v3"),
            Forge::Gitlab => format!("{origin}/api/v4"),
            Forge::Bitbucket => "https://api.bitbucket.org/2.0".into(),
            Forge::Gitea | Forge::Git => format!("{origin}/api/v1"),
        });
        let (api, repository) = (api.or(usual), repository.or(site.map(|(_, path)| path)));
        let is_http = |api: &String| {
            url::Url::parse(api).is_ok_and(|url| url.scheme().starts_with("http") && url.username().is_empty())
        };
        let token = Secret::from(token.expose().trim());
        match (api.filter(is_http), repository) {
            _ if kind == Forge::Git => Err(Error::Invalid("a plain git server has no commit statuses".into())),
            _ if token.expose().is_empty() || !token.expose().bytes().all(|b| b.is_ascii_graphic()) => {
                Err(Error::Invalid("that is not a token".into()))
            }
            (Some(api), Some(repository)) => {
                Ok(Self { kind, api: api.trim_end_matches('/').into(), repository, token })
            }
            _ => Err(Error::Invalid(
                "give the forge's `api`, an http or https URL, and the `repository`, such as team/shop".into(),
            )),
        }
    }

    fn request(&self, client: &Client, link: &str, status: &CommitStatus) -> RequestBuilder {
        let (Self { api, token, .. }, commit) = (self, &status.commit);
        let (name, text, token) = (format!("pipeline/{}", status.run.pipeline), &status.description, token.expose());
        let repository = self.repository.split('/').map(in_url).collect::<Vec<_>>().join("/");
        // In the order queued, running, passed, failed, errored, cancelled.
        let state = |words: [&'static str; 6]| {
            let order =
                [Status::Queued, Status::Running, Status::Passed, Status::Failed, Status::Errored, Status::Cancelled];
            words[order.iter().position(|known| *known == status.status).unwrap_or(0)]
        };
        match self.kind {
            Forge::Gitlab => {
                let state = state(["pending", "running", "success", "failed", "failed", "canceled"]);
                let branch = status
                    .git_ref
                    .as_deref()
                    .and_then(|name| name.strip_prefix("refs/heads/").or(name.strip_prefix("refs/tags/")));
                let mut body = json!({ "state": state, "name": cut(&name, 255), "description": cut(text, 255) });
                for (key, value) in [("ref", branch), ("target_url", Some(link))] {
                    value.filter(|value| value.len() <= 255).into_iter().for_each(|value| body[key] = value.into());
                }
                client
                    .post(format!("{api}/projects/{}/statuses/{commit}", in_url(&self.repository)))
                    .header("private-token", token)
                    .json(&body)
            }
            Forge::Bitbucket => {
                let state = state(["INPROGRESS", "INPROGRESS", "SUCCESSFUL", "FAILED", "FAILED", "STOPPED"]);
                let key = if name.len() <= 40 && name.is_ascii() {
                    name.clone()
                } else {
                    format!("pipeline/{}", Digest::of(&name).short())
                };
                let body = json!({ "state": state, "key": key, "name": cut(&name, 255), "description": cut(text, 255), "url": link });
                let request =
                    client.post(format!("{api}/repositories/{repository}/commit/{commit}/statuses/build")).json(&body);
                match token.split_once(':') {
                    Some((user, password)) => request.basic_auth(user, Some(password)),
                    None => request.bearer_auth(token),
                }
            }
            Forge::Github | Forge::Gitea | Forge::Git => {
                let state = state(["pending", "pending", "success", "failure", "error", "error"]);
                let body = json!({ "state": state, "context": cut(&name, 255), "description": cut(text, 140), "target_url": link });
                let scheme = if self.kind == Forge::Github { "Bearer" } else { "token" };
                client
                    .post(format!("{api}/repos/{repository}/statuses/{commit}"))
                    .header("authorization", format!("{scheme} {token}"))
                    .json(&body)
            }
        }
    }

    pub async fn post(&self, app: &App, status: &CommitStatus) -> Result<(), Trouble> {
        let passing = |error: reqwest::Error| {
            let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
            Trouble {
                error: causes.last().map(ToString::to_string).unwrap_or_default(),
                is_final: false,
                wait: Duration::ZERO,
            }
        };
        let link = format!("{}{}", app.url, api::run_path(&status.run));
        let mut response = self.request(&client(app).map_err(passing)?, &link, status).send().await.map_err(passing)?;
        let (code, wait) = (response.status(), asked_wait(&response));
        let said = response.chunk().await.ok().flatten().unwrap_or_default();
        let said = cut(&String::from_utf8_lossy(&said).replace(self.token.expose(), "***"), 200);
        // GitLab refuses to be told the state that it is in, as after an answer that was lost.
        if code.is_success() || (code == StatusCode::BAD_REQUEST && said.contains("Cannot transition status")) {
            return Ok(());
        }
        let is_limited = code == StatusCode::TOO_MANY_REQUESTS
            || (code == StatusCode::FORBIDDEN && (wait.is_some() || said.contains("rate limit")));
        let is_final = !is_limited
            && !code.is_server_error()
            && !matches!(code, StatusCode::CONFLICT | StatusCode::REQUEST_TIMEOUT);
        let wait = wait.unwrap_or(Duration::from_secs(if is_limited { 60 } else { 0 }));
        Err(Trouble {
            error: format!("{} answered {code}: {said}", self.kind.as_str()),
            is_final,
            wait: wait.min(LONGEST_WAIT),
        })
    }
}

/// Made at the first use, since reading the system's certificates takes time and memory.
fn client(app: &App) -> reqwest::Result<Client> {
    if let Some(client) = app.client.get() {
        return Ok(client.clone());
    }
    #[expect(deprecated, reason = "the other provider is a large C library that is slow to build")]
    let _ = tokio_rustls::rustls::crypto::ring::default_provider().install_default();
    // A redirect would take the token along.
    let client = Client::builder().redirect(reqwest::redirect::Policy::none()).timeout(Duration::from_secs(30));
    let client = client.user_agent(concat!("pipeline/", env!("CARGO_PKG_VERSION"))).build()?;
    Ok(app.client.get_or_init(|| client).clone())
}

fn asked_wait(response: &Response) -> Option<Duration> {
    let number = |name: &str| response.headers().get(name)?.to_str().ok()?.parse::<u32>().ok();
    let reset =
        |prefix: &str| number(&format!("{prefix}-reset")).filter(|_| number(&format!("{prefix}-remaining")) == Some(0));
    let until_reset = reset("x-ratelimit")
        .or(reset("ratelimit"))
        .map(|at| pipeline_core::time::Timestamp(i64::from(at) * 1000).since(crate::now()));
    number("retry-after").map(|seconds| Duration::from_secs(seconds.into())).or(until_reset)
}
