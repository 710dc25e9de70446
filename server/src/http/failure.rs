//! Gives every failure one shape: JSON for programs, a page for browsers.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use pipeline_core::api::ErrorBody;

use super::monitoring::RequestId;
use super::web;
use crate::error::Error;
use crate::http::state::AppState;

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = match self {
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::InvalidPipeline(_) | Self::Source(_) | Self::Unreachable(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
            Self::Forbidden(_) => StatusCode::FORBIDDEN,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Refused(_) | Self::Conflict(_) | Self::LeaseLost => StatusCode::CONFLICT,
            Self::TooManyTries { .. } => StatusCode::TOO_MANY_REQUESTS,
            Self::Damaged(_) | Self::Expired(_) => StatusCode::GONE,
            Self::Provider(_) => StatusCode::BAD_GATEWAY,
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Database(_) | Self::BlobStore(_) | Self::Mirror(_) | Self::Stopping => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Self::Storage { .. } => StatusCode::INSUFFICIENT_STORAGE,
            Self::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        if matches!(
            self,
            Self::Database(_)
                | Self::BlobStore(_)
                | Self::Mirror(_)
                | Self::Storage { .. }
                | Self::Damaged(_)
                | Self::Provider(_)
                | Self::Internal(_)
        ) {
            tracing::error!("{}", self.detail());
        }
        let mut response = status.into_response();
        if let Self::TooManyTries { seconds } = self {
            response.headers_mut().insert(header::RETRY_AFTER, seconds.into());
        }
        let error = self.to_string();
        let diagnostics = if let Self::InvalidPipeline(diagnostics) = self { diagnostics.0 } else { Vec::new() };
        response.extensions_mut().insert(ErrorBody { error, diagnostics, request_id: String::new() });
        response
    }
}

pub async fn present(State(app): State<Arc<AppState>>, request: Request, next: Next) -> Response {
    let uri = request.uri().clone();
    let request_id = request.extensions().get().map(|RequestId(id)| id.clone()).unwrap_or_default();
    let came_by_get = request.method().is_safe();
    let response = next.run(request).await;
    if !response.status().is_client_error() && !response.status().is_server_error() {
        return response;
    }
    let (mut parts, body) = response.into_parts();
    let (error, diagnostics) = match parts.extensions.remove::<ErrorBody>() {
        Some(failure) => (failure.error, failure.diagnostics),
        // The rest are axum's own refusals, which are plain text.
        None if parts.status == StatusCode::PAYLOAD_TOO_LARGE => {
            let limit = app.config.limits.request_size;
            (format!("the form is larger than the limit of {limit} (limits.request_size)"), Vec::new())
        }
        None => (
            String::from_utf8_lossy(&axum::body::to_bytes(body, 64 * 1024).await.unwrap_or_default()).into(),
            Vec::new(),
        ),
    };
    let failure = ErrorBody { error, diagnostics, request_id };
    parts.headers.remove(header::CONTENT_TYPE);
    parts.headers.remove(header::CONTENT_LENGTH);
    if parts.status == StatusCode::UNAUTHORIZED {
        let scheme = if uri.path() == "/cctray.xml" { r#"Basic realm="pipeline", charset="UTF-8""# } else { "Bearer" };
        parts.headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(scheme));
    }
    if ["/api/", "/hooks/", "/runner/", "/healthz", "/readyz", "/metrics", "/cctray.xml"]
        .iter()
        .any(|prefix| uri.path().starts_with(prefix))
    {
        return (parts, Json(failure)).into_response();
    }
    let wanted =
        uri.path_and_query().map(|wanted| wanted.as_str()).filter(|_| came_by_get && !uri.path().starts_with("/login"));
    let page = web::failure_page(&app, parts.status, &failure, wanted.unwrap_or("/"));
    (parts, page).into_response()
}
