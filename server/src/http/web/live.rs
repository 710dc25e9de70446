//! Server-sent events, which keep open pages up to date.
//!
//! Each stream ends after a while. The browser then asks again, and its access is checked again.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, Query, State};
use axum::http::HeaderMap;
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use futures_util::{Stream, StreamExt, stream};
use pipeline_core::ids::RunName;
use pipeline_store::Topic;
use serde::Deserialize;

use super::log_html::Renderer;
use crate::error::{Error, Result};
use crate::http::extract::InRun;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::{logs, runs};

const LIFETIME: Duration = Duration::from_secs(60);

/// A busy server changes more often than a page is worth drawing.
const MIN_GAP: Duration = Duration::from_millis(200);

fn respond(app: &AppState, events: impl Stream<Item = Event> + Send + 'static) -> impl IntoResponse + 'static {
    let stopping = app.stopping.clone();
    let end = async move { stopping.run_until_cancelled(tokio::time::sleep(LIFETIME)).await };
    let opening = Event::default().retry(Duration::from_millis(500));
    let events = stream::iter([opening]).chain(events).take_until(end).map(Ok::<_, Error>);
    // The header keeps nginx from holding events back.
    ([("x-accel-buffering", "no")], Sse::new(events).keep_alive(KeepAlive::default()))
}

/// Says "changed" at once, for whatever happened before the stream opened, and after each hint.
fn hints(app: &AppState, topic: Topic) -> impl Stream<Item = Event> + use<> {
    let later = stream::unfold(app.store.subscribe(topic), |mut news| async move {
        tokio::join!(news.next(), tokio::time::sleep(MIN_GAP));
        Some(((), news))
    });
    stream::iter([()]).chain(later).map(|()| Event::default().data("changed"))
}

pub async fn changes(State(app): State<Arc<AppState>>) -> impl IntoResponse {
    respond(&app, hints(&app, Topic::Anything)).into_response()
}

pub async fn run_changes(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<RunName>,
) -> Result<impl IntoResponse> {
    let run = runs::find_run(&mut app.store.read().await?, &actor, &name).await?;
    Ok(respond(&app, hints(&app, Topic::Run(run.id))).into_response())
}

#[derive(Deserialize)]
pub struct FollowQuery {
    attempt: Option<u32>,
    from: Option<String>,
}

/// The run's changes, and in `log` events the HTML of what the log gains.
pub async fn log(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    headers: HeaderMap,
    Path(stage): Path<InRun>,
    Query(following): Query<FollowQuery>,
) -> Result<impl IntoResponse> {
    let attempt =
        runs::find_attempt(&mut app.store.read().await?, &actor, &stage.run(), &stage.name, following.attempt).await?;
    let from =
        headers.get("last-event-id").and_then(|id| id.to_str().ok()).or(following.from.as_deref()).unwrap_or("0");
    let from = from.parse().map_err(|_| Error::Invalid("that is not a place in a log".into()))?;
    let mut renderer = Renderer::new(attempt.number, from);
    let pages = logs::pages(app.context.clone(), attempt.id, from, LIFETIME);
    let gains =
        pages.filter_map(move |page| {
            let html = page.ok().filter(|page| !page.records.is_empty()).map(|page| renderer.render(&page.records));
            std::future::ready(html.and_then(|html| {
                Event::default().event("log").id(renderer.resume_at().to_string()).json_data(html).ok()
            }))
        });
    Ok(respond(&app, stream::select(gains, hints(&app, Topic::Run(attempt.run)))).into_response())
}
