//! Stands before every handler: finds out who is calling, and whether the route's table entry lets them.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequestParts, MatchedPath, Path, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use pipeline_core::access::{Rights, Role};
use pipeline_core::ids::Digest;
use pipeline_core::secret::Secret;
use pipeline_core::text::wording::shortened;

use super::access::Access;
use super::cookie;
use super::csrf;
use super::extract::{self, Client};
use super::table::Route;
use crate::error::{Error, Result};
use crate::http::state::AppState;
use crate::services::access::{Actor, Via, logins, tokens, users};

#[derive(Clone)]
pub struct Guard {
    app: Arc<AppState>,
    routes: Arc<HashMap<String, Vec<Route>>>,
}

impl Guard {
    pub fn new(app: Arc<AppState>, routes: Vec<Route>) -> Self {
        let mut by_path: HashMap<_, Vec<_>> = HashMap::new();
        routes.into_iter().for_each(|route| by_path.entry(route.path.clone()).or_default().push(route));
        Self { app, routes: Arc::new(by_path) }
    }
}

/// The login that a request came with, if it came with a cookie rather than a token.
#[derive(Clone)]
pub struct Login(pub Secret);

pub async fn guard(State(guard): State<Guard>, request: Request, next: Next) -> Result<Response> {
    let (mut parts, mut body) = request.into_parts();
    let method = if parts.method == Method::HEAD { Method::GET } else { parts.method.clone() };
    let at_path = parts.extensions.get::<MatchedPath>().and_then(|path| guard.routes.get(path.as_str()));
    let access =
        at_path.and_then(|routes| routes.iter().find(|route| route.method == method)).map(|route| route.access);
    if access == Some(Access::Public) {
        return Ok(next.run(Request::from_parts(parts, body)).await);
    }

    if let (Some(routes), None) = (at_path, access) {
        let allowed = Vec::from_iter(routes.iter().map(|route| route.method.as_str())).join(", ");
        let refusal = format!("{method} is not allowed here, only {allowed}");
        return Ok((StatusCode::METHOD_NOT_ALLOWED, [(header::ALLOW, allowed)], refusal).into_response());
    }

    let address = Client::of(&guard.app, &parts)?.0;
    let on_wall = if access == Some(Access::Wall) { identify_wall(&guard.app, &parts, address).await? } else { None };
    let (actor, login) = if let Some(actor) = on_wall {
        (actor, None)
    } else {
        identify(&guard.app, &parts.method, &parts.headers).await?
    };
    let actor = actor.at(address);
    // Without any, only the fallback is left, and it says that nothing is there.
    if let Some(access) = access {
        authorize(&actor, access, &mut parts).await?;
    }
    if let Some(login) = login {
        if method != Method::GET {
            body = Body::from(csrf::check(&guard.app, &parts, body, &login.0).await?);
        }
        parts.extensions.insert(login);
    }
    parts.extensions.insert(actor.clone());
    // The log's line is written further out.
    Ok((axum::Extension(actor), next.run(Request::from_parts(parts, body)).await).into_response())
}

pub async fn identify(app: &AppState, method: &Method, headers: &HeaderMap) -> Result<(Actor, Option<Login>)> {
    if let Some(token) = extract::bearer(headers) {
        let mut actor = tokens::actor(&app.authenticator, token.digest()).await?;
        if actor.is_none() {
            actor = logins::actor(&app.authenticator, &token).await?;
        }
        return Ok((actor.ok_or(tokens::NOT_GOOD)?, None));
    }
    if let Some(login) = cookie::LOGIN.read(app, headers)
        && let Some(actor) = logins::actor(&app.authenticator, &login).await?
    {
        return Ok((actor, Some(Login(login))));
    }
    if app.config.anonymous_read && method.is_safe() {
        return Ok((Actor::new("anonymous", Via::Nothing, Rights::everywhere(Role::Viewer)), None));
    }
    Err(Error::Unauthenticated(NO_CREDENTIALS))
}

/// The ways in for screens and tray icons, which cannot send a bearer token.
async fn identify_wall(app: &AppState, parts: &Parts, address: IpAddr) -> Result<Option<Actor>> {
    if let Some((_, token)) =
        url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()).find(|(key, _)| key == "token")
    {
        let actor = tokens::actor(&app.authenticator, Digest::of(&*token)).await?.ok_or(tokens::NOT_GOOD)?;
        // URLs end up in logs and histories.
        let too_strong = || {
            Error::Forbidden(
                "only a wall's token may stand in a URL; make one with `pipeline token create NAME --role wall`".into(),
            )
        };
        return actor.rights.is_for_wall().then_some(Some(actor)).ok_or_else(too_strong);
    }
    let Some((name, password)) = extract::basic(&parts.headers) else { return Ok(None) };
    match tokens::actor(&app.authenticator, password.digest()).await? {
        Some(actor) => Ok(Some(actor)),
        None => Ok(Some(users::authenticate(&app.authenticator, address, &name, password).await?.into())),
    }
}

pub const NO_CREDENTIALS: &str = "this needs a token or a login";

async fn authorize(actor: &Actor, access: Access, parts: &mut Parts) -> Result<()> {
    let needed = match access {
        Access::Public => return Ok(()),
        Access::Server(role) if actor.rights.has(role) => return Ok(()),
        _ if actor.rights.has(Role::Runner) => {
            return Err(Error::Forbidden("a runner's token opens only the runner routes".into()));
        }
        Access::Wall => return Ok(()),
        _ if actor.rights.is_for_wall() => {
            return Err(Error::Forbidden("a wall's token opens only the radiator, the feed and badges".into()));
        }
        Access::Person => return Ok(()),
        Access::Server(Role::Runner) => {
            "a runner's token; make one with `pipeline token create NAME --role runner`".into()
        }
        Access::Server(role) => format!("the {role} role"),
        Access::Pipeline(role) => {
            let path = Path::<HashMap<String, String>>::from_request_parts(parts, &()).await;
            let Path(path) = path.map_err(|rejection| Error::Invalid(rejection.body_text()))?;
            let pipeline = path.get("pipeline").ok_or_else(|| Error::internal("the route names no pipeline"))?;
            if actor.rights.has_on(pipeline, role) {
                return Ok(());
            }
            format!("the {role} role on `{}`", shortened(pipeline))
        }
    };
    if actor.via == Via::Nothing {
        return Err(Error::Unauthenticated(NO_CREDENTIALS));
    }
    Err(Error::Forbidden(format!("`{}` ({}) may not do this; it needs {needed}", actor.name, actor.rights)))
}
