//! For screens and other programs: the radiator, the cctray feed and badges.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Path, Query, State};
use axum::http::header;
use axum::response::IntoResponse;
use pipeline_core::api::{self, Light, Tile};
use pipeline_core::ids::RunName;
use pipeline_core::run::Status;
use pipeline_core::text::wording::shortened;
use pipeline_core::time::Timestamp;

use super::frame::{Frame, render};
use crate::error::{Error, Result};
use crate::http::headers::CONTENT_SECURITY_POLICY;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::overview::summaries::{self, Filter, PipelineSummary};

/// How much more room a red tile has than another, at the least.
const RED_WEIGHT: usize = 3;
const MIN_RED_SHARE: f64 = 0.4;
const TILE_SHAPE: f64 = 2.4;

#[derive(Template)]
#[template(path = "radiator.html")]
struct RadiatorPage<'a> {
    frame: Frame,
    bands: Vec<Band<'a>>,
}

/// The red tiles, or the others.
struct Band<'a> {
    tiles: &'a [Tile],
    /// Of the screen's height, from 0 to 1.
    share: f64,
}

impl Band<'_> {
    /// How many tiles share a row with this one, on a screen that is so many times as wide as high.
    /// The rows differ by one at most, and the shorter come first.
    fn in_row(&self, tile: usize, shape: f64) -> usize {
        let count = self.tiles.len();
        let rows =
            count.div_ceil(((count as f64 * shape / self.share / TILE_SHAPE).sqrt().round() as usize).clamp(1, count));
        count / rows + usize::from(tile >= (rows - count % rows) * (count / rows))
    }
}

/// A long name goes on two lines, and a very long one loses its middle.
fn lines_of(name: &str) -> Vec<String> {
    const LINE: usize = 22;
    let letters: Vec<char> = name.chars().collect();
    match letters.len() {
        ..=LINE => vec![name.into()],
        count if count <= 2 * LINE => letters.chunks(count.div_ceil(2)).map(String::from_iter).collect(),
        count => vec![String::from_iter(&letters[..LINE - 1]) + "…", String::from_iter(&letters[count - LINE..])],
    }
}

pub async fn radiator(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Query(filter): Query<Filter>,
) -> Result<impl IntoResponse> {
    let tiles = summaries::radiator(&app, &app.summaries, &actor, &filter).await?.tiles;
    let (red, others) = tiles.split_at(tiles.partition_point(|tile| tile.light == Light::Red));
    let weight = (red.len() * RED_WEIGHT) as f64;
    let share = if red.is_empty() { 0.0 } else { (weight / (weight + others.len() as f64)).max(MIN_RED_SHARE) };
    let mut bands = vec![Band { tiles: red, share }, Band { tiles: others, share: 1.0 - share }];
    bands.retain(|band| !band.tiles.is_empty());
    // The sizes are numbers in `style` attributes.
    let policy = format!("{CONTENT_SECURITY_POLICY}; style-src-attr 'unsafe-inline'");
    Ok(([(header::CONTENT_SECURITY_POLICY, policy)], render(&RadiatorPage { frame, bands })?))
}

#[derive(Template)]
#[template(path = "cctray.xml")]
struct Feed {
    projects: Vec<Project>,
}

struct Project {
    name: String,
    is_building: bool,
    status: &'static str,
    run: i64,
    at: Timestamp,
    url: String,
}

fn project(app: &AppState, it: &PipelineSummary, stage: Option<&str>) -> Project {
    let news =
        || it.recent.stages.iter().filter(|(name, _)| stage.is_none_or(|stage| stage == *name)).map(|(_, news)| news);
    let settled = news().filter_map(|news| news.settled).map(|(_, run, at)| (run, at)).max();
    let run = settled.map(|(number, _)| RunName { pipeline: it.record.name.clone(), number });
    let pipeline = &it.record.name;
    let path = match (&run, stage) {
        (Some(run), Some(stage)) => api::stage_path(run, stage),
        (Some(run), None) => api::run_path(run),
        (None, _) => api::pipeline_path(pipeline),
    };
    let (run, at) = settled.unwrap_or((0, Timestamp(0)));
    Project {
        name: stage.map_or(pipeline.clone(), |stage| format!("{pipeline} :: {stage}")),
        is_building: news().any(|news| news.is_building),
        status: match it.verdict(stage) {
            // The format has no word for a warning.
            Some(Status::Passed) if stage.is_some_and(|stage| it.allowed_failures().contains(&stage)) => "Unknown",
            Some(Status::Passed) => "Success",
            Some(Status::Failed) => "Failure",
            Some(_) => "Exception",
            None => "Unknown",
        },
        url: format!("{}{path}", app.url),
        run,
        at,
    }
}

pub async fn cctray(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Query(filter): Query<Filter>,
) -> Result<impl IntoResponse> {
    let all = summaries::all(&app, &app.summaries, &actor).await?;
    let mut projects = Vec::new();
    let admits = filter.admitting()?;
    for it in all.iter().filter(|it| admits(it)) {
        let stages = it.plan.definition.stages.iter().map(|stage| Some(stage.name.as_str()));
        projects.extend([None].into_iter().chain(stages).map(|stage| project(&app, it, stage)));
    }
    Ok(([(header::CONTENT_TYPE, "application/xml; charset=utf-8")], render(&Feed { projects })?.0))
}

#[derive(Template)]
#[template(path = "badge.svg")]
struct Badge<'a> {
    name: &'a str,
    word: &'a str,
    colour: &'a str,
    /// Of the two halves.
    left: usize,
    right: usize,
}

#[derive(serde::Deserialize)]
pub struct Subject {
    stage: Option<String>,
}

pub async fn badge(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(pipeline): Path<String>,
    Query(Subject { stage }): Query<Subject>,
) -> Result<impl IntoResponse> {
    let found = summaries::all(&app, &app.summaries, &actor).await?.into_iter().find(|it| it.record.name == pipeline);
    let it = found.ok_or_else(|| Error::NotFound(format!("there is no pipeline `{}`", shortened(&pipeline))))?;
    stage.as_deref().map(|name| it.plan.position(name)).transpose()?;
    let has_warning = it.allowed_failures().iter().any(|name| stage.as_deref().is_none_or(|stage| stage == *name));
    let (word, colour) = match it.verdict(stage.as_deref()) {
        Some(Status::Passed) if has_warning => ("warning", "#8a5200"),
        Some(Status::Passed) => ("passing", "#14703a"),
        Some(Status::Failed) => ("failing", "#b9231f"),
        Some(_) => ("errored", "#8a5200"),
        None => ("unknown", "#5a6576"),
    };
    let name = stage.as_deref().unwrap_or(&pipeline);
    let width = |text: &str| text.chars().count() * 7 + 12;
    let badge = Badge { name, word, colour, left: width(name), right: width(word) };
    Ok(([(header::CONTENT_TYPE, "image/svg+xml")], render(&badge)?.0))
}
