//! The pages of breaks and of troubled tests, and what their buttons do.

use std::sync::Arc;

use askama::Template;
use axum::Form;
use axum::extract::{Path, Query, State};
use axum::response::{Html, Redirect};
use pipeline_core::api::{self, Break, Breaks, ClaimBreak, DeliveryState, OverrideStop, SetQuarantine, TroubledTests};
use pipeline_core::breaks::bisect::Finding;
use serde::Deserialize;

use super::frame::{Frame, PageStart, ROWS_PER_PAGE, render};
use crate::error::Result;
use crate::http::extract::Client;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::breaks::{self, Wanted, claims};
use crate::services::{pipelines, test_results};

#[derive(Template)]
#[template(path = "breaks.html")]
struct ListPage {
    frame: Frame,
    open: Vec<Break>,
    all: Breaks,
}

pub async fn list(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Query(older): Query<PageStart>,
) -> Result<Html<String>> {
    let open = breaks::list(&app.store, &actor, &Wanted::default(), None, 0).await?.breaks;
    let mut all =
        breaks::list(&app.store, &actor, &Wanted { pipeline: None, all: true }, older.before, ROWS_PER_PAGE).await?;
    all.breaks.retain(|it| open.iter().all(|shown| shown.id != it.id));
    render(&ListPage { frame, open, all })
}

#[derive(Template)]
#[template(path = "break.html")]
struct BreakPage {
    frame: Frame,
    it: Break,
}

pub async fn page(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path(id): Path<i64>,
) -> Result<Html<String>> {
    render(&BreakPage { frame, it: breaks::show(&app.store, &actor, id).await? })
}

fn back(app: &AppState, id: i64) -> Redirect {
    Redirect::to(&format!("{}{}", app.config.base(), api::break_path(id)))
}

#[derive(Deserialize)]
pub struct Fields {
    to: Option<String>,
    hold: Option<String>,
    note: Option<String>,
    run: Option<String>,
    reason: Option<String>,
    test: Option<String>,
}

pub async fn claim(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(id): Path<i64>,
    Form(fields): Form<Fields>,
) -> Result<Redirect> {
    claims::claim(&app, &actor, id, ClaimBreak { to: fields.to, hold: fields.hold, note: fields.note })
        .await
        .map(|()| back(&app, id))
}

pub async fn release(State(app): State<Arc<AppState>>, actor: Actor, Path(id): Path<i64>) -> Result<Redirect> {
    claims::release(&app.store, &actor, id).await.map(|()| back(&app, id))
}

pub async fn override_stop(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(id): Path<i64>,
    Form(fields): Form<Fields>,
) -> Result<Redirect> {
    let request = OverrideStop { run: fields.run, reason: fields.reason.unwrap_or_default() };
    claims::override_stop(&app.store, &actor, id, request).await.map(|()| back(&app, id))
}

/// The query of the link in a mail.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Link {
    #[serde(rename = "as")]
    address: String,
    key: String,
}

/// It shows no more than the mail did.
#[derive(Template)]
#[template(path = "confirm.html")]
struct ConfirmPage {
    frame: Frame,
    it: Break,
    address: String,
    is_done: bool,
}

/// Opening the link changes nothing, since mail scanners open links too.
pub async fn ask(
    State(app): State<Arc<AppState>>,
    Client(from): Client,
    Path(id): Path<i64>,
    Query(link): Query<Link>,
) -> Result<Html<String>> {
    let (_, it) = claims::by_link(&app.store, id, &link.address, &link.key, from).await?;
    render(&ConfirmPage { frame: Frame::bare(&app), it: it.into(), address: link.address, is_done: false })
}

pub async fn confirm(
    State(app): State<Arc<AppState>>,
    Client(from): Client,
    Path(id): Path<i64>,
    Query(link): Query<Link>,
    Form(fields): Form<Fields>,
) -> Result<Html<String>> {
    let (actor, _) = claims::by_link(&app.store, id, &link.address, &link.key, from).await?;
    claims::claim(&app, &actor, id, ClaimBreak { note: fields.note, ..ClaimBreak::default() }).await?;
    render(&ConfirmPage {
        frame: Frame::bare(&app),
        it: breaks::show(&app.store, &actor, id).await?,
        address: link.address,
        is_done: true,
    })
}

#[derive(Template)]
#[template(path = "tests.html")]
struct TestsPage {
    frame: Frame,
    pipeline: String,
    tests: TroubledTests,
}

pub async fn tests(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path(pipeline): Path<String>,
) -> Result<Html<String>> {
    let mut db = app.store.read().await?;
    pipelines::find(&mut db, &actor, &pipeline).await?;
    render(&TestsPage { frame, tests: test_results::troubled(&mut db, &pipeline).await?, pipeline })
}

pub async fn quarantine(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Form(fields): Form<Fields>,
) -> Result<Redirect> {
    let request = SetQuarantine { test: fields.test.unwrap_or_default(), duration: fields.hold, reason: fields.reason };
    test_results::quarantine(&app.store, &actor, &name, request).await?;
    Ok(Redirect::to(&format!("{}{}/tests", app.config.base(), api::pipeline_path(&name))))
}
