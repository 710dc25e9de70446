//! The charts of how builds and deployments go.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Path, Query, State};
use axum::response::Html;
use pipeline_core::charts::insights::{DEFINITIONS, Dora, Figures, Insights, Percentiles};

use super::chart::Chart;
use super::frame::{Frame, in_words, render};
use crate::error::Result;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::overview::insights::{self, Span};

#[derive(Template)]
#[template(path = "insights.html")]
struct InsightsPage {
    frame: Frame,
    insights: Insights,
    /// Each with its definition.
    charts: Vec<(Chart, &'static str)>,
    dora: Vec<Bars>,
    slowest: Bars,
}

impl InsightsPage {
    fn spreads(&self) -> [(&str, Option<Percentiles>); 3] {
        let all = &self.insights.overall;
        [("Build time", all.build_time), ("Queue time", all.queue_time), ("First feedback", all.first_feedback)]
    }
}

struct Bars {
    title: &'static str,
    definition: &'static str,
    bars: Vec<Bar>,
}

struct Bar {
    name: String,
    link: String,
    value: f64,
    words: String,
}

impl Bars {
    fn percent(&self, bar: &Bar) -> f64 {
        (100.0 * bar.value / self.bars.iter().fold(f64::EPSILON, |most, bar| most.max(bar.value))).round()
    }
}

fn time(millis: f64) -> String {
    in_words(millis as u64)
}

fn percent(value: f64) -> String {
    format!("{value}%")
}

fn charts(days: &[Figures]) -> Vec<(Chart, &'static str)> {
    let labels: Vec<String> = days.iter().map(|day| day.from.to_the_minute()[5..10].into()).collect();
    let series = |of: fn(&Figures) -> Option<Percentiles>, which: fn(Percentiles) -> u64| {
        days.iter().map(|day| of(day).map(|spread| which(spread) as f64)).collect()
    };
    let median = |of| series(of, |it| it.median);
    let spread = |of| vec![("median", median(of)), ("95th percentile", series(of, |it| it.p95))];
    let all = [
        (spread(|day| day.build_time), time as fn(f64) -> String),
        (spread(|day| day.queue_time), time),
        (vec![("passed", days.iter().map(|day| day.pass_rate).collect())], percent),
        (vec![("first result", median(|day| day.first_feedback)), ("whole run", median(|day| day.build_time))], time),
    ];
    let chart = |((series, words), (title, definition))| (Chart::new(title, &labels, series, words), definition);
    all.into_iter().zip(DEFINITIONS).map(chart).collect()
}

fn dora(frame: &Frame, environments: &[Dora]) -> Vec<Bars> {
    let figures = |it: &Dora| {
        let of_time = |millis: Option<u64>| millis.map(|millis| (millis as f64, in_words(millis)));
        let frequency = Some((it.per_week, format!("{} a week", it.per_week)));
        [
            frequency,
            of_time(it.lead_time),
            it.change_failure_rate.map(|rate| (rate, percent(rate))),
            of_time(it.time_to_restore),
        ]
    };
    let bars = |(at, &(title, definition)): (usize, &(&'static str, &'static str))| {
        let bar = |it: &Dora| {
            let (value, words) = figures(it)[at].take().unwrap_or((0.0, "no data".into()));
            Bar { name: it.environment.clone(), link: frame.environment_link(&it.environment), value, words }
        };
        Bars { title, definition, bars: environments.iter().map(bar).collect() }
    };
    DEFINITIONS[4..].iter().enumerate().map(bars).collect()
}

pub async fn page(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    name: Option<Path<String>>,
    Query(span): Query<Span>,
) -> Result<Html<String>> {
    let insights = insights::gather(&app.store, &actor, name.as_ref().map(|name| name.as_str()), &span).await?;
    let slowest = insights.slowest_stages.iter().map(|it| Bar {
        name: if name.is_some() { it.stage.clone() } else { format!("{} {}", it.pipeline, it.stage) },
        link: frame.pipeline_link(&it.pipeline),
        value: it.mean as f64,
        words: in_words(it.mean),
    });
    let definition = "The mean time on a runner, where the stage passed in the latest 300 runs.";
    let slowest = Bars { title: "Slowest stages", definition, bars: slowest.collect() };
    render(&InsightsPage {
        charts: charts(&insights.by_day),
        dora: dora(&frame, &insights.environments),
        slowest,
        insights,
        frame,
    })
}
