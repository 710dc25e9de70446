use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, header};
use axum::response::{AppendHeaders, IntoResponse};
use pipeline_core::api::ArtifactFiles;
use pipeline_core::provenance::{Envelope, PublicKey, Trace};
use pipeline_core::text::quoting::in_url;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::error::Result;
use crate::http::answers::Download;
use crate::http::extract::{self, InRun};
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::artifacts::{self, files};
use crate::services::provenance;

#[derive(Deserialize, JsonSchema)]
pub struct Wanted {
    attempt: Option<u32>,
    /// One file, rather than the archive.
    path: Option<String>,
    #[serde(default)]
    search: String,
}

/// Always a download, so that nothing in it is ever a page of this origin.
pub async fn download(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(place): Path<InRun>,
    Query(wanted): Query<Wanted>,
    headers: HeaderMap,
) -> Result<Download> {
    let artifact = artifacts::find(&app.store, &actor, &place.run(), &place.name, wanted.attempt).await?;
    let (kind, name, (size, bytes)) = match &wanted.path {
        Some(path) => (
            "application/octet-stream",
            path.rsplit('/').next().unwrap_or(path).into(),
            files::open(&app, &artifact, path).await?,
        ),
        None => {
            let opened = artifacts::open(&app, &artifact, extract::accepts_zstd(&headers)).await?;
            let ending = if opened.is_compressed { "tar.zst" } else { "tar" };
            (opened.media_type(), format!("{}.{ending}", artifact.name), (opened.length, opened.bytes))
        }
    };
    let headers = [
        (header::CONTENT_TYPE, kind.into()),
        (header::CONTENT_LENGTH, size.to_string()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename*=UTF-8''{}", in_url(&name))),
        (header::VARY, "accept".into()),
        (header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'".into()),
    ];
    let digest = wanted.path.is_none().then(|| (header::ETAG, format!("\"{}\"", artifact.digest)));
    Ok(Download((headers, AppendHeaders(digest), Body::from_stream(bytes)).into_response()))
}

pub async fn files(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(place): Path<InRun>,
    Query(wanted): Query<Wanted>,
) -> Result<Json<ArtifactFiles>> {
    let artifact = artifacts::find(&app.store, &actor, &place.run(), &place.name, wanted.attempt).await?;
    files::list(&app, &artifact, &wanted.search).await.map(Json)
}

pub async fn trace(State(app): State<Arc<AppState>>, actor: Actor, Path(place): Path<InRun>) -> Result<Json<Trace>> {
    provenance::trace(&app.store, &actor, &place.run(), &place.name).await.map(Json)
}

pub async fn statement(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(place): Path<InRun>,
) -> Result<Json<Envelope>> {
    provenance::statement(&app, &actor, &place.run(), &place.name).await.map(Json)
}

pub async fn public_key(State(app): State<Arc<AppState>>) -> Result<Json<PublicKey>> {
    Ok(Json(provenance::signer(&app).await?.public_key()))
}
