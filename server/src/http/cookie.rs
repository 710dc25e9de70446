//! The cookies that hold a login, and a login that is under way at another site.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderName, header};
use pipeline_core::secret::Secret;

use super::state::AppState;
use crate::services::access::logins;

pub struct Cookie {
    name: &'static str,
    lifetime: Duration,
}

pub const LOGIN: Cookie = Cookie { name: "pipeline", lifetime: logins::LIFETIME };
pub const OIDC_LOGIN: Cookie = Cookie { name: "pipeline-oidc", lifetime: Duration::from_secs(15 * 60) };

impl Cookie {
    /// With `__Secure-`, a browser takes the cookie over HTTPS only.
    fn name(&self, app: &AppState) -> String {
        format!("{}{}", if app.config.is_https() { "__Secure-" } else { "" }, self.name)
    }

    pub fn read(&self, app: &AppState, headers: &HeaderMap) -> Option<Secret> {
        let lines = headers.get_all(header::COOKIE).into_iter().filter_map(|line| str::from_utf8(line.as_bytes()).ok());
        let mut cookies = lines.flat_map(|line| line.split(';')).filter_map(|cookie| cookie.trim().split_once('='));
        cookies.find(|(key, _)| *key == self.name(app)).map(|(_, value)| value.into())
    }

    /// The header that sets it, or with `None` clears it.
    pub fn set(&self, app: &AppState, value: Option<&Secret>) -> [(HeaderName, String); 1] {
        let (value, lifetime) = value.map_or(("", Duration::ZERO), |value| (value.expose(), self.lifetime));
        let path = if app.config.base().is_empty() { "/" } else { app.config.base() };
        let secure = if app.config.is_https() { "; Secure" } else { "" };
        let attributes = format!("Path={path}; Max-Age={}; HttpOnly; SameSite=Lax{secure}", lifetime.as_secs());
        [(header::SET_COOKIE, format!("{}={value}; {attributes}", self.name(app)))]
    }
}
