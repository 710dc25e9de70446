//! The way in and out, and the page for a request that was refused.

use std::sync::Arc;

use askama::Template;
use axum::Form;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use pipeline_core::api::ErrorBody;
use pipeline_core::secret::Secret;
use serde::Deserialize;

use super::frame::{Frame, render};
use super::{cookie, csrf};
use crate::access::{Actor, logins};
use crate::app::App;
use crate::error::Result;
use crate::http::extract::Client;
use crate::http::guard::NO_CREDENTIALS;

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    frame: Frame,
    problem: Option<&'a str>,
    next: &'a str,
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
        return render(&LoginPage { frame, problem, next: wanted }).into_response();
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
        None => Ok(render(&LoginPage { frame: Frame::bare(&app), problem: None, next: "/" }).into_response()),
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

fn enter(app: &App, login: &Secret, next: &str) -> Response {
    // Anything else could lead to another site.
    let is_ours =
        matches!(next.as_bytes(), [b'/', b'a'..=b'z' | b'?', ..]) && next.bytes().all(|byte| byte.is_ascii_graphic());
    let target = format!("{}{}", app.config.base(), if is_ours { next } else { "/" });
    (cookie::set(app, Some(login)), Redirect::to(&target)).into_response()
}

pub async fn logout(State(app): State<Arc<App>>, actor: Actor, headers: HeaderMap) -> Result<impl IntoResponse> {
    if let Some(login) = cookie::read(&app, &headers) {
        logins::end(&app, &actor, &login).await?;
    }
    Ok((cookie::set(&app, None), Redirect::to(&format!("{}/login", app.config.base()))))
}
