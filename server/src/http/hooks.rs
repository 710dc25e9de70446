//! The route that forges call. It has no token; the pipeline's hook secret stands in for one.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::{Body, HttpBody};
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use bytesize::ByteSize;
use pipeline_core::formats::webhooks::{Delivery, Forge, MAX_BODY};
use serde_json::{Value, json};

use super::extract::read_body;
use crate::error::{Error, Result};
use crate::http::state::AppState;
use crate::services::triggers::hooks::{REFUSED, Receiver};

const SMALL_BODY: u64 = 1 << 20;
const READ_TIMEOUT: Duration = Duration::from_secs(60);

pub async fn receive(
    State(app): State<Arc<AppState>>,
    Path((forge, name)): Path<(Forge, String)>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Value>)> {
    let receiver = Receiver::find(&app, &name).await?;
    // A body is read before it can be checked, so strangers could otherwise fill the memory.
    let is_small = body.size_hint().upper().is_some_and(|size| size <= SMALL_BODY);
    let _turn = if is_small { None } else { Some(app.large_hooks.acquire().await.map_err(Error::internal)?) };
    let body = tokio::time::timeout(READ_TIMEOUT, read_body(body, ByteSize(MAX_BODY), "a webhook")).await;
    let body = body.map_err(|_| Error::Invalid("the body did not arrive within a minute".into()))??;

    let read = {
        let delivery = Delivery { forge, header: &|name| headers.get(name)?.to_str().ok(), body: &body };
        delivery.is_authenticated_by(&receiver.secret).then(|| (delivery.id(), delivery.read()))
    };
    let Some((forge_id, hints)) = read else {
        receiver.note_refusal(&app.store, forge).await?;
        return Err(REFUSED);
    };
    let hints = hints.map_err(Error::invalid);
    let id = receiver.store(&app.store, forge, forge_id, hints.as_deref()).await?;
    hints.map(|_| (StatusCode::ACCEPTED, Json(json!({ "delivery": id }))))
}
