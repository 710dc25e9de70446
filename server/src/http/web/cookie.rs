//! The cookie that holds a login.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderName, header};
use pipeline_core::secret::Secret;

use crate::access::logins;
use crate::app::App;

/// With `__Secure-`, a browser takes the cookie over HTTPS only.
fn name(app: &App) -> &'static str {
    if app.config.is_https() { "__Secure-pipeline" } else { "pipeline" }
}

pub fn read(app: &App, headers: &HeaderMap) -> Option<Secret> {
    let lines = headers.get_all(header::COOKIE).into_iter().filter_map(|line| str::from_utf8(line.as_bytes()).ok());
    let mut cookies = lines.flat_map(|line| line.split(';')).filter_map(|cookie| cookie.trim().split_once('='));
    cookies.find(|(key, _)| *key == name(app)).map(|(_, value)| value.into())
}

/// The header that sets the login, or with `None` clears it.
pub fn set(app: &App, login: Option<&Secret>) -> [(HeaderName, String); 1] {
    let (value, lifetime) = login.map_or(("", Duration::ZERO), |login| (login.expose(), logins::LIFETIME));
    let path = if app.config.base().is_empty() { "/" } else { app.config.base() };
    let secure = if app.config.is_https() { "; Secure" } else { "" };
    let attributes = format!("Path={path}; Max-Age={}; HttpOnly; SameSite=Lax{secure}", lifetime.as_secs());
    [(header::SET_COOKIE, format!("{}={value}; {attributes}", name(app)))]
}
