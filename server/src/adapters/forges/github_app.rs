//! Gets the tokens of a GitHub App's installation, each of which lasts an hour.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use pipeline_core::api::GithubApp;
use pipeline_core::ids::Digest;
use pipeline_core::secret::Secret;
use pipeline_core::time::Timestamp;
use ring::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use serde::Deserialize;
use serde_json::json;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;

use super::Target;
use crate::adapters::delivery_error::DeliveryError;
use crate::adapters::http_client::{self, HttpClient};
use crate::clock::now;
use crate::error::{Error, Result};

#[derive(Deserialize)]
struct Issued {
    token: Secret,
    expires_at: Timestamp,
}

fn key_pair(app: &GithubApp) -> Option<RsaKeyPair> {
    match PrivateKeyDer::from_pem_slice(app.private_key.expose().as_bytes()).ok()? {
        PrivateKeyDer::Pkcs1(key) => RsaKeyPair::from_der(key.secret_pkcs1_der()).ok(),
        PrivateKeyDer::Pkcs8(key) => RsaKeyPair::from_pkcs8(key.secret_pkcs8_der()).ok(),
        _ => None,
    }
}

pub fn checked(app: GithubApp) -> Result<GithubApp> {
    if app.id.is_empty() || !app.id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'.') {
        return Err(Error::Invalid(
            "an App's id is its number or its client id, as its settings page shows them".into(),
        ));
    }
    let not_a_key = || Error::Invalid("the App's key is not an RSA key in PEM; give the .pem file from GitHub".into());
    key_pair(&app).ok_or_else(not_a_key).map(|_| app)
}

/// GitHub takes a token of at most ten minutes, and its clock may differ from ours.
fn signed_token(app: &GithubApp) -> Option<String> {
    let key = key_pair(app)?;
    let seconds = now().0 / 1000;
    let issuer = app.id.parse::<u64>().map_or_else(|_| json!(app.id), |number| json!(number));
    let claims = json!({ "iat": seconds - 60, "exp": seconds + 8 * 60, "iss": issuer });
    let message = [json!({ "alg": "RS256", "typ": "JWT" }), claims].map(|it| URL_SAFE_NO_PAD.encode(it.to_string()));
    let message = message.join(".");
    let mut signature = vec![0; key.public().modulus_len()];
    key.sign(&RSA_PKCS1_SHA256, &ring::rand::SystemRandom::new(), message.as_bytes(), &mut signature).ok()?;
    Some(format!("{message}.{}", URL_SAFE_NO_PAD.encode(signature)))
}

fn cache_key(target: &Target, app: &GithubApp) -> Digest {
    Digest::of(format!("{} {}", target.key(), app.private_key.expose()))
}

pub async fn installation_token(http: &HttpClient, target: &Target, app: &GithubApp) -> Result<Secret, DeliveryError> {
    let issue = async {
        let own = signed_token(app).ok_or_else(|| DeliveryError::lasting("the App's key cannot sign"))?;
        let client = http.get()?;
        let find = client.get(format!("{}/installation", target.repository_url())).bearer_auth(&own);
        let installation = http_client::call(find, "github", &own).await.map_err(|trouble| match trouble.status {
            Some(404) => {
                let error = format!("the App {} is not installed on {}", app.id, target.repository);
                DeliveryError { error, status: Some(401), ..trouble }
            }
            _ => trouble,
        })?;
        let id = installation["id"].as_u64().ok_or_else(|| DeliveryError::passing("github named no installation"))?;
        let create = client.post(format!("{}/app/installations/{id}/access_tokens", target.api)).bearer_auth(&own);
        let issued: Issued = serde_json::from_value(http_client::call(create.json(&json!({})), "github", &own).await?)
            .map_err(|_| DeliveryError::passing("github gave no token for the App"))?;
        Ok((issued.token, issued.expires_at.since(now())))
    };
    // Whatever keeps the App from a token can be mended on GitHub, and says nothing about one message.
    let token = http.tokens.get(cache_key(target, app), issue).await;
    token.map_err(|trouble| {
        let status = if trouble.is_about_credentials() { Some(401) } else { trouble.status };
        DeliveryError { is_final: false, status, ..trouble }
    })
}

pub fn forget_token(http: &HttpClient, target: &Target, app: &GithubApp) {
    http.tokens.forget(cache_key(target, app));
}
