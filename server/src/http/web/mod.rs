//! The dashboard: pages rendered on the server, kept live by server-sent events.

mod actions;
mod breaks;
mod chart;
pub mod cookie;
pub mod csrf;
mod environments;
mod frame;
mod graph;
mod live;
mod log_html;
mod login;
mod pages;

use axum::http::header;
use pipeline_core::access::Role::{Operator, Viewer};

pub use login::failure_page;

use super::table::Access::{Person, Pipeline, Public};
use super::table::Table;

const STATIC_FILES: [(&str, &str, &str); 3] = [
    ("/static/style.css", "text/css; charset=utf-8", include_str!("../../../../static/style.css")),
    ("/static/live.js", "text/javascript; charset=utf-8", include_str!("../../../../static/live.js")),
    ("/static/icon.svg", "image/svg+xml", include_str!("../../../../static/icon.svg")),
];

pub fn add_routes(table: &mut Table) {
    table.get("/", Person, pages::home);
    table.get("/fleets", Person, pages::fleets);
    table.post("/pipelines/{pipeline}/fleets/{id}/destroy", Pipeline(Operator), actions::destroy_fleet);
    table.get("/pipelines/{pipeline}/deliveries", Pipeline(Viewer), pages::deliveries);
    table.post("/pipelines/{pipeline}/pause", Pipeline(Operator), actions::pause);
    table.post("/pipelines/{pipeline}/resume", Pipeline(Operator), actions::resume);
    table.post("/pipelines/{pipeline}/runs/{number}/approve", Pipeline(Operator), actions::approve);
    table.get("/environments", Person, environments::list);
    table.get("/environments/{environment}", Person, environments::page);
    table.post("/environments/{environment}/freeze", Person, environments::freeze);
    table.post("/environments/{environment}/unfreeze", Person, environments::unfreeze);
    table.post("/environments/{environment}/rollback", Person, environments::rollback);
    table.get("/breaks", Person, breaks::list);
    table.get("/breaks/{id}", Person, breaks::page);
    table.post("/breaks/{id}/claim", Person, breaks::claim);
    table.post("/breaks/{id}/release", Person, breaks::release);
    table.post("/breaks/{id}/override", Person, breaks::override_stop);
    // The link's own key stands in for a login.
    table.get("/breaks/{id}/confirm", Public, breaks::ask);
    table.post("/breaks/{id}/confirm", Public, breaks::confirm);
    table.get("/pipelines/{pipeline}/tests", Pipeline(Viewer), breaks::tests);
    table.post("/pipelines/{pipeline}/quarantine", Pipeline(Operator), breaks::quarantine);
    table.get("/events", Person, live::changes);
    table.get("/pipelines/{pipeline}", Pipeline(Viewer), pages::pipeline);
    table.post("/pipelines/{pipeline}/runs", Pipeline(Operator), actions::trigger);
    table.get("/pipelines/{pipeline}/runs/{number}", Pipeline(Viewer), pages::run);
    table.get("/pipelines/{pipeline}/runs/{number}/events", Pipeline(Viewer), live::run_changes);
    table.post("/pipelines/{pipeline}/runs/{number}/cancel", Pipeline(Operator), actions::cancel);
    table.get("/pipelines/{pipeline}/runs/{number}/stages/{name}", Pipeline(Viewer), pages::stage);
    table.get("/pipelines/{pipeline}/runs/{number}/stages/{name}/events", Pipeline(Viewer), live::log);
    table.post("/pipelines/{pipeline}/runs/{number}/stages/{name}/retry", Pipeline(Operator), actions::retry);

    // The way in, and what its page is drawn with.
    table.get("/login", Public, login::form);
    table.post("/login", Public, login::submit);
    table.post("/logout", Person, login::logout);
    for (path, kind, content) in STATIC_FILES {
        table.get(path, Public, move || async move {
            ([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "max-age=60")], content)
        });
    }
}
