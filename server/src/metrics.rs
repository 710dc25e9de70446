//! What this server has counted since it started, and what the database says now, for Prometheus.

use std::time::Duration;

use pipeline_core::api::LabelDemand;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use crate::app::App;
use crate::error::{Error, Result};
use crate::scheduler::shares;

type Labels<const N: usize> = [(&'static str, String); N];

const SECONDS: [f64; 9] = [0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 5.0, 30.0, 120.0];

pub struct Metrics {
    requests: Family<Labels<3>, Counter>,
    durations: Family<Labels<2>, Histogram>,
    attempts: Family<Labels<1>, Counter>,
}

impl Default for Metrics {
    fn default() -> Self {
        let durations = Family::new_with_constructor((|| Histogram::new(SECONDS)) as fn() -> Histogram);
        Self { requests: Family::default(), durations, attempts: Family::default() }
    }
}

impl Metrics {
    /// `route` is a pattern of the table, so that no caller can make up labels.
    pub fn note_request(&self, method: &str, route: &str, status: u16, took: Duration) {
        let (method, route) = (("method", method.to_owned()), ("route", route.to_owned()));
        self.requests.get_or_create(&[method.clone(), route.clone(), ("status", status.to_string())]).inc();
        self.durations.get_or_create(&[method, route]).observe(took.as_secs_f64());
    }

    pub fn note_attempt(&self, status: &str) {
        self.attempts.get_or_create(&[("status", status.into())]).inc();
    }
}

pub async fn text(app: &App) -> Result<String> {
    let (demand, mut registry) = (shares::demand(app).await?, Registry::with_prefix("pipeline"));
    let mut by_set = |name: &str, help: &str, value: fn(&LabelDemand) -> u64| {
        let family = Family::<Labels<2>, Gauge>::default();
        for set in &demand.label_sets {
            // No label can hold a quote, a backslash or a comma.
            let labels =
                [("labels", Vec::from_iter(set.labels.clone()).join(",")), ("engine", set.needs_engine.to_string())];
            family.get_or_create(&labels).set(value(set) as i64);
        }
        registry.register(name, help, family);
    };
    by_set("queue_depth", "Stages that a runner with these labels could start now", |set| set.queued.into());
    by_set("queue_held", "Queued stages that their pipeline's limit holds back", |set| set.held.into());
    by_set("queue_oldest_seconds", "How long the first of them has been queued", |set| set.oldest_seconds);

    let mut db = app.store.read().await?;
    let queued: u32 = demand.label_sets.iter().map(|set| set.queued + set.held).sum();
    for (name, help, value) in [
        ("stages_queued", "All queued stages", queued.into()),
        ("stages_running", "Stages on runners", demand.running.into()),
        ("runners_online", "Runners that take work", demand.runners.into()),
        ("runner_slots", "Their slots, busy or free", demand.slots.into()),
        ("breaks_open", "Stages that are red on a watched branch", db.open_breaks().await?.len() as i64),
        (
            "messages_waiting",
            "Mails, posts and commit statuses not yet delivered",
            db.count_waiting_letters().await? as i64,
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }

    let (Metrics { requests, durations, attempts }, version) = (&app.metrics, Family::<Labels<1>, Gauge>::default());
    version.get_or_create(&[("version", env!("CARGO_PKG_VERSION").into())]).set(1);
    registry.register("build_info", "This server's version", version);
    registry.register("attempts", "Attempts whose end this server has recorded", attempts.clone());
    registry.register("http_requests", "Requests that this server has answered", requests.clone());
    registry.register("http_request_duration_seconds", "Until the answer began", durations.clone());
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).map_err(Error::internal)?;
    Ok(text)
}
