//! The calls to a provider of OpenID Connect.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use pipeline_core::secret::Secret;
use pipeline_core::text::quoting::in_url;
use pipeline_core::text::wording::cut;
use reqwest::{Client, RequestBuilder};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use sha2::{Digest, Sha256};
use url::Url;

use super::id_token::{self, Claims, Expected};
use super::{CALLBACK, LoginAttempt, claim, name_in};
use crate::config::Oidc;
use crate::error::{Error, Result};
use crate::services::context::Context;

const MAX_ANSWER: usize = 1 << 20;

#[derive(Deserialize)]
struct Metadata {
    issuer: String,
    authorization_endpoint: Url,
    token_endpoint: Url,
    jwks_uri: Url,
    userinfo_endpoint: Option<Url>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Tokens {
    id_token: Secret,
    access_token: Secret,
}

#[derive(Deserialize)]
struct Keys {
    keys: Vec<Value>,
}

pub struct Provider<'a> {
    settings: &'a Oidc,
    client: Client,
    metadata: Metadata,
    callback: String,
}

/// `what` is "its keys".
async fn ask<T: DeserializeOwned>(request: RequestBuilder, what: &str) -> Result<T> {
    let failure = |why: String| Error::Provider(format!("the OpenID provider did not give {what}: {why}"));
    let broken = |error: reqwest::Error| failure(crate::adapters::http_client::root_cause(error));
    let mut response = request.header("accept", "application/json").send().await.map_err(broken)?;
    let mut body = Vec::new();
    while let Some(part) = response.chunk().await.map_err(broken)? {
        body.extend(part);
        if body.len() > MAX_ANSWER {
            return Err(failure("its answer is larger than 1 MiB".into()));
        }
    }
    if !response.status().is_success() {
        let said: Value = serde_json::from_slice(&body).unwrap_or_default();
        let said =
            Vec::from_iter(["error", "error_description"].iter().filter_map(|key| said[key].as_str())).join(": ");
        return Err(failure(format!("it answered {} {}", response.status(), cut(&said, 200)).trim_end().into()));
    }
    serde_json::from_slice(&body).map_err(|error| failure(error.to_string()))
}

/// Keycloak puts roles only in the access token, unless it is told otherwise. That token has come straight from the
/// provider, as the user info does, so its signature need not be checked.
fn groups_in_access_token(token: &Secret, of_id_token: &Claims, name: &str) -> Option<Value> {
    let payload = URL_SAFE_NO_PAD.decode(token.expose().split('.').nth(1)?).ok()?;
    let claims: Claims = serde_json::from_slice(&payload).ok()?;
    let is_same_user = ["iss", "sub"].iter().all(|key| claims.get(*key) == of_id_token.get(*key));
    claim(&claims, name).filter(|_| is_same_user).cloned()
}

impl<'a> Provider<'a> {
    /// Logins are rare, so nothing is cached, and a new key is known at once.
    pub async fn discover(context: &Context, settings: &'a Oidc) -> Result<Self> {
        let client = context.http.get().map_err(Error::internal)?;
        let url = format!("{}/.well-known/openid-configuration", settings.issuer.trim_end_matches('/'));
        let metadata: Metadata = ask(client.get(&url), &url).await?;
        if metadata.issuer != settings.issuer {
            return Err(Error::Provider(format!(
                "the OpenID provider calls itself {}; set `oidc.issuer` to that",
                metadata.issuer
            )));
        }
        let endpoints = [&metadata.authorization_endpoint, &metadata.token_endpoint, &metadata.jwks_uri];
        if let Some(open) = endpoints.into_iter().chain(&metadata.userinfo_endpoint).find(|url| !Oidc::is_private(url))
        {
            return Err(Error::Provider(format!(
                "the OpenID provider names {open}, which does not start with https://"
            )));
        }
        Ok(Self { settings, client, metadata, callback: format!("{}{CALLBACK}", context.url) })
    }

    pub fn authorization_url(&self, attempt: &LoginAttempt) -> Url {
        let scopes = self.settings.scopes.iter().filter(|scope| *scope != "openid");
        let mut url = self.metadata.authorization_endpoint.clone();
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", &self.settings.client_id),
            ("redirect_uri", &self.callback),
            ("scope", &scopes.fold("openid".to_owned(), |all, scope| all + " " + scope)),
            ("state", &attempt.value("state")),
            ("nonce", &attempt.value("nonce")),
            ("code_challenge", &URL_SAFE_NO_PAD.encode(Sha256::digest(attempt.value("verifier")))),
            ("code_challenge_method", "S256"),
        ]);
        url
    }

    async fn redeem(&self, attempt: &LoginAttempt, code: &Secret) -> Result<Tokens> {
        let id = self.settings.client_id.as_str();
        let verifier = attempt.value("verifier");
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code.expose()),
            ("redirect_uri", &self.callback),
            ("code_verifier", &verifier),
        ];
        let mut request = self.client.post(self.metadata.token_endpoint.clone());
        let methods = self.metadata.token_endpoint_auth_methods_supported.as_ref();
        match self.settings.client_secret.as_ref().map(Secret::expose) {
            Some(secret) if methods.is_none_or(|all| all.iter().any(|it| it == "client_secret_basic")) => {
                request = request.basic_auth(in_url(id), Some(in_url(secret)))
            }
            secret => form.extend([("client_id", id)].into_iter().chain(secret.map(|it| ("client_secret", it)))),
        }
        ask(request.form(&form), "a token").await
    }

    /// Those of the ID token. If that lacks the name or the groups, also those of the user info.
    pub async fn claims(&self, attempt: &LoginAttempt, code: &Secret) -> Result<Claims> {
        let tokens = self.redeem(attempt, code).await?;
        let Keys { keys } = ask(self.client.get(self.metadata.jwks_uri.clone()), "its keys").await?;
        let expected = Expected {
            issuer: &self.settings.issuer,
            client: &self.settings.client_id,
            nonce: &attempt.value("nonce"),
        };
        let mut claims = id_token::read(tokens.id_token.expose(), keys, &expected)
            .map_err(|why| Error::Provider(format!("the OpenID provider's ID token is not good: {why}")))?;
        let groups_claim = &self.settings.groups_claim;
        if claim(&claims, groups_claim).is_none() {
            let groups = groups_in_access_token(&tokens.access_token, &claims, groups_claim);
            claims.extend(groups.map(|groups| (groups_claim.clone(), groups)));
        }
        let is_whole = claim(&claims, &self.settings.groups_claim).is_some() && name_in(&claims, self.settings).is_ok();
        let Some(endpoint) = self.metadata.userinfo_endpoint.clone().filter(|_| !is_whole) else { return Ok(claims) };
        let mut all: Claims =
            ask(self.client.get(endpoint).bearer_auth(tokens.access_token.expose()), "the user info").await?;
        if all.get("sub") != claims.get("sub") {
            return Err(Error::Provider("the OpenID provider's user info is about someone else".into()));
        }
        all.extend(claims);
        Ok(all)
    }
}
