//! The home page: what needs a person, then each pipeline.

use std::collections::BTreeSet;
use std::sync::Arc;

use askama::Template;
use axum::extract::{Query, State};
use axum::response::Html;
use pipeline_core::access::Role;
use pipeline_core::api::{Break, Light, QueueEntry};
use pipeline_core::breaks::Kind;

use super::frame::{Frame, render};
use crate::error::Result;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::overview::queue;
use crate::services::overview::summaries::{self, Filter, PipelineSummary, STATES};

const PIPELINES_PER_PAGE: usize = 100;
const MAX_ALERTS: usize = 6;

#[derive(Template)]
#[template(path = "home.html")]
struct HomePage<'a> {
    frame: Frame,
    filter: &'a Filter,
    breaks: Vec<&'a Break>,
    approvals: Vec<QueueEntry>,
    groups: BTreeSet<&'a str>,
    shown: &'a [&'a PipelineSummary],
    matching: usize,
    total: usize,
    page: usize,
    needs_a_runner: bool,
}

impl HomePage<'_> {
    fn by_group(&self) -> impl Iterator<Item = &[&PipelineSummary]> {
        self.shown.chunk_by(|a, b| a.group() == b.group())
    }

    fn other_filters(&self) -> [(&str, &str); 4] {
        let Filter { group, pipeline, exclude, show, .. } = self.filter;
        [("group", group), ("show", show), ("pipeline", pipeline), ("exclude", exclude)]
    }

    fn seeks_commit(&self) -> bool {
        self.filter.q.len() >= 7 && self.filter.q.bytes().all(|byte| byte.is_ascii_hexdigit())
    }
}

#[derive(serde::Deserialize)]
pub struct Page {
    page: Option<usize>,
}

pub async fn page(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Query(filter): Query<Filter>,
    Query(Page { page }): Query<Page>,
) -> Result<Html<String>> {
    let all = summaries::all(&app, &app.summaries, &actor).await?;
    let mut approvals = queue::approvals(&app.store, &actor).await?;
    let needs_a_runner = actor.rights.has(Role::Viewer) && app.store.read().await?.runners().await?.is_empty();
    let admits = filter.admitting()?;
    let mut matching: Vec<&PipelineSummary> =
        all.iter().filter(|it| actor.sees(&it.record.name) && admits(it)).collect();
    matching.sort_by_key(|it| (it.group().is_none(), it.group()));
    approvals.retain(|entry| matching.iter().any(|it| it.record.name == entry.run.pipeline));
    let mut breaks: Vec<&Break> = matching.iter().flat_map(|it| &it.breaks).collect();
    breaks.sort_by_key(|it| (it.kind != Kind::Failure, it.claim.is_some(), it.opened_at));
    let page = page.unwrap_or(1).clamp(1, matching.len().div_ceil(PIPELINES_PER_PAGE).max(1));
    let visible = || all.iter().filter(|it| actor.sees(&it.record.name));
    render(&HomePage {
        groups: visible().filter_map(PipelineSummary::group).collect(),
        shown: matching.chunks(PIPELINES_PER_PAGE).nth(page - 1).unwrap_or_default(),
        matching: matching.len(),
        total: visible().count(),
        filter: &filter,
        frame,
        breaks,
        approvals,
        page,
        needs_a_runner,
    })
}
