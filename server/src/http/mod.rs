//! HTTP, split by caller: `api` for programs, `runner` for runners, `web` for browsers.

mod access;
mod answers;
mod api;
mod cookie;
mod csrf;
mod extract;
mod failure;
mod guard;
mod headers;
mod hooks;
mod listener;
mod monitoring;
mod openapi;
mod runner;
mod state;
mod table;
mod web;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Request, State};
use axum::response::IntoResponse;
use axum::{Extension, Router, middleware};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tower_http::catch_panic::CatchPanicLayer;

pub use self::access::Access;
pub use self::listener::acceptor;
pub use self::state::AppState;
pub use self::table::Route;
use self::table::Table;
use crate::error::Error;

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
    openapi::document(&table().descriptions)
}

async fn unknown_route(request: Request) -> Error {
    let path = request.uri().path();
    Error::NotFound(match path.starts_with("/runner/") {
        true => "this server does not speak the runner's version of the protocol; use one version of pipeline for both"
            .into(),
        false => format!("there is nothing at {}", pipeline_core::text::wording::shortened(path)),
    })
}

fn router(app: Arc<AppState>) -> Router {
    let Table { router, routes, descriptions } = table();
    // From the outside in. They are one layer, because axum boxes each layer and clones the boxes for each request.
    let layers = (
        middleware::from_fn_with_state(app.clone(), monitoring::observe),
        middleware::map_response(headers::add_defaults),
        middleware::from_fn_with_state(app.clone(), failure::present),
        CatchPanicLayer::custom(|_| Error::internal("a handler panicked").into_response()),
        middleware::from_fn_with_state(guard::Guard::new(app.clone(), routes), guard::guard),
        middleware::from_fn_with_state(app.clone(), runner::parts::join),
        DefaultBodyLimit::max(app.config.limits.request_size.0 as usize),
        Extension(Arc::<[_]>::from(descriptions)),
    );
    let routed = router.fallback(unknown_route).layer(layers).with_state(app.clone());
    Router::new().fallback_service(routed).layer(middleware::map_request_with_state(app, strip_base))
}

/// A proxy may pass the path prefix on or take it off; both work.
async fn strip_base(State(app): State<Arc<AppState>>, mut request: Request) -> Request {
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
pub async fn serve(app: Arc<AppState>, listener: TcpListener, tls: Option<TlsAcceptor>) {
    listener::accept(listener, tls, router(app.clone()), app.stopping.clone()).await;
}
