//! A commit status, in each forge's words and within its limits.

use pipeline_core::api::{self, SetForge};
use pipeline_core::effects::CommitStatus;
use pipeline_core::formats::webhooks::Forge;
use pipeline_core::git::GitUrl;
use pipeline_core::ids::Digest;
use pipeline_core::run::Status;
use pipeline_core::secret::Secret;
use pipeline_core::text::quoting::in_url;
use reqwest::{Client, RequestBuilder};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::delivery_error::DeliveryError;
use super::http_client::{self, HttpClient, plain_line};
use crate::error::{Error, Result};

#[derive(Serialize, Deserialize)]
pub struct Target {
    pub kind: Forge,
    pub api: String,
    pub repository: String,
    token: Secret,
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
        let api = api.or(usual);
        let repository = repository.or(site.map(|(_, path)| path));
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
        let Self { api, token, .. } = self;
        let commit = &status.commit;
        let line = if status.is_about_line { "/line" } else { "" };
        let name = format!("pipeline/{}{line}", status.run.pipeline);
        let text = &status.description;
        let token = token.expose();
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
                let mut body =
                    json!({ "state": state, "name": plain_line(&name, 255), "description": plain_line(text, 255) });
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
                let body = json!({ "state": state, "key": key, "name": plain_line(&name, 255), "description": plain_line(text, 255), "url": link });
                let request =
                    client.post(format!("{api}/repositories/{repository}/commit/{commit}/statuses/build")).json(&body);
                match token.split_once(':') {
                    Some((user, password)) => request.basic_auth(user, Some(password)),
                    None => request.bearer_auth(token),
                }
            }
            Forge::Github | Forge::Gitea | Forge::Git => {
                let state = state(["pending", "pending", "success", "failure", "error", "error"]);
                let body = json!({ "state": state, "context": plain_line(&name, 255), "description": plain_line(text, 140), "target_url": link });
                let scheme = if self.kind == Forge::Github { "Bearer" } else { "token" };
                client
                    .post(format!("{api}/repos/{repository}/statuses/{commit}"))
                    .header("authorization", format!("{scheme} {token}"))
                    .json(&body)
            }
        }
    }

    pub async fn post(
        &self,
        client: &HttpClient,
        server_url: &str,
        status: &CommitStatus,
    ) -> Result<(), DeliveryError> {
        let link = format!("{server_url}{}", api::run_path(&status.run));
        match http_client::send(self.request(&client.get()?, &link, status), self.kind.as_str(), self.token.expose())
            .await
        {
            // GitLab refuses to be told the state that it is in, as after an answer that was lost.
            Err(trouble) if trouble.error.contains("Cannot transition status") => Ok(()),
            sent => sent,
        }
    }
}
