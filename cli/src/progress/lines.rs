//! Progress for a pipe: one plain line for each thing that happens.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use pipeline_core::api::Run;
use pipeline_core::run::Status;
use pipeline_core::time::Timestamp;

use super::{details, line, name_width};

/// A stage that is queued is worth a line only if the run has stood still for this long.
const STANDSTILL: Duration = Duration::from_secs(1);

pub struct Lines {
    told: HashSet<(Option<Timestamp>, String)>,
    last_news: Instant,
}

impl Lines {
    /// Passes over the attempts that had ended before, as they have when a stage is retried.
    pub fn after(run: &Run) -> Self {
        let ended = |stage: &pipeline_core::api::Stage| {
            stage
                .attempts
                .iter()
                .filter(|attempt| attempt.reused_from.is_none())
                .filter_map(|attempt| attempt.finished_at)
                .max()
        };
        let cut = run.stages.iter().filter_map(ended).max().filter(|_| !run.status.is_finished());
        let told = happenings(run, false).into_iter().filter(|(at, _)| *at <= cut).collect();
        Self { told, last_news: Instant::now() }
    }

    pub fn show(&mut self, run: &Run) {
        for happening in happenings(run, self.last_news.elapsed() >= STANDSTILL) {
            if !self.told.contains(&happening) {
                tell!("{}", happening.1);
                self.told.insert(happening);
                self.last_news = Instant::now();
            }
        }
    }
}

/// In the order of time. They are taken from the attempts, so none is missed between two looks.
fn happenings(run: &Run, with_queued: bool) -> Vec<(Option<Timestamp>, String)> {
    let width = name_width(run);
    let mut all = Vec::new();
    for stage in &run.stages {
        let mut add = |at, status, details: String| all.push((at, line(&stage.name, width, status, &details)));
        for attempt in &stage.attempts {
            if attempt.reused_from.is_some() {
                add(
                    attempt.finished_at,
                    attempt.status.into(),
                    details(None, None, stage.reason.as_deref().filter(|_| stage.attempt == 1)),
                );
                continue;
            }
            let again =
                (attempt.number > 1).then(|| format!("attempt {}", attempt.number)).or(attempt.not_reused.clone());
            add(
                Some(attempt.started_at),
                Status::Running.into(),
                details(None, Some(&attempt.runner), again.as_deref()),
            );
            if let Some(end) = attempt.finished_at {
                // The stage's own reason says more, such as who cancelled it.
                let (status, reason) = if stage.finished_at == Some(end) {
                    (stage.appearance(), &stage.reason)
                } else {
                    (attempt.status.into(), &attempt.reason)
                };
                add(Some(end), status, details(Some(end.since(attempt.started_at)), None, reason.as_deref()));
            }
        }
        if stage.status.is_finished() && stage.started_at.is_none() {
            add(stage.finished_at, stage.appearance(), details(None, None, stage.reason.as_deref()));
        } else if with_queued
            && (matches!(stage.status, Status::Queued | Status::Blocked) || awaits_admission(run, stage))
        {
            add(stage.queued_at, stage.appearance(), details(None, None, stage.reason.as_deref()));
        }
    }
    all.sort_by_key(|(at, _)| *at);
    all
}

/// It waits although all that it needs has ended.
fn awaits_admission(run: &Run, stage: &pipeline_core::api::Stage) -> bool {
    let has_ended = |need: &String| run.stages.iter().any(|it| it.name == *need && it.status.is_finished());
    stage.environment.is_some() && stage.status == Status::Waiting && stage.needs.iter().all(has_ended)
}
