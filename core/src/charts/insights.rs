//! Figures about runs and deployments. Times are in milliseconds.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::FlakyTest;
use crate::run::Status;
use crate::time::Timestamp;

const DAY: i64 = 24 * 3600 * 1000;

/// What each figure means, wherever it is shown.
pub const DEFINITIONS: [(&str, &str); 8] = [
    ("Build time", "A run's critical path, queueing included, and waiting for a person or a lock not."),
    ("Queue time", "The part of the build time in which a stage waited for a runner."),
    ("Pass rate", "Runs that passed, of those that passed, failed or errored."),
    ("First feedback", "From the trigger until the first stage has a result."),
    ("Deployment frequency", "Deployments that passed, per week. Rollbacks are not counted."),
    (
        "Lead time",
        "From a deployment's median commit until it has passed; the median of those. Without a source, from the trigger.",
    ),
    ("Change failure rate", "Deployments that failed or were rolled back, of all that ended."),
    ("Time to restore", "From such a deployment's end until the next has passed; the median of those."),
];

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Insights {
    pub pipeline: Option<String>,
    pub days: u32,
    /// There were more runs in that time, and only the latest are counted.
    pub is_cut: bool,
    pub overall: Figures,
    /// Each day in UTC from the first with a run, also those without.
    pub by_day: Vec<Figures>,
    pub slowest_stages: Vec<StageTime>,
    pub flaky_tests: Vec<FlakyTest>,
    pub environments: Vec<Dora>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Spread")]
pub struct Percentiles {
    pub median: u64,
    pub p95: u64,
}

impl Percentiles {
    /// By nearest rank.
    pub fn of(values: impl IntoIterator<Item = u64>) -> Option<Self> {
        let mut values: Vec<u64> = values.into_iter().collect();
        values.sort_unstable();
        let at = |percent: usize| values.get((values.len() * percent).div_ceil(100).checked_sub(1)?).copied();
        Some(Self { median: at(50)?, p95: at(95)? })
    }
}

#[derive(Debug, Clone, Copy)]
pub struct RunTimes {
    pub created_at: Timestamp,
    pub has_passed: bool,
    pub build: u64,
    pub queue: u64,
    pub feedback: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Figures {
    pub from: Timestamp,
    pub runs: usize,
    /// In percent.
    pub pass_rate: Option<f64>,
    pub build_time: Option<Percentiles>,
    pub queue_time: Option<Percentiles>,
    pub first_feedback: Option<Percentiles>,
}

fn percent(part: usize, whole: usize) -> Option<f64> {
    (whole > 0).then(|| (1000.0 * part as f64 / whole as f64).round() / 10.0)
}

impl Figures {
    pub fn of(from: Timestamp, runs: &[RunTimes]) -> Self {
        Self {
            from,
            runs: runs.len(),
            pass_rate: percent(runs.iter().filter(|run| run.has_passed).count(), runs.len()),
            build_time: Percentiles::of(runs.iter().map(|run| run.build)),
            queue_time: Percentiles::of(runs.iter().map(|run| run.queue)),
            first_feedback: Percentiles::of(runs.iter().map(|run| run.feedback)),
        }
    }

    pub fn by_day(runs: &[RunTimes], now: Timestamp) -> Vec<Self> {
        let mut days: BTreeMap<i64, Vec<RunTimes>> = BTreeMap::new();
        runs.iter().for_each(|run| days.entry(run.created_at.0 / DAY).or_default().push(*run));
        let all = days.keys().next().map_or(0..0, |&first| first..now.0 / DAY + 1);
        all.map(|day| Self::of(Timestamp(day * DAY), days.get(&day).map_or(&[], Vec::as_slice))).collect()
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct StageTime {
    pub pipeline: String,
    pub stage: String,
    pub runs: u32,
    pub mean: u64,
    pub longest: u64,
}

/// A deployment that has ended.
#[derive(Debug, Clone)]
pub struct Delivery {
    pub pipeline: String,
    pub status: Status,
    pub is_rollback: bool,
    pub finished_at: Timestamp,
    pub lead_time: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Dora {
    pub environment: String,
    pub deployments: usize,
    pub per_week: f64,
    pub lead_time: Option<u64>,
    /// In percent.
    pub change_failure_rate: Option<f64>,
    pub time_to_restore: Option<u64>,
}

impl Dora {
    /// `all` come oldest first, and are those of the `span` of time.
    pub fn of(environment: &str, all: &[Delivery], span: std::time::Duration) -> Self {
        let mut changes = Vec::new();
        let mut restored_in = Vec::new();
        let mut failures = 0;
        // For each pipeline, the deployment that came next, and the end of the next that passed.
        let mut later: BTreeMap<&str, (&Delivery, Option<Timestamp>)> = BTreeMap::new();
        for it in all.iter().rev() {
            let (next, passed_at) =
                later.get(it.pipeline.as_str()).map_or((None, None), |(next, at)| (Some(*next), *at));
            later
                .insert(&it.pipeline, (it, if it.status == Status::Passed { Some(it.finished_at) } else { passed_at }));
            if it.is_rollback {
                continue;
            }
            changes.push(it);
            if it.status == Status::Failed || next.is_some_and(|next| next.is_rollback) {
                failures += 1;
                restored_in.extend(passed_at.map(|at| at.since(it.finished_at).as_millis() as u64));
            }
        }
        let passed = || changes.iter().filter(|it| it.status == Status::Passed);
        Self {
            environment: environment.into(),
            deployments: passed().count(),
            per_week: (10.0 * passed().count() as f64 * (7 * DAY) as f64 / span.as_millis().max(1) as f64).round()
                / 10.0,
            lead_time: Percentiles::of(passed().filter_map(|it| it.lead_time)).map(|spread| spread.median),
            change_failure_rate: percent(failures, changes.len()),
            time_to_restore: Percentiles::of(restored_in).map(|spread| spread.median),
        }
    }
}
