//! The way in and out, and the page for a request that was refused.

use std::sync::Arc;

use askama::Template;
use axum::Form;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use pipeline_core::api::ErrorBody;
use pipeline_core::secret::Secret;
use pipeline_core::text::wording::cut;
use serde::Deserialize;

use super::frame::{Frame, render};
use crate::config::Oidc;
use crate::error::{Error, Result};
use crate::http::cookie;
use crate::http::csrf;
use crate::http::extract::Client;
use crate::http::guard::NO_CREDENTIALS;
use crate::http::state::AppState;
use crate::random::new_token;
use crate::services::access::oidc::{self, LoginAttempt};
use crate::services::access::{Actor, logins};

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    frame: Frame,
    problem: Option<&'a str>,
    next: &'a str,
    provider: Option<String>,
}

fn login_page(app: &AppState, problem: Option<&str>, next: &str) -> Response {
    let provider = app.config.oidc.as_ref().map(Oidc::label);
    render(&LoginPage { frame: Frame::bare(app), problem, next, provider }).into_response()
}

#[derive(Template)]
#[template(path = "failure.html")]
struct FailurePage<'a> {
    frame: Frame,
    title: &'a str,
    failure: &'a ErrorBody,
}

/// `wanted` is where a login should lead.
pub fn failure_page(app: &AppState, status: StatusCode, failure: &ErrorBody, wanted: &str) -> Response {
    let frame = Frame::bare(app);
    if status == StatusCode::UNAUTHORIZED {
        let problem = Some(failure.error.as_str()).filter(|problem| *problem != NO_CREDENTIALS);
        return login_page(app, problem, wanted);
    }
    render(&FailurePage { frame, title: status.canonical_reason().unwrap_or("Error"), failure }).into_response()
}

#[derive(Deserialize)]
pub struct Link {
    code: Option<Secret>,
}

pub async fn form(
    State(app): State<Arc<AppState>>,
    Client(address): Client,
    Query(link): Query<Link>,
) -> Result<Response> {
    match link.code {
        Some(code) => Ok(enter(&app, &logins::with_link(&app.authenticator, address, &code).await?, "/")),
        None => Ok(login_page(&app, None, "/")),
    }
}

#[derive(Deserialize)]
pub struct Credentials {
    token: Option<Secret>,
    #[serde(default)]
    name: String,
    password: Option<Secret>,
    #[serde(default)]
    next: String,
}

pub async fn submit(
    State(app): State<Arc<AppState>>,
    Client(address): Client,
    headers: HeaderMap,
    Form(form): Form<Credentials>,
) -> Result<Response> {
    csrf::check_origin(&app, &headers)?;
    let login = match (form.token, form.password) {
        (Some(token), _) => logins::with_token(&app.authenticator, address, &token.expose().trim().into()).await,
        (None, password) => {
            logins::with_password(&app.authenticator, address, form.name.trim(), password.unwrap_or("".into())).await
        }
    };
    Ok(enter(&app, &login?, &form.next))
}

#[derive(Deserialize)]
pub struct NextPage {
    #[serde(default)]
    next: String,
}

/// The cookie has the login attempt's secret, and after it where to go in the end.
pub async fn go_to_provider(
    State(app): State<Arc<AppState>>,
    Query(NextPage { next }): Query<NextPage>,
) -> Result<Response> {
    let attempt = LoginAttempt(
        format!("{}.{}", new_token().expose(), hex::encode(if next.len() <= 1000 { &next } else { "/" })).into(),
    );
    let url = oidc::begin(&app, &attempt).await?;
    Ok((cookie::OIDC_LOGIN.set(&app, Some(&attempt.0)), Redirect::to(url.as_str())).into_response())
}

#[derive(Deserialize)]
pub struct Verdict {
    #[serde(default)]
    state: String,
    code: Option<Secret>,
    error: Option<String>,
    error_description: Option<String>,
}

pub async fn oidc_callback(
    State(app): State<Arc<AppState>>,
    Client(address): Client,
    headers: HeaderMap,
    Query(verdict): Query<Verdict>,
) -> Result<Response> {
    let attempt =
        cookie::OIDC_LOGIN.read(&app, &headers).map(LoginAttempt).filter(|attempt| attempt.has_state(&verdict.state));
    let attempt = attempt.ok_or(Error::Unauthenticated(
        "that login took too long, or began in another browser or at another address; try again",
    ))?;
    let Some(code) = verdict.code else {
        let why = verdict.error_description.or(verdict.error).unwrap_or_default();
        return Err(Error::Forbidden(format!("the OpenID provider refused: {}", cut(&why, 300))));
    };
    let login = oidc::finish(&app, address, &attempt, &code).await?;
    let next = attempt.0.expose().split_once('.').and_then(|(_, next)| String::from_utf8(hex::decode(next).ok()?).ok());
    Ok((AppendHeaders(cookie::OIDC_LOGIN.set(&app, None)), enter(&app, &login, &next.unwrap_or_default()))
        .into_response())
}

fn enter(app: &AppState, login: &Secret, next: &str) -> Response {
    // Anything else could lead to another site.
    let is_ours =
        matches!(next.as_bytes(), [b'/', b'a'..=b'z' | b'?', ..]) && next.bytes().all(|byte| byte.is_ascii_graphic());
    let target = format!("{}{}", app.config.base(), if is_ours { next } else { "/" });
    (cookie::LOGIN.set(app, Some(login)), Redirect::to(&target)).into_response()
}

pub async fn logout(State(app): State<Arc<AppState>>, actor: Actor, headers: HeaderMap) -> Result<impl IntoResponse> {
    if let Some(login) = cookie::LOGIN.read(&app, &headers) {
        logins::end(&app.store, &actor, &login).await?;
    }
    Ok((cookie::LOGIN.set(&app, None), Redirect::to(&format!("{}/login", app.config.base()))))
}
