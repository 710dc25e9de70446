//! For whoever watches the server: health, readiness, metrics, and a line in the log for each request.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use pipeline_core::api::{REQUEST_ID_HEADER, Ready};
use tracing::Instrument;

use super::extract::Client;
use crate::clock::now;
use crate::error::{Error, Result};
use crate::http::state::AppState;
use crate::random::random;
use crate::services::access::Actor;
use crate::services::installation;

/// Whoever asks does not wait for the store's own retries.
const READY_WITHIN: Duration = Duration::from_secs(5);

/// They are called all the time, and by no person.
const ROUTINE: [&str; 5] = ["/runner/", "/static/", "/healthz", "/readyz", "/metrics"];

#[derive(Clone)]
pub struct RequestId(pub String);

pub async fn health(State(app): State<Arc<AppState>>) -> Result<&'static str> {
    app.store.read().await?.ping().await?;
    Ok("ok\n")
}

/// Also asks the blob store.
pub async fn readiness(State(app): State<Arc<AppState>>) -> Result<Json<Ready>> {
    if app.stopping.is_cancelled() {
        return Err(Error::Stopping);
    }
    let ask = async { app.store.read().await?.installation().await };
    let own = tokio::time::timeout(READY_WITHIN, ask).await.map_err(|late| Error::Database(late.into()))??;
    let ask = async { app.blobs.check_folder().await.and(installation::mark_of(&app.blobs).await) };
    let found = tokio::time::timeout(READY_WITHIN, ask).await.map_err(|late| Error::BlobStore(late.into()))?;
    if found.map_err(|error| Error::BlobStore(error.detail().into()))? != own && own.is_some() {
        return Err(Error::BlobStore("it has lost the file `installation`".into()));
    }
    Ok(Json(Ready { version: env!("CARGO_PKG_VERSION").into(), now: now() }))
}

/// The text is good in both formats.
pub async fn metrics(State(app): State<Arc<AppState>>, headers: HeaderMap) -> Result<impl IntoResponse> {
    let accepted = headers.get(header::ACCEPT).and_then(|accepted| accepted.to_str().ok()).unwrap_or_default();
    let kind = match accepted.contains("application/openmetrics-text") {
        true => "application/openmetrics-text; version=1.0.0; charset=utf-8",
        false => "text/plain; version=0.0.4; charset=utf-8",
    };
    Ok(([(header::CONTENT_TYPE, kind)], crate::services::monitoring::metrics_text(&app).await?))
}

fn id_of(headers: &HeaderMap) -> String {
    let is_plain = |id: &&str| {
        (1..=100).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=".contains(&byte))
    };
    let given = headers.get(REQUEST_ID_HEADER).and_then(|id| id.to_str().ok()).filter(is_plain);
    given.map_or_else(|| hex::encode(random::<8>()), String::from)
}

/// The query is left out of the log, since it can hold a login code.
pub async fn observe(State(app): State<Arc<AppState>>, request: Request, next: Next) -> Response {
    let (mut parts, body) = request.into_parts();
    let started = Instant::now();
    let id = id_of(&parts.headers);
    let route = parts.extensions.get::<MatchedPath>().cloned();
    let span = tracing::error_span!("request", request_id = id, method = %parts.method, path = parts.uri.path());
    let is_usual = [Method::GET, Method::HEAD, Method::POST, Method::PUT, Method::DELETE].contains(&parts.method);
    let method = parts.method.clone();
    let address = Client::of(&app, &parts).ok().map(|client| client.0);
    parts.extensions.insert(RequestId(id.clone()));

    let mut response = next.run(Request::from_parts(parts, body)).instrument(span.clone()).await;
    let status = response.status().as_u16();
    let took = started.elapsed();
    let route = route.as_ref().map_or("other", MatchedPath::as_str);
    app.metrics.note_request(if is_usual { method.as_str() } else { "other" }, route, status, took);
    let actor = response.extensions().get::<Actor>().map(|actor| actor.name.as_str());
    let address = address.map(tracing::field::display);
    let duration_ms = took.as_micros() as f64 / 1000.0;
    if status < 400 && ROUTINE.iter().any(|start| route.starts_with(start)) {
        tracing::debug!(target: "requests", parent: &span, status, duration_ms, actor, address, "answered");
    } else {
        tracing::info!(target: "requests", parent: &span, status, duration_ms, actor, address, "answered");
    }
    response
        .headers_mut()
        .extend(HeaderValue::try_from(id).map(|id| (header::HeaderName::from_static(REQUEST_ID_HEADER), id)));
    response
}
