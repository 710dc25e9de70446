//! `/metrics`, in Prometheus's text format. The figures are the database's, so every server gives the same.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use pipeline_core::api::LabelDemand;

use crate::app::App;
use crate::error::Result;
use crate::scheduler::shares;

fn gauge(name: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) -> String {
    let lines: String =
        samples.into_iter().map(|(labels, value)| format!("pipeline_{name}{labels} {value}\n")).collect();
    format!("# HELP pipeline_{name} {help}\n# TYPE pipeline_{name} gauge\n{lines}")
}

pub async fn show(State(app): State<Arc<App>>) -> Result<impl IntoResponse> {
    let demand = shares::demand(&app).await?;
    // No label can hold a quote, a backslash or a comma.
    let labels = |set: &LabelDemand| {
        format!("{{labels=\"{}\",engine=\"{}\"}}", Vec::from_iter(set.labels.clone()).join(","), set.needs_engine)
    };
    let by_set =
        |value: fn(&LabelDemand) -> u64| Vec::from_iter(demand.label_sets.iter().map(|set| (labels(set), value(set))));
    let one = |value: u32| [(String::new(), value.into())];
    let gauges = [
        gauge(
            "queue_depth",
            "Stages that a runner with these labels could start now.",
            by_set(|set| set.queued.into()),
        ),
        gauge("queue_held", "Queued stages that their pipeline's limit holds back.", by_set(|set| set.held.into())),
        gauge("queue_oldest_seconds", "How long the first of them has been queued.", by_set(|set| set.oldest_seconds)),
        gauge(
            "stages_queued",
            "All queued stages.",
            one(demand.label_sets.iter().map(|set| set.queued + set.held).sum()),
        ),
        gauge("stages_running", "Stages on runners.", one(demand.running)),
        gauge("runners_online", "Runners that take work.", one(demand.runners)),
        gauge("runner_slots", "Their slots, busy or free.", one(demand.slots)),
    ];
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], gauges.concat()))
}
