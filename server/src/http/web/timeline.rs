//! Where a run's time went, as a bar for each stage.

use std::time::Duration;

use pipeline_core::api::{Run, Stage};
use pipeline_core::time::{Timestamp, rounded};

pub struct Timeline<'a> {
    pub rows: Vec<Row<'a>>,
    /// Without the times in which nothing was queued or running.
    pub length: String,
}

pub struct Row<'a> {
    pub stage: &'a Stage,
    pub is_critical: bool,
    pub spans: Vec<Span>,
    /// Each kind of span with its total, in words.
    pub summary: String,
}

/// In percent of the timeline.
pub struct Span {
    pub kind: &'static str,
    pub start: f64,
    pub width: f64,
}

const KINDS: [&str; 3] = ["queue", "transfer", "work"];

/// When it was queued, taken, began its steps, ended them, and ended.
fn moments(stage: &Stage, now: Timestamp) -> Option<[Timestamp; 5]> {
    let end = stage.finished_at.unwrap_or(now);
    let start = stage.started_at.unwrap_or(end).min(end);
    let attempt = stage.attempts.last().filter(|_| stage.started_at.is_some());
    let began = attempt.and_then(|it| it.work_started_at).unwrap_or(start).clamp(start, end);
    let ended = attempt.and_then(|it| it.work_finished_at).unwrap_or(end).clamp(began, end);
    Some([stage.queued_at?.min(start), start, began, ended, end])
}

impl<'a> Timeline<'a> {
    pub fn of(run: &'a Run, now: Timestamp) -> Self {
        let mut stages: Vec<_> = run.stages.iter().filter_map(|stage| Some((moments(stage, now)?, stage))).collect();
        stages.sort_by_key(|(moments, _)| *moments);
        // Each with how much time before it is left out.
        let mut reached = 0;
        let mut idle = 0;
        let mut placed = Vec::new();
        for (moments, stage) in stages {
            idle += (moments[0].0 - reached).max(0);
            reached = reached.max(moments[4].0);
            placed.push((moments.map(|at| at.0 - idle), stage));
        }
        let length = (reached - idle).max(1);
        let in_words = |millis: i64| rounded(Duration::from_millis(millis as u64));
        let percent = |millis: i64| (10_000 * millis / length) as f64 / 100.0;
        let row = |(at, stage): ([i64; 5], &'a Stage)| {
            let parts =
                || [0, 1, 2, 1].into_iter().zip(at.windows(2)).map(|(kind, it)| (KINDS[kind], it[0], it[1] - it[0]));
            let total = |kind| parts().filter(|part| part.0 == kind).map(|part| part.2).sum();
            let span = |(kind, start, width)| Span { kind, start: percent(start), width: percent(width) };
            Row {
                is_critical: run.critical_path.contains(&stage.name),
                spans: parts().filter(|part| part.2 > 0).map(span).collect(),
                summary: KINDS.map(|kind| format!("{kind} {}", in_words(total(kind)))).join(", "),
                stage,
            }
        };
        Self { rows: placed.into_iter().map(row).collect(), length: in_words(length) }
    }
}
