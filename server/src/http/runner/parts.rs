//! Takes the parts of a body, and gives the whole to the request that names them.

use std::collections::HashMap;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;
use bytesize::ByteSize;
use pipeline_core::ids::AttemptId;
use pipeline_core::protocol::{MAX_PART, PARTS_HEADER, PREFIX};

use super::Session;
use crate::error::{Error, Result};
use crate::http::extract;
use crate::http::state::AppState;
use crate::services::upload_parts::Upload;

pub(super) async fn put(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, number, index)): Path<(AttemptId, u64, u32)>,
    body: Body,
) -> Result<StatusCode> {
    let bytes = extract::read_body(body, ByteSize(MAX_PART as u64), "one part").await?;
    Upload { holder: session.holding(attempt), number }.put(&app, index, bytes).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Stands between the guard and every handler.
pub async fn join(State(app): State<Arc<AppState>>, request: Request, next: Next) -> Result<Response> {
    let Some(header) = request.headers().get(PARTS_HEADER).filter(|_| request.uri().path().starts_with(PREFIX)) else {
        return Ok(next.run(request).await);
    };
    let malformed =
        || Error::Invalid(format!("the {PARTS_HEADER} header must be UPLOAD/COUNT, in a call about an attempt"));
    let numbers = header.to_str().ok().and_then(|text| text.split_once('/'));
    let numbers = numbers.and_then(|(number, count)| Some((number.parse().ok()?, count.parse().ok()?)));
    let (number, count) = numbers.ok_or_else(malformed)?;

    let (mut head, _) = request.into_parts();
    let Path(path) =
        Path::<HashMap<String, String>>::from_request_parts(&mut head, &()).await.map_err(|_| malformed())?;
    let attempt = path.get("attempt").and_then(|id| id.parse().ok()).map(AttemptId).ok_or_else(malformed)?;
    let holder = Session::from_request_parts(&mut head, &()).await?.holding(attempt);
    let body = Body::from_stream(Upload { holder, number }.take(&app, count).await?);
    Ok(next.run(Request::from_parts(head, body)).await)
}
