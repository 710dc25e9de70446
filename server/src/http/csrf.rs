//! Makes sure that a request with a login's cookie was sent by one of our own forms.

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use bytes::Bytes;
use pipeline_core::ids::Digest;
use pipeline_core::secret::Secret;

use super::extract::read_request;
use super::state::AppState;
use crate::error::{Error, Result};

/// The value of every form's `csrf` field. Only who knows the cookie can work it out.
pub fn token(login: &Secret) -> String {
    Digest::of(format!("csrf {}", login.expose())).to_string()
}

/// Returns the body, which had to be read.
pub async fn check(app: &AppState, parts: &Parts, body: Body, login: &Secret) -> Result<Bytes> {
    check_origin(app, &parts.headers)?;
    let body = read_request(app, body).await?;
    let sent = url::form_urlencoded::parse(&body).find(|(name, _)| name == "csrf");
    // Digests are compared, so that the time taken tells nothing about the token.
    if sent.is_some_and(|(_, sent)| Digest::of(&*sent) == Digest::of(token(login))) {
        return Ok(body);
    }
    Err(Error::Forbidden("this form is from another login; reload its page and try again".into()))
}

/// What the browser says about where the request comes from. This also guards the login form.
pub fn check_origin(app: &AppState, headers: &HeaderMap) -> Result<()> {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let is_ours = match (text("sec-fetch-site"), text(header::ORIGIN.as_str())) {
        (Some(site), _) => matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => {
            let is_public =
                app.config.public_url.as_ref().is_some_and(|url| url.origin().ascii_serialization() == origin);
            is_public || origin.split_once("://").is_some_and(|(_, host)| Some(host) == text(header::HOST.as_str()))
        }
        (None, None) => true,
    };
    if is_ours { Ok(()) } else { Err(Error::Forbidden("this request comes from another site".into())) }
}
