//! The geometry of a chart of a few series over time.

use pipeline_core::formats::access_log::Traffic;
use pipeline_core::time::Timestamp;

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 200.0;
const LEFT: f64 = 60.0;
const RIGHT: f64 = 40.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = 26.0;
const MAX_DOTS: usize = 60;

pub struct Chart {
    pub title: String,
    pub series: Vec<Series>,
    /// Each with its place across or down, and its label.
    pub columns: Vec<(f64, String)>,
    pub rows: Vec<(f64, String)>,
}

pub struct Series {
    pub name: &'static str,
    /// SVG path data.
    pub line: String,
    /// Each with the words that it shows when pointed at.
    pub dots: Vec<(f64, f64, String)>,
}

/// A number of 1, 2 or 5 and some zeros that is not below this one.
fn round_up(value: f64) -> f64 {
    let power = 10f64.powf(value.max(1.0).log10().floor());
    [1.0, 2.0, 5.0, 10.0].into_iter().map(|step| step * power).find(|top| *top >= value).unwrap_or(value)
}

impl Chart {
    /// Each series has a value, or a gap, for each label.
    pub fn new(
        title: &str,
        labels: &[String],
        series: Vec<(&'static str, Vec<Option<f64>>)>,
        in_words: impl Fn(f64) -> String,
    ) -> Self {
        let highest = series.iter().flat_map(|(_, values)| values.iter().flatten()).fold(0.0, |a: f64, b| a.max(*b));
        let top = 2.0 * round_up(highest / 2.0);
        let tenth = |value: f64| (value * 10.0).round() / 10.0;
        let across = |at: usize| {
            tenth(
                LEFT + (WIDTH - LEFT - RIGHT)
                    * if labels.len() > 1 { at as f64 / (labels.len() - 1) as f64 } else { 0.5 },
            )
        };
        let down = |value: f64| tenth(TOP + (HEIGHT - TOP - BOTTOM) * (1.0 - value / top));
        let draw = |(name, values): (&'static str, Vec<Option<f64>>)| {
            let points: Vec<(usize, f64)> =
                values.iter().enumerate().filter_map(|(at, value)| Some((at, (*value)?))).collect();
            let line = points
                .iter()
                .map(|&(at, value)| format!("{} {}", across(at), down(value)))
                .collect::<Vec<_>>()
                .join("L");
            let dot = |&(at, value): &(usize, f64)| {
                (across(at), down(value), format!("{}, {name}: {}", labels[at], in_words(value)))
            };
            Series {
                name,
                line: format!("M{}", if line.is_empty() { "0 0" } else { &line }),
                dots: points.iter().filter(|_| points.len() <= MAX_DOTS).map(dot).collect(),
            }
        };
        Self {
            title: title.into(),
            columns: labels
                .iter()
                .enumerate()
                .step_by(labels.len().div_ceil(6).max(1))
                .map(|(at, label)| (across(at), label.clone()))
                .collect(),
            rows: [0.0, top / 2.0, top].map(|value| (down(value), in_words(value))).into(),
            series: series.into_iter().map(draw).collect(),
        }
    }

    /// A minute without a hit counts as one with none. Of a long time, each point is the busiest minute of several.
    pub fn of_traffic(traffic: &Traffic) -> Self {
        const POINTS: i64 = 360;
        let first = traffic.minutes.first().map_or(0, |minute| minute.at.0);
        let minutes = traffic.minutes.last().map_or(0, |minute| (minute.at.0 - first).max(0) / 60_000);
        let step = (minutes / POINTS + 1) * 60_000;
        let mut series = [(); 2].map(|()| vec![Some(0.0); (minutes * 60_000 / step + 1) as usize]);
        for minute in &traffic.minutes {
            for (values, value) in series.iter_mut().zip([minute.hits as f64, minute.users as f64]) {
                values
                    .get_mut(((minute.at.0 - first) / step) as usize)
                    .into_iter()
                    .flatten()
                    .for_each(|most| *most = value.max(*most));
            }
        }
        let label = |at: usize| {
            Timestamp(first + at as i64 * step).to_the_minute()[if minutes < 24 * 60 { 11 } else { 5 }..16].to_owned()
        };
        let labels = (0..series[0].len()).map(label).collect::<Vec<_>>();
        let [hits, users] = series;
        Self::new(
            "Hits and unique users per minute, in UTC",
            &labels,
            vec![("hits", hits), ("unique users", users)],
            |value| value.to_string(),
        )
    }
}
