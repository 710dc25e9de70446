//! The pages of users, tokens and the audit log, and what their buttons do.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Path, Query, State};
use axum::response::{Html, Redirect};
use axum::{Extension, Form};
use pipeline_core::access::{Rights, Role};
use pipeline_core::api::{AuditEntry, ChangePassword, CreateToken, CreateUser, Grant, NewToken, Token, User};
use pipeline_core::secret::Secret;
use serde::Deserialize;

use super::frame::{Frame, PageStart, render};
use crate::error::{Error, Result};
use crate::http::guard::Login;
use crate::http::state::AppState;
use crate::services::access::{Actor, Via, logins, tokens, users};

const ENTRIES_PER_PAGE: usize = 100;

#[derive(Deserialize)]
pub struct Fields {
    #[serde(default)]
    name: String,
    #[serde(default)]
    role: String,
    /// With commas or spaces between them.
    #[serde(default)]
    pipelines: String,
    #[serde(default)]
    expires_in: String,
    password: Option<Secret>,
    current: Option<Secret>,
}

impl Fields {
    fn grant(&self) -> Result<Grant> {
        let role = (self.role != "none").then(|| self.role.parse::<Role>()).transpose();
        let pipelines = self.pipelines.split([',', ' ']).filter(|name| !name.is_empty()).map(String::from).collect();
        Ok(Grant { role: role.map_err(Error::invalid)?, pipelines })
    }

    fn rights(&self) -> Result<Rights> {
        let Grant { role, pipelines } = self.grant()?;
        Ok(Rights {
            role: role.filter(|_| pipelines.is_empty()),
            pipelines: pipelines.into_iter().filter_map(|name| Some((name, role?))).collect(),
            labels: None,
        })
    }

    fn password(&self) -> Secret {
        self.password.clone().unwrap_or("".into())
    }
}

#[derive(Template)]
#[template(path = "users.html")]
struct UsersPage {
    frame: Frame,
    users: Vec<User>,
}

pub async fn users(State(app): State<Arc<AppState>>, frame: Frame) -> Result<Html<String>> {
    let users = app.store.read().await?.users().await?.into_iter().map(|user| user.about).collect();
    render(&UsersPage { frame, users })
}

pub async fn add_user(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Form(fields): Form<Fields>,
) -> Result<Redirect> {
    let user = CreateUser { name: fields.name.trim().into(), password: fields.password(), rights: fields.rights()? };
    users::add(&app.authenticator, &actor, user).await.map(|_| frame.go_to("/users"))
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Grant,
    Password,
    Remove,
}

pub async fn change_user(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path((name, change)): Path<(String, Change)>,
    Form(fields): Form<Fields>,
) -> Result<Redirect> {
    match change {
        Change::Grant => users::grant(&app.store, &actor, &name, fields.grant()?).await?,
        Change::Password => users::set_password(&app.authenticator, &actor, &name, fields.password()).await?,
        Change::Remove => users::remove(&app.store, &actor, &name).await?,
    };
    Ok(frame.go_to("/users"))
}

#[derive(Template)]
#[template(path = "account.html")]
struct AccountPage<'a> {
    frame: Frame,
    actor: Actor,
    url: &'a str,
    /// One that has just been made for the command line.
    login: Option<Secret>,
}

pub async fn account(State(app): State<Arc<AppState>>, actor: Actor, frame: Frame) -> Result<Html<String>> {
    render(&AccountPage { frame, actor, url: &app.url, login: None })
}

/// Who comes through OpenID Connect has no password to give to `pipeline login`.
pub async fn login_for_command_line(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    login: Option<Extension<Login>>,
) -> Result<Html<String>> {
    let Some(Extension(Login(login))) = login.filter(|_| actor.via == Via::Oidc) else {
        return Err(Error::Invalid("this is for a browser that has logged in through OpenID Connect".into()));
    };
    render(&AccountPage { frame, url: &app.url, login: Some(logins::copy(&app.store, &actor, &login).await?), actor })
}

/// That ends the user's logins.
pub async fn change_own_password(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Form(fields): Form<Fields>,
) -> Result<Redirect> {
    let change = ChangePassword { password: fields.password(), current: fields.current.unwrap_or("".into()) };
    users::change_own_password(&app.authenticator, &actor, change).await.map(|_| frame.go_to("/login"))
}

#[derive(Template)]
#[template(path = "tokens.html")]
struct TokensPage<'a> {
    frame: Frame,
    tokens: Vec<Token>,
    made: Option<NewToken>,
    url: &'a str,
}

async fn tokens_page(app: &AppState, frame: Frame, made: Option<NewToken>) -> Result<Html<String>> {
    let tokens = app.store.read().await?.tokens().await?;
    render(&TokensPage { frame, tokens, made, url: &app.url })
}

pub async fn tokens(State(app): State<Arc<AppState>>, frame: Frame) -> Result<Html<String>> {
    tokens_page(&app, frame, None).await
}

pub async fn create_token(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Form(fields): Form<Fields>,
) -> Result<Html<String>> {
    let expires_in = Some(fields.expires_in.trim().to_owned()).filter(|time| !time.is_empty());
    let request = CreateToken { name: fields.name.trim().into(), rights: fields.rights()?, expires_in };
    tokens_page(&app, frame, Some(tokens::create(&app.store, &actor, request).await?)).await
}

pub async fn revoke_token(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path(id): Path<i64>,
) -> Result<Redirect> {
    tokens::revoke(&app.authenticator, &actor, id).await.map(|_| frame.go_to("/tokens"))
}

#[derive(Template)]
#[template(path = "audit.html")]
struct AuditPage {
    frame: Frame,
    entries: Vec<AuditEntry>,
}

pub async fn audit(
    State(app): State<Arc<AppState>>,
    frame: Frame,
    Query(older): Query<PageStart>,
) -> Result<Html<String>> {
    let entries = app.store.read().await?.audit(older.before, ENTRIES_PER_PAGE).await?;
    render(&AuditPage { frame, entries })
}
