//! `queue`, `stream` and `insights`.

use std::time::Duration;

use pipeline_core::api::{self, Queue, QueueEntry, StreamNode, StreamNodeKind, ValueStream};
use pipeline_core::charts::insights::{DEFINITIONS, Dora, Insights, Percentiles};
use pipeline_core::text::quoting::in_url;
use pipeline_core::text::wording::counted;
use pipeline_core::time::rounded;

use super::status::show;
use crate::arguments::Format;
use crate::client::Client;
use crate::failure::{Failure, Result};
use crate::terminal::{self, now, say_table};

pub async fn queue(format: Format) -> Result {
    show(Client::from_environment()?.get("/queue").await?, format, |Queue { stages, is_cut, .. }| {
        let row = |it: QueueEntry| {
            let why = it.reason.or(it.runner.map(|name| format!("on {name}"))).unwrap_or_default();
            [it.run.to_string(), it.stage, terminal::status(it.status), rounded(now().since(it.since)), why]
        };
        match stages.is_empty() {
            true => tell!("Nothing runs or waits."),
            false => say_table(["RUN", "STAGE", "STATUS", "FOR", "WHY"], stages.into_iter().map(row)),
        }
        if is_cut {
            tell!("More wait than these.");
        }
    })
}

pub async fn stream(what: &str, environment: Option<String>, format: Format) -> Result {
    let place = environment.map(|name| format!("?environment={}", in_url(&name))).unwrap_or_default();
    let start = if what.contains('/') {
        api::run_path(&what.parse().map_err(Failure::new)?)
    } else {
        format!("/commits/{}", in_url(what))
    };
    show(
        Client::from_environment()?.get(&format!("{start}/stream{place}")).await?,
        format,
        |ValueStream { stations, .. }| {
            let row = |it: &StreamNode| {
                let mark = if it.kind == StreamNodeKind::Commit { '◆' } else { it.status.mark() };
                let from = it
                    .from
                    .iter()
                    .filter_map(|&at| Some(stations.get(at)?.name.as_str()))
                    .collect::<Vec<_>>()
                    .join(", ");
                [format!("{} {}", terminal::colour(it.status).apply_to(mark), it.name), from, it.note.clone()]
            };
            say_table(["STATION", "FROM", "STATE"], stations.iter().map(row));
            for station in stations.iter().filter(|it| !it.changes.is_empty()) {
                say!("\nCommits in {}", station.name);
                station.changes.iter().for_each(|it| say!("  {} {} ({})", it.commit.short(), it.subject, it.author));
            }
        },
    )
}

pub async fn insights(name: Option<String>, days: u32, format: Format) -> Result {
    let path = format!("{}/insights?days={days}", name.as_deref().map(api::pipeline_path).unwrap_or_default());
    show(Client::from_environment()?.get(&path).await?, format, in_words)
}

fn in_words(Insights { overall, days, slowest_stages, flaky_tests, environments, .. }: Insights) {
    let time = |millis: Option<u64>| millis.map_or("–".into(), |millis| rounded(Duration::from_millis(millis)));
    let rate = |percent: Option<f64>| percent.map_or("–".into(), |percent| format!("{percent}%"));
    say!(
        "{} in {}; pass rate {}\n",
        counted(overall.runs, "run"),
        counted(days as usize, "day"),
        rate(overall.pass_rate)
    );
    let spread = |(name, it): (&str, Option<Percentiles>)| {
        [name.into(), time(it.map(|it| it.median)), time(it.map(|it| it.p95))]
    };
    let times = [
        ("Build time", overall.build_time),
        ("Queue time", overall.queue_time),
        ("First feedback", overall.first_feedback),
    ];
    say_table(["", "MEDIAN", "95%"], times.map(spread));
    if !slowest_stages.is_empty() {
        say!("");
        say_table(
            ["SLOWEST STAGE", "MEAN", "LONGEST"],
            slowest_stages
                .iter()
                .map(|it| [format!("{} {}", it.pipeline, it.stage), time(Some(it.mean)), time(Some(it.longest))]),
        );
    }
    if !flaky_tests.is_empty() {
        say!("");
        say_table(
            ["FLAKY TEST", "PIPELINE", "COMMITS"],
            flaky_tests.into_iter().map(|it| [it.test, it.pipeline, it.commits.to_string()]),
        );
    }
    if !environments.is_empty() {
        say!("");
        let row = |it: Dora| {
            [
                it.environment,
                it.per_week.to_string(),
                time(it.lead_time),
                rate(it.change_failure_rate),
                time(it.time_to_restore),
            ]
        };
        say_table(
            ["ENVIRONMENT", "PER WEEK", "LEAD TIME", "FAILURE RATE", "TIME TO RESTORE"],
            environments.into_iter().map(row),
        );
    }
    tell!("");
    DEFINITIONS
        .iter()
        .for_each(|(name, meaning)| tell!("{}", console::style(format!("{name}: {meaning}")).dim().for_stderr()));
}
