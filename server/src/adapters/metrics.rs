//! What this server has counted since it started.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

pub type Labels<const N: usize> = [(&'static str, String); N];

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
        let method = ("method", method.to_owned());
        let route = ("route", route.to_owned());
        self.requests.get_or_create(&[method.clone(), route.clone(), ("status", status.to_string())]).inc();
        self.durations.get_or_create(&[method, route]).observe(took.as_secs_f64());
    }

    pub fn register_in(&self, registry: &mut Registry) {
        let version = Family::<Labels<1>, Gauge>::default();
        version.get_or_create(&[("version", env!("CARGO_PKG_VERSION").into())]).set(1);
        registry.register("build_info", "This server's version", version);
        registry.register("attempts", "Attempts whose end this server has recorded", self.attempts.clone());
        registry.register("http_requests", "Requests that this server has answered", self.requests.clone());
        registry.register("http_request_duration_seconds", "Until the answer began", self.durations.clone());
    }

    pub fn note_attempt(&self, status: &str) {
        self.attempts.get_or_create(&[("status", status.into())]).inc();
    }
}
