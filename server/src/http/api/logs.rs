use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, Method, header};
use axum::response::{AppendHeaders, IntoResponse};
use futures_util::{StreamExt, TryStreamExt, stream};
use pipeline_core::api::{LOG_END_HEADER, NEXT_OFFSET_HEADER};
use pipeline_core::formats::log::Printer;
use schemars::JsonSchema;
use serde::Deserialize;

use super::LONG_POLL_TIMEOUT;
use crate::error::{Error, Result};
use crate::http::answers::LogText;
use crate::http::extract::InRun;
use crate::http::guard;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::{logs, runs};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Wanted {
    attempt: Option<u32>,
    format: Format,
    offset: u64,
    /// Start this many stored bytes before the end.
    tail: Option<u64>,
    timestamps: bool,
    follow: bool,
}

#[derive(Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Format {
    /// The whole log, as one stream.
    #[default]
    Text,
    /// One page as it is stored, which lets a reader go on after a break.
    Records,
}

pub async fn show(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    headers: HeaderMap,
    Path(stage): Path<InRun>,
    Query(wanted): Query<Wanted>,
) -> Result<LogText> {
    let attempt =
        runs::find_attempt(&mut app.store.read().await?, &actor, &stage.run(), &stage.name, wanted.attempt).await?;
    let offset = match wanted.tail {
        Some(length) => logs::tail_offset(&app, attempt.id, attempt.log_size, length).await?,
        None => wanted.offset,
    };
    let max_wait = if wanted.follow { LONG_POLL_TIMEOUT } else { Duration::ZERO };
    let plain_text = [(header::CONTENT_TYPE, "text/plain; charset=utf-8")];

    if wanted.format == Format::Records {
        let page = logs::page(&app, attempt.id, offset, max_wait).await?;
        let end = AppendHeaders(page.is_last.then_some((LOG_END_HEADER, "true")));
        return Ok(LogText(
            (plain_text, [(NEXT_OFFSET_HEADER, page.next.to_string())], end, page.records).into_response(),
        ));
    }
    let mut printer = Printer::new(wanted.timestamps);
    let pipeline = stage.run().pipeline;
    let headers = Arc::new(headers);
    // A stream can last for hours, and must not outlast the right to read it.
    let pages = logs::pages(app.context.clone(), attempt.id, offset, max_wait).and_then(move |page| {
        let app = app.clone();
        let headers = headers.clone();
        let pipeline = pipeline.clone();
        async move {
            let (actor, _) = guard::identify(&app, &Method::GET, &headers).await?;
            if actor.sees(&pipeline) { Ok(page) } else { Err(Error::Forbidden("the role is gone".into())) }
        }
    });
    let mut text = Box::pin(pages.map(move |page| {
        let mut text = Vec::new();
        printer.print(&page?.records, &mut text);
        Ok::<_, Error>(text)
    }));
    // A log that cannot be read at all gets a proper refusal rather than a stream that breaks off.
    let first = if wanted.follow { None } else { text.next().await.transpose()? };
    Ok(LogText((plain_text, Body::from_stream(stream::iter(first.map(Ok)).chain(text))).into_response()))
}
