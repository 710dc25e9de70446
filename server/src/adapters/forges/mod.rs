//! Calls to the APIs of GitHub, GitLab, Gitea and Bitbucket, each in that forge's words and within its limits.

pub mod checks;
mod comments;
mod github_app;
mod statuses;
mod webhooks;

use pipeline_core::api::{GithubApp, SetForge};
use pipeline_core::formats::webhooks::Forge;
use pipeline_core::git::GitUrl;
use pipeline_core::ids::Digest;
use pipeline_core::secret::Secret;
use pipeline_core::text::quoting::in_url;
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::delivery_error::DeliveryError;
use super::http_client::{self, HttpClient};
use crate::error::{Error, Result};

/// A repository on a forge, with the credentials for it.
#[derive(Serialize, Deserialize)]
pub struct Target {
    pub kind: Forge,
    pub api: String,
    pub repository: String,
    /// Empty with an App.
    token: Secret,
    #[serde(default)]
    pub app: Option<GithubApp>,
    /// The only repository that the App's tokens are sent to by git, as [`GitUrl::site`] gives it.
    #[serde(default)]
    site: Option<(String, String)>,
    #[serde(default)]
    pub has_comment: bool,
    #[serde(default)]
    pub has_stage_statuses: bool,
}

fn usual_api(kind: Forge, origin: &str) -> String {
    match kind {
        Forge::Github if origin == "https://github.com" => "https://api.github.com".into(),
        Forge::Github => format!("{origin}/api/v3"),
        Forge::Gitlab => format!("{origin}/api/v4"),
        Forge::Bitbucket => "https://api.bitbucket.org/2.0".into(),
        Forge::Gitea | Forge::Git => format!("{origin}/api/v1"),
    }
}

impl Target {
    /// What the request leaves out is as in `earlier`, or else taken from the source's address.
    pub fn new(request: SetForge, source: &GitUrl, earlier: Option<&Self>) -> Result<Self> {
        let SetForge { kind, token, app, api, repository, comment, stage_statuses } = request;
        let invalid = |problem: &str| Err(Error::Invalid(problem.into()));
        let earlier = earlier.filter(|earlier| earlier.kind == kind);
        let site = source.site();
        let token = token.map(|token| Secret::from(token.expose().trim()));
        let is_token = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
        let keeps_credentials = token.is_none() && app.is_none();
        let (token, app) = match (token, app, earlier) {
            _ if kind == Forge::Git => return invalid("a plain git server has no commit statuses"),
            (Some(token), None, _) if is_token(token.expose()) => (token, None),
            (Some(_), None, _) => return invalid("that is not a token"),
            (None, Some(_), _) if kind != Forge::Github => return invalid("only GitHub has Apps"),
            (None, Some(app), _) => ("".into(), Some(github_app::checked(app)?)),
            // Credentials that are stored must not be led to another address.
            (None, None, Some(earlier)) if api.is_none() && repository.is_none() => {
                (earlier.token.clone(), earlier.app.clone())
            }
            _ => return invalid("give either `token` or `app`"),
        };
        let same_source = earlier.filter(|earlier| keeps_credentials || earlier.site == site);
        let api = api.or(same_source.map(|earlier| earlier.api.clone()));
        let api = api.or(site.as_ref().map(|(origin, _)| usual_api(kind, origin))).filter(|api| {
            url::Url::parse(api).is_ok_and(|url| url.scheme().starts_with("http") && url.username().is_empty())
        });
        let repository = repository.or(same_source.map(|earlier| earlier.repository.clone()));
        let (Some(api), Some(repository)) = (api, repository.or(site.clone().map(|(_, path)| path))) else {
            return invalid("give the forge's `api`, an http or https URL, and the `repository`, such as team/shop");
        };
        let has_comment = comment.unwrap_or(earlier.is_some_and(|earlier| earlier.has_comment));
        if has_comment && kind == Forge::Bitbucket {
            return invalid("comments are kept on GitHub, GitLab and Gitea, not on Bitbucket");
        }
        let same_kind_of_login = earlier.filter(|earlier| earlier.app.is_some() == app.is_some());
        let had_stage_statuses = same_kind_of_login.map_or(app.is_some(), |earlier| earlier.has_stage_statuses);
        Ok(Self {
            kind,
            api: api.trim_end_matches('/').into(),
            repository,
            token,
            app,
            site: earlier.filter(|_| keeps_credentials).map_or(site, |earlier| earlier.site.clone()),
            has_comment,
            has_stage_statuses: stage_statuses.unwrap_or(had_stage_statuses),
        })
    }

    /// Differs between two targets if the ids that one has given mean nothing to the other.
    pub fn key(&self) -> String {
        Digest::of(format!("{} {} {:?}", self.api, self.repository, self.app.as_ref().map(|app| &app.id))).short()
    }

    pub fn separates_refs(&self) -> bool {
        self.kind == Forge::Gitlab
    }

    fn repository_url(&self) -> String {
        let path = self.repository.split('/').map(in_url).collect::<Vec<_>>().join("/");
        match self.kind {
            Forge::Gitlab => format!("{}/projects/{}", self.api, in_url(&self.repository)),
            Forge::Bitbucket => format!("{}/repositories/{path}", self.api),
            Forge::Github | Forge::Gitea | Forge::Git => format!("{}/repos/{path}", self.api),
        }
    }

    /// The source's address with a current token of the App, if the App is for that source.
    pub async fn source_with_token(&self, http: &HttpClient, source: &GitUrl) -> Result<Option<GitUrl>> {
        let is_its_source = source.site() == self.site && source.to_string().starts_with("http");
        let Some(app) = self.app.as_ref().filter(|_| is_its_source) else { return Ok(None) };
        let token = github_app::installation_token(http, self, app).await.map_err(|trouble| {
            Error::Unreachable(format!("cannot read the repository {source} as the GitHub App: {}", trouble.error))
        })?;
        Ok(GitUrl::new(source.to_string()).with_token(&token))
    }

    /// `path` starts at the repository. A null body is not sent.
    async fn call(&self, http: &HttpClient, method: Method, path: &str, body: Value) -> Result<Value, DeliveryError> {
        let token = match &self.app {
            Some(app) => github_app::installation_token(http, self, app).await?,
            None => self.token.clone(),
        };
        let token = token.expose();
        let request = http.get()?.request(method, format!("{}{path}", self.repository_url()));
        let request = match (self.kind, token.split_once(':')) {
            (Forge::Gitlab, _) => request.header("private-token", token),
            (Forge::Bitbucket, Some((user, password))) => request.basic_auth(user, Some(password)),
            (Forge::Bitbucket | Forge::Github, _) => request.bearer_auth(token),
            (Forge::Gitea | Forge::Git, _) => request.header("authorization", format!("token {token}")),
        };
        let request = if body.is_null() { request } else { request.json(&body) };
        let mut answer = http_client::call(request, self.kind.as_str(), token).await;
        if let Err(trouble) = &mut answer
            && trouble.is_about_credentials()
        {
            self.app.iter().for_each(|app| github_app::forget_token(http, self, app));
            // The token may be renewed or replaced, and the messages should then go out in their order.
            trouble.is_final &= trouble.status != Some(401);
        }
        answer
    }
}
