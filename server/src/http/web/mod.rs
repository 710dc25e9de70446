//! The dashboard: pages rendered on the server, kept live by server-sent events.

mod access;
mod actions;
mod breaks;
mod chart;
mod environments;
mod frame;
mod graph;
mod history;
mod home;
mod insights;
mod live;
mod log_html;
mod login;
mod machines;
mod run;
mod secrets;
mod stage;
mod storage;
mod streams;
mod timeline;
mod topology;
mod wall;

use axum::http::header;
use pipeline_core::access::Role::{Admin, Operator, Viewer};

pub use self::login::failure_page;
use super::access::Access::{Person, Pipeline, Public, Server, Wall};
use super::table::Table;

const STATIC_FILES: [(&str, &str, &str); 4] = [
    ("/static/style.css", "text/css; charset=utf-8", include_str!("../../../../static/style.css")),
    ("/static/radiator.css", "text/css; charset=utf-8", include_str!("../../../../static/radiator.css")),
    ("/static/live.js", "text/javascript; charset=utf-8", include_str!("../../../../static/live.js")),
    ("/static/icon.svg", "image/svg+xml", include_str!("../../../../static/icon.svg")),
];

pub fn add_routes(table: &mut Table) {
    table.get("/", Person, home::page);
    table.get("/fleets", Person, machines::fleets);
    table.post("/pipelines/{pipeline}/fleets/{id}/destroy", Pipeline(Operator), actions::destroy_fleet);
    table.get("/pipelines/{pipeline}/deliveries", Pipeline(Viewer), history::deliveries);
    table.post("/pipelines/{pipeline}/pause", Pipeline(Operator), actions::pause);
    table.post("/pipelines/{pipeline}/resume", Pipeline(Operator), actions::resume);
    table.post("/pipelines/{pipeline}/runs/{number}/approve", Pipeline(Operator), actions::approve);
    table.get("/environments", Person, environments::list);
    table.get("/environments/{environment}", Person, environments::page);
    table.post("/environments/{environment}/freeze", Person, environments::freeze);
    table.post("/environments/{environment}/unfreeze", Person, environments::unfreeze);
    table.post("/environments/{environment}/rollback", Person, environments::rollback);
    table.post(
        "/pipelines/{pipeline}/topologies/{environment}/{name}/commands",
        Pipeline(Operator),
        topology::run_commands,
    );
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
    table.get("/pipelines/{pipeline}", Pipeline(Viewer), history::pipeline);
    table.post("/pipelines/{pipeline}/runs", Pipeline(Operator), actions::trigger);
    table.get("/pipelines/{pipeline}/runs/{number}", Pipeline(Viewer), run::page);
    table.get("/pipelines/{pipeline}/runs/{number}/events", Pipeline(Viewer), live::run_changes);
    table.post("/pipelines/{pipeline}/runs/{number}/cancel", Pipeline(Operator), actions::cancel);
    table.post("/pipelines/{pipeline}/runs/{number}/pin", Pipeline(Operator), actions::pin);
    table.post("/pipelines/{pipeline}/runs/{number}/unpin", Pipeline(Operator), actions::unpin);
    table.get("/pipelines/{pipeline}/runs/{number}/stages/{name}", Pipeline(Viewer), stage::page);
    table.get("/pipelines/{pipeline}/runs/{number}/stages/{name}/events", Pipeline(Viewer), live::log);
    table.post("/pipelines/{pipeline}/runs/{number}/stages/{name}/retry", Pipeline(Operator), actions::retry);
    table.post("/pipelines/{pipeline}/runs/{number}/stages/{name}/start", Pipeline(Operator), actions::start);
    table.get("/pipelines/{pipeline}/runs/{number}/artifacts/{name}", Pipeline(Viewer), run::artifact);
    table.get("/pipelines/{pipeline}/runs/{number}/stream", Pipeline(Viewer), streams::backwards);
    table.get("/commits/{commit}", Person, streams::forwards);
    table.get("/insights", Person, insights::page);
    table.get("/pipelines/{pipeline}/insights", Pipeline(Viewer), insights::page);
    table.get("/queue", Person, machines::queue);
    table.post("/queue", Server(Admin), machines::set_share);
    table.get("/runners", Server(Viewer), machines::runners);
    table.post("/runners/{id}/{action}", Server(Admin), machines::change_runner);

    table.get("/radiator", Wall, wall::radiator);
    table.get("/radiator/events", Wall, live::changes);
    table.get("/cctray.xml", Wall, wall::cctray);
    table.get("/pipelines/{pipeline}/badge.svg", Wall, wall::badge);

    table.get("/account", Person, access::account);
    table.post("/account", Person, access::change_own_password);
    table.post("/account/login", Person, access::login_for_command_line);
    table.get("/storage", Server(Admin), storage::page);
    table.post("/storage", Server(Admin), storage::prune);
    table.get("/users", Server(Admin), access::users);
    table.post("/users", Server(Admin), access::add_user);
    table.post("/users/{name}/{change}", Server(Admin), access::change_user);
    table.get("/tokens", Server(Admin), access::tokens);
    table.post("/tokens", Server(Admin), access::create_token);
    table.post("/tokens/{id}/revoke", Server(Admin), access::revoke_token);
    table.get("/audit", Server(Admin), access::audit);
    table.get("/secrets", Server(Admin), secrets::all);
    for (path, access) in
        [("/pipelines/{pipeline}/secrets", Pipeline(Admin)), ("/environments/{environment}/secrets", Server(Admin))]
    {
        table.get(path, access, secrets::page);
        table.post(path, access, secrets::change);
    }

    // The way in, and what its page is drawn with.
    table.get("/login", Public, login::form);
    table.post("/login", Public, login::submit);
    table.get("/login/oidc", Public, login::go_to_provider);
    table.get(crate::services::access::oidc::CALLBACK, Public, login::oidc_callback);
    table.post("/logout", Person, login::logout);
    for (path, kind, content) in STATIC_FILES {
        table.get(path, Public, move || async move {
            ([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "max-age=60")], content)
        });
    }
}
