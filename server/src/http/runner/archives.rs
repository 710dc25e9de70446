//! Artifacts and caches, on their way to and from runners.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use pipeline_core::formats::seekable_zstd;
use pipeline_core::ids::{AttemptId, Digest};
use pipeline_core::protocol::{CACHE_HEADER, CacheQuery, Upload};
use serde::Deserialize;

use super::Session;
use crate::error::{Error, Result};
use crate::http::extract;
use crate::http::state::AppState;
use crate::services::{artifacts, caches};

pub async fn input(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, name)): Path<(AttemptId, String)>,
    headers: HeaderMap,
) -> Result<impl IntoResponse> {
    let (attempt, run) = session.held(&app, attempt).await?;
    let input = run.state.inputs(&run.plan, &run.identity, attempt.stage).into_iter().find(|input| input.name == name);
    let input = input.ok_or_else(|| Error::Forbidden("that is not an input of this stage".into()))?;
    let opened = artifacts::open(&app, &input, extract::accepts_zstd(&headers)).await?;
    let headers =
        [(header::CONTENT_TYPE, opened.media_type().into()), (header::CONTENT_LENGTH, opened.length.to_string())];
    Ok((headers, Body::from_stream(opened.bytes)))
}

pub async fn put_artifact(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, name)): Path<(AttemptId, String)>,
    Query(upload): Query<Upload>,
    body: Body,
) -> Result<StatusCode> {
    artifacts::check_size(&app.config, body.size_hint().lower())?;
    artifacts::receive(&app, session.holding(attempt), name, upload, extract::stream(body)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn cache(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, family)): Path<(AttemptId, Digest)>,
    Query(query): Query<CacheQuery>,
) -> Result<impl IntoResponse> {
    let (found, bytes) = caches::open(&app, session.holding(attempt), family, &query).await?;
    let found = serde_json::to_string(&found).map_err(Error::internal)?;
    Ok(([(CACHE_HEADER, found), ("content-type", seekable_zstd::MEDIA_TYPE.into())], Body::from_stream(bytes)))
}

pub async fn put_cache(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, family)): Path<(AttemptId, Digest)>,
    Query(query): Query<CacheQuery>,
    body: Body,
) -> Result<StatusCode> {
    caches::receive(&app, session.holding(attempt), family, query, extract::stream(body)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn plain_cache(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, key)): Path<(AttemptId, Digest)>,
) -> Result<impl IntoResponse> {
    let (cache, bytes) = caches::open_plain(&app, session.holding(attempt), key).await?;
    let headers = [(header::ETAG, format!("\"{}\"", cache.digest)), (header::CONTENT_LENGTH, cache.size.to_string())];
    Ok((headers, Body::from_stream(bytes)))
}

#[derive(Deserialize)]
pub struct PlainUpload {
    pub digest: Digest,
}

pub async fn put_plain_cache(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, key)): Path<(AttemptId, Digest)>,
    Query(PlainUpload { digest }): Query<PlainUpload>,
    body: Body,
) -> Result<StatusCode> {
    caches::receive_plain(&app, session.holding(attempt), key, digest, extract::stream(body)).await?;
    Ok(StatusCode::NO_CONTENT)
}
