//! HTTP, split by caller: `api` for programs, `runner` for runners, `web` for browsers.

mod api;
mod extract;
mod failure;
mod guard;
mod hooks;
mod listener;
mod monitoring;
mod openapi;
mod runner;
mod table;
mod web;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::header::{self, HeaderName, HeaderValue};
use axum::response::IntoResponse;
use axum::{Router, middleware};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tower_http::catch_panic::CatchPanicLayer;
use tower_http::set_header::SetResponseHeaderLayer;

pub use listener::acceptor;
use table::Table;
pub use table::{Access, Route};

use crate::app::App;
use crate::error::Error;

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

fn table() -> Table {
    let mut table = Table::default();
    table.get("/healthz", Access::Public, monitoring::health);
    table.get("/readyz", Access::Public, monitoring::readiness);
    table.get("/metrics", Access::Server(pipeline_core::access::Role::Viewer), monitoring::metrics);
    table.post("/hooks/{forge}/{pipeline}", Access::Public, hooks::receive);
    api::add_routes(&mut table);
    runner::add_routes(&mut table);
    web::add_routes(&mut table);
    table
}

/// Every route that the server answers, and who may call it.
pub fn routes() -> Vec<Route> {
    table().routes
}

/// The OpenAPI document of the public API.
pub fn openapi() -> serde_json::Value {
    openapi::document(&routes())
}

async fn unknown_route(request: Request) -> Error {
    let path = request.uri().path();
    Error::NotFound(match path.starts_with("/runner/") {
        true => "this server does not speak the runner's version of the protocol; use one version of pipeline for both"
            .into(),
        false => format!("there is nothing at {}", pipeline_core::wording::shortened(path)),
    })
}

fn router(app: Arc<App>) -> Router {
    let Table { router, routes } = table();
    let unless_set =
        |name: HeaderName, value| SetResponseHeaderLayer::if_not_present(name, HeaderValue::from_static(value));
    let routed = router
        .fallback(unknown_route)
        .layer(DefaultBodyLimit::max(app.config.limits.request_size.0 as usize))
        .layer(middleware::from_fn_with_state(app.clone(), runner::parts::join))
        .layer(middleware::from_fn_with_state(guard::Guard::new(app.clone(), routes), guard::guard))
        .layer(CatchPanicLayer::custom(|_| Error::internal("a handler panicked").into_response()))
        .layer(middleware::from_fn_with_state(app.clone(), failure::present))
        .layer(unless_set(header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY))
        .layer(unless_set(header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .layer(unless_set(header::REFERRER_POLICY, "same-origin"))
        .layer(unless_set(header::CACHE_CONTROL, "no-store"))
        .layer(middleware::from_fn_with_state(app.clone(), monitoring::observe))
        .with_state(app.clone());
    Router::new().fallback_service(routed).layer(middleware::map_request_with_state(app, strip_base))
}

/// A proxy may pass the path prefix on or take it off; both work.
async fn strip_base(State(app): State<Arc<App>>, mut request: Request) -> Request {
    let base = app.config.base();
    let whole = request.uri().path_and_query().map_or("", |whole| whole.as_str());
    let rest =
        whole.strip_prefix(base).filter(|rest| !base.is_empty() && (rest.is_empty() || rest.starts_with(['/', '?'])));
    if let Some(Ok(uri)) = rest.map(|rest| format!("/{}", rest.trim_start_matches('/')).parse()) {
        *request.uri_mut() = uri;
    }
    request
}

/// Returns once the server is stopping and its requests have been answered.
pub async fn serve(app: Arc<App>, listener: TcpListener, tls: Option<TlsAcceptor>) {
    listener::accept(listener, tls, router(app.clone()), app.stopping.clone()).await;
}
