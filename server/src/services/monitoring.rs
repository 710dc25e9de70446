//! The metrics for Prometheus: what the database says now, and what this server has counted.

use pipeline_core::api::LabelDemand;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::context::Context;
use super::scheduler::shares;
use crate::adapters::metrics::Labels;
use crate::error::{Error, Result};

pub async fn metrics_text(context: &Context) -> Result<String> {
    let demand = shares::demand(context).await?;
    let mut registry = Registry::with_prefix("pipeline");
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

    let mut db = context.store.read().await?;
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
            db.count_waiting_messages().await? as i64,
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }

    context.metrics.register_in(&mut registry);
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).map_err(Error::internal)?;
    Ok(text)
}
