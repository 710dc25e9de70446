//! The way in and out, and the page for a request that was refused.

use std::sync::Arc;

use askama::Template;
use axum::Form;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use pipeline_core::api::ErrorBody;
use pipeline_core::secret::Secret;
use pipeline_core::wording::cut;
use serde::Deserialize;

use super::frame::{Frame, render};
use super::{cookie, csrf};
use crate::access::oidc::{self, Visit};
use crate::access::{Actor, logins, new_token};
use crate::app::App;
use crate::config::Oidc;
use crate::error::{Error, Result};
use crate::http::extract::Client;
use crate::http::guard::NO_CREDENTIALS;

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    frame: Frame,
    problem: Option<&'a str>,
    next: &'a str,
    provider: Option<String>,
}

fn login_page(app: &App, problem: Option<&str>, next: &str) -> Response {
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
pub fn failure_page(app: &App, status: StatusCode, failure: &ErrorBody, wanted: &str) -> Response {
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

pub async fn form(State(app): State<Arc<App>>, Client(address): Client, Query(link): Query<Link>) -> Result<Response> {
    match link.code {
        Some(code) => Ok(enter(&app, &logins::with_link(&app, address, &code).await?, "/")),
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
    State(app): State<Arc<App>>,
    Client(address): Client,
    headers: HeaderMap,
    Form(form): Form<Credentials>,
) -> Result<Response> {
    csrf::check_origin(&app, &headers)?;
    let login = match (form.token, form.password) {
        (Some(token), _) => logins::with_token(&app, address, &token.expose().trim().into()).await,
        (None, password) => logins::with_password(&app, address, form.name.trim(), password.unwrap_or("".into())).await,
    };
    Ok(enter(&app, &login?, &form.next))
}

#[derive(Deserialize)]
pub struct Onwards {
    #[serde(default)]
    next: String,
}

/// The cookie has the visit's secret, and after it where to go in the end.
pub async fn go_to_provider(State(app): State<Arc<App>>, Query(Onwards { next }): Query<Onwards>) -> Result<Response> {
    let visit =
        Visit(format!("{}.{}", new_token().expose(), hex::encode(if next.len() <= 1000 { &next } else { "/" })).into());
    let url = oidc::begin(&app, &visit).await?;
    Ok((cookie::VISIT.set(&app, Some(&visit.0)), Redirect::to(url.as_str())).into_response())
}

#[derive(Deserialize)]
pub struct Verdict {
    #[serde(default)]
    state: String,
    code: Option<Secret>,
    error: Option<String>,
    error_description: Option<String>,
}

pub async fn come_back(
    State(app): State<Arc<App>>,
    Client(address): Client,
    headers: HeaderMap,
    Query(verdict): Query<Verdict>,
) -> Result<Response> {
    let visit = cookie::VISIT.read(&app, &headers).map(Visit).filter(|visit| visit.has_state(&verdict.state));
    let visit = visit.ok_or(Error::Unauthenticated(
        "that login took too long, or began in another browser or at another address; try again",
    ))?;
    let Some(code) = verdict.code else {
        let why = verdict.error_description.or(verdict.error).unwrap_or_default();
        return Err(Error::Forbidden(format!("the OpenID provider refused: {}", cut(&why, 300))));
    };
    let login = oidc::finish(&app, address, &visit, &code).await?;
    let next = visit.0.expose().split_once('.').and_then(|(_, next)| String::from_utf8(hex::decode(next).ok()?).ok());
    Ok((AppendHeaders(cookie::VISIT.set(&app, None)), enter(&app, &login, &next.unwrap_or_default())).into_response())
}

fn enter(app: &App, login: &Secret, next: &str) -> Response {
    // Anything else could lead to another site.
    let is_ours =
        matches!(next.as_bytes(), [b'/', b'a'..=b'z' | b'?', ..]) && next.bytes().all(|byte| byte.is_ascii_graphic());
    let target = format!("{}{}", app.config.base(), if is_ours { next } else { "/" });
    (cookie::LOGIN.set(app, Some(login)), Redirect::to(&target)).into_response()
}

pub async fn logout(State(app): State<Arc<App>>, actor: Actor, headers: HeaderMap) -> Result<impl IntoResponse> {
    if let Some(login) = cookie::LOGIN.read(&app, &headers) {
        logins::end(&app, &actor, &login).await?;
    }
    Ok((cookie::LOGIN.set(&app, None), Redirect::to(&format!("{}/login", app.config.base()))))
}
